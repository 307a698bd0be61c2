"""The files behind a path, a folder or a glob, and the columns that their folders stand for."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import pandas as pd

from robust_xp._common.cautions import Caution
from robust_xp._files.grid import note
from robust_xp._tables.table import listed
from robust_xp._tables.time_order import KIND

_COMPRESSED = r"(\.(gz|bz2|xz|zst))?"
_PARQUET_NAME = re.compile(r".*\.(parquet|parq|pq)", re.IGNORECASE)
_TEXT_NAME = re.compile(rf".*\.(csv|tsv|tab){_COMPRESSED}", re.IGNORECASE)
_TABLE_FORMATS = {"_delta_log": "Delta", ".hoodie": "Hudi", "metadata/*.metadata.json": "Iceberg"}
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"
_WHOLE_NUMBER = re.compile(r"-?\d{1,18}")
_FRACTION = re.compile(r"-?\d{1,15}(\.\d+)?")
_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d")


class Files(NamedTuple):
    title: str
    paths: list[Path]
    """In the order of their names, which is that of Arrow, pandas and Polars."""
    keys: pd.DataFrame
    """For each file, the values in the names of its folders, as in year=2024."""


def is_parquet(path: Path) -> bool:
    if _PARQUET_NAME.fullmatch(path.name):
        return True
    with path.open("rb") as file:
        starts_so = file.read(4) == b"PAR1"
        file.seek(max(path.stat().st_size - 4, 0))
        return starts_so and file.read() == b"PAR1"


def _below(folder: Path) -> Iterator[Path]:
    """Without the files that writers keep for themselves, such as _SUCCESS."""
    for path in folder.iterdir():
        if not path.name.startswith((".", "_")) or (path.is_dir() and "=" in path.name):
            yield from _below(path) if path.is_dir() else [path]


def _in_folder(folder: Path) -> list[Path]:
    for pattern, kind in _TABLE_FORMATS.items():
        if next(folder.glob(pattern), None):
            raise ValueError(
                f"{folder} is a {kind} table, whose files also hold deleted rows; open it with "
                "Polars or DuckDB, and pass that"
            )
    paths = list(_below(folder))
    found = [path for path in paths if _TEXT_NAME.fullmatch(path.name) or is_parquet(path)]
    if not found:
        raise ValueError(f"the folder {folder} holds no Parquet or CSV file; a glob takes any name")
    if others := sorted({path.name for path in set(paths) - set(found)}):
        note(f"skipped {listed(others, 4)} in {folder}; a glob takes files of any name")
    return found


def _matches(name: str) -> tuple[list[Path], Path]:
    """The files, and the folder below which the names of folders may be keys."""
    if "://" in name:
        raise ValueError(
            f"{name} is not on this machine; open it with Arrow, Polars or DuckDB, and pass that"
        )
    path = Path(name).expanduser()
    if name and path.is_dir():
        return _in_folder(path), path
    if name and path.exists():
        return [path], path.parent
    if not (matches := glob.glob(str(path), recursive=True) if name else []):
        reason = "no file matches it" if glob.escape(name) != name else "No such file or directory"
        raise FileNotFoundError(f"cannot read {name}: {reason}")
    matches = [own for own in matches if not Path(own).name.startswith("_")] or matches
    found = (_in_folder(own) if own.is_dir() else [own] for own in map(Path, matches))
    fixed = Path(re.split(r"[*?[]", str(path))[0] + "x").parent
    return list({own: None for paths in found for own in paths}), fixed


def _typed(values: pd.Series) -> pd.Series:
    """Numbers and days as such, unless that would merge codes such as 01 and 1."""
    present = values.dropna()
    if all(map(_WHOLE_NUMBER.fullmatch, present)):
        numbers = pd.Series([None if pd.isna(own) else int(own) for own in values], dtype="Int64")
        return numbers if numbers.nunique() == present.nunique() else values
    if all(map(_FRACTION.fullmatch, present)):
        numbers = values.astype(float)
        return numbers if numbers.nunique() == present.nunique() else values
    if all(map(_ISO_DAY.fullmatch, present)):
        days = pd.to_datetime(values, format="%Y-%m-%d", errors="coerce")
        return days if days.count() == len(present) else values
    return values


def _keys(paths: list[Path], root: Path) -> pd.DataFrame:
    def of_file(path: Path) -> dict[str, str | None]:
        pairs = (own.split("=", 1) for own in path.relative_to(root).parent.parts if "=" in own)
        return {unquote(key): None if value == _NO_KEY else unquote(value) for key, value in pairs}

    texts = pd.DataFrame(list(map(of_file, paths)), range(len(paths)), dtype=object)
    return pd.DataFrame({name: _typed(own) for name, own in texts.items()}, texts.index)


def find_files(names: Sequence[str]) -> Files:
    """Several `names` are read in the order given."""
    paths: list[Path] = []
    roots = []
    for name in names:
        found, root = _matches(name)
        paths += sorted((own.absolute() for own in found), key=str)
        roots.append(root.absolute())
    if len(set(paths)) < len(paths):
        twice = pd.Series(paths)[pd.Series(paths).duplicated()].iloc[0]
        raise ValueError(f"{twice} is named twice, so its rows would count twice")
    title = names[0] + f" and {len(names) - 1:,} more" * (len(names) > 1)
    return Files(title=title, paths=paths, keys=_keys(paths, Path(os.path.commonpath(roots))))


def order_cautions(files: Files) -> tuple[Caution, ...]:
    """Where files are numbered without leading zeros, so that 10 is read before 2."""

    def natural(path: Path) -> list[str | int]:
        pieces = re.split(r"(\d+)", str(path))
        return [int(own) if at % 2 else own for at, own in enumerate(pieces)]

    pairs = zip(files.paths, files.paths[1:], strict=False)
    for first, second in pairs:
        if str(first) < str(second) and natural(first) > natural(second):
            words = (
                f"this fit depends on the order of the rows, and {first} was read before {second}. "
                "If that is not their order in time, give a list of the files."
            )
            return (Caution(text=words, kind=KIND, subject=("files",)),)
    return ()
