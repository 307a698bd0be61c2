"""Delimited text: its encoding, its separator and its records."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator

from robust_xp._files.grid import HEAD_ROWS, Record, filled, find_header, note

_SEPARATORS = (",", ";", "\t", "|", " ")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HEAD_CHARACTERS = 1 << 20
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", errors="backslashreplace")
    for byte in range(0x80, 0x100)
}


def decode(content: bytes, encoding: str | None) -> str:
    """The file's text, in the encoding that is given or evident; else as UTF-8 or cp1252."""
    known, guessed = encoding or _evident_encoding(content), False
    try:
        text = content.decode(known or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        if known:
            raise ValueError(f"the file is not {known} text: see byte {error.start}") from None
        # Digits and separators are the same in every code page, so only names can be misread.
        text = content.decode("utf-8", errors="surrogateescape").translate(_STRAY_BYTES)
        guessed = True
    if "\0" in text and re.search(r"[\x01-\x08\x0e-\x1a]", text[:_HEAD_CHARACTERS]):
        raise ValueError("the file is not text, nor an Excel, Parquet, Stata, SPSS or SAS file")
    if guessed:
        note("read the bytes that are not UTF-8 as cp1252; --encoding names another code page")
    # Fixed-width exports pad with NUL, and DOS ends a file with Ctrl-Z.
    return text.removeprefix("\ufeff").removesuffix("\x1a").replace("\0", " ")


def decode_cell(cell: bytes) -> str:
    """For a file that begins in UTF-8."""
    try:
        return cell.decode()
    except UnicodeDecodeError:
        return decode(cell, None)


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # UTF-16 without a mark: every other byte of a digit is zero.
    even, odd = content[:2000:2], content[1:2000:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 10:
            return encoding
    return None


def find_separator(text: str, wanted: Collection[str]) -> str:
    """The separator that the file declares, or the one under which it has the best header."""
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text):
        return declared[1]

    def score(separator: str) -> tuple[int, float]:
        start = text[:_HEAD_CHARACTERS]
        head = list(itertools.islice(filled(records(start, separator, strict=False)), HEAD_ROWS))
        if not head:
            return 0, 0.0
        at, header = find_header(head, wanted)
        widths = [len(cells) for _, cells in head[at:]]
        # R writes no name above its row names.
        regularity = max(widths.count(widths[0]), 0.95 * (1 + widths.count(widths[0] + 1))) / len(
            widths
        )
        # Spaces also separate the words of a title, so they count only if rows have equal widths.
        if separator == " " and regularity < 0.9:
            return 0, 0.0
        return header.n_wanted, regularity if widths[0] > 1 or header.n_wanted else 0.0

    return max(_SEPARATORS, key=score)


def names_rows(text: str) -> bool:
    """Whether the first rows begin with a quote, as R's row names do."""
    return all(line.startswith('"') for line in text[:_HEAD_CHARACTERS].splitlines()[1:4])


def records(text: str, separator: str, strict: bool = True) -> Iterator[Record]:
    """Each row of cells with its line number. A space stands for any run of blanks."""
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise ValueError(f"line {line} has a stray or unclosed quote ({error})") from None
