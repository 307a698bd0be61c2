"""The bytes of a file: on disk, from standard input, or out of an archive."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO

from robust_xp._tables.table import listed

_COMPRESSIONS = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ\0": lzma}
BINARY_SUFFIXES = {
    ".xlsx",
    ".xls",
    ".dta",
    ".parquet",
    ".sav",
    ".zsav",
    ".por",
    ".sas7bdat",
    ".xpt",
}
_DATA_SUFFIXES = {".csv", ".tsv", ".tab", ".dat", *BINARY_SUFFIXES}


@dataclass(frozen=True)
class Content:
    name: str
    size: int
    start: bytes
    """The first bytes, which show the format."""
    data: bytes | None
    """None for a plain file, which is read when it is needed."""

    @classmethod
    def of(cls, name: str, data: bytes) -> "Content":
        return cls(name=name, size=len(data), start=data[:16], data=data)

    def open(self) -> IO[bytes]:
        return Path(self.name).open("rb") if self.data is None else io.BytesIO(self.data)

    def read(self) -> bytes:
        return Path(self.name).read_bytes() if self.data is None else self.data


def open_content(path: str) -> Content:
    try:
        if path != "-" and Path(path).is_file():
            with Path(path).open("rb") as file:
                return _unpacked(
                    Content(
                        name=path, size=Path(path).stat().st_size, start=file.read(16), data=None
                    )
                )
        data = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
        return _unpacked(Content.of(path, data))
    except (
        OSError,
        EOFError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        reason = getattr(error, "strerror", None) or error
        raise ValueError(f"cannot read {path}: {reason}") from None


def _unpacked(content: Content) -> Content:
    start = re.sub(rb"^BZh\d", b"BZh9", content.start)  # The digit is only its block size.
    for magic, compression in _COMPRESSIONS.items():
        if start.startswith(magic):
            return Content.of(
                str(Path(content.name).with_suffix("")), compression.decompress(content.read())
            )
    with content.open() as file:
        if not (start.startswith(b"PK\x03\x04") and zipfile.is_zipfile(file)):
            return content
        with zipfile.ZipFile(file) as archive:
            names = archive.namelist()
            if "[Content_Types].xml" in names:  # A workbook is an archive too.
                return content
            name = _data_file(names)
            return Content.of(name, archive.read(name))


def _data_file(names: list[str]) -> str:
    if "content.xml" in names:
        raise ValueError("the file is an OpenDocument; save it as CSV or as an Excel workbook")
    paths = [PurePosixPath(name) for name in names if not name.endswith("/")]
    files = [path for path in paths if not any(p.startswith((".", "__MACOSX")) for p in path.parts)]
    tables = [path for path in files if path.suffix.lower() in _DATA_SUFFIXES] or files
    if len(tables) != 1:
        found = listed(map(str, tables)) or "no file"
        raise ValueError(f"the archive must hold one table, but holds {found}; unpack it first")
    return str(tables[0])
