"""Find the files of a folder or a pattern, and warn where their layout is ambiguous.

A list of files is the user's own choice, so every warning here offers one as the way out.
"""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..support.precision import warn
from .formats import ShardFormat
from .npy import Npy
from .parquet import Parquet

FORMATS: dict[str, ShardFormat] = {kind.name: kind for kind in (Npy(), Parquet())}
_SUFFIXES = tuple(suffix for kind in FORMATS.values() for suffix in kind.suffixes)
# Table formats that keep removed rows on disk, by what marks their folder.
_VERSIONED_TABLES = {
    "_delta_log": ("a Delta table", "deltalake's DeltaTable(folder).file_uris()"),
    ".hoodie": ("a Hudi table", "its own reader"),
    "metadata/*.metadata.json": ("an Iceberg table", "its own reader"),
}
_OTHER_FORMATS = {
    ".arrow": "datasets.load_from_disk(folder)[column]",
    ".safetensors": "safetensors.torch.load_file",
    ".pt": "torch.load",
    ".pth": "torch.load",
    ".npz": "numpy.load",
    ".h5": "h5py.File",
    ".hdf5": "h5py.File",
    ".csv": "pandas.read_csv",
}
# A folder may hold thousands of files, which would bury the remedy in a message.
_NAMES_SHOWN = 6


def format_of(path: Path) -> ShardFormat | None:
    """The format of a file's contents, if it is a known one."""
    for kind in FORMATS.values():
        if kind.recognises(path):
            return kind
    return None


def names_files(values: Any) -> bool:
    """Whether `values` is a path or a list of paths, and not a list of texts."""
    if isinstance(values, list | tuple):
        return bool(values) and all(
            isinstance(value, os.PathLike)
            or (isinstance(value, str) and value.lower().endswith(_SUFFIXES))
            for value in values
        )
    return isinstance(values, str | os.PathLike)


def find_files(source: Any) -> list[Path]:
    """The files of a file, a folder, a pattern or a list of these, in order."""
    entries = [source] if isinstance(source, str | os.PathLike) else list(source)
    paths = [path for entry in entries for path in _expand(os.path.expanduser(entry))]
    if not paths:
        raise ValueError("The list of shards is empty. Pass at least one file.")
    if len(set(paths)) < len(paths):
        repeated = next(path for path in paths if paths.count(path) > 1)
        raise ValueError(f"{repeated} is named twice. Pass each file once.")
    return paths


def _expand(entry: str) -> list[Path]:
    if os.path.isfile(entry):
        return [Path(entry)]
    root, matches = _matches(entry)
    found = {path for match in matches for path in _under(match, frozenset())}
    paths = _without_repeats(sorted(_shards_among(found, entry), key=_natural_order))
    _warn_of_versioned_table(root)
    _warn_of_several_kinds(paths, root)
    _warn_of_missing_numbers(paths, root)
    _warn_of_other_order(paths)
    return paths


def _matches(entry: str) -> tuple[Path, list[Path]]:
    """The deepest real folder of `entry`, and what the rest of it matches there.

    Brackets in the name of a real folder are no pattern.
    """
    whole = Path(entry)
    root = next((folder for folder in (whole, *whole.parents) if os.path.isdir(folder)), Path())
    if root == whole:
        return root, [root]
    pattern = whole.relative_to(root)
    matches = map(Path, glob.glob(str(pattern), root_dir=root, recursive=True))
    # A bookkeeping folder counts only if the pattern names it.
    return root, [
        root / match
        for match in matches
        if _is_visible(match.name)
        and all(_is_visible(name) or name in pattern.parts for name in match.parts)
    ]


def _under(path: Path, ancestors: frozenset[Path]) -> Iterable[Path]:
    if not path.is_dir():
        yield path
    elif path.resolve() not in ancestors:
        # A link may lead back to a folder above it.
        ancestors |= {path.resolve()}
        for child in path.iterdir():
            if _is_visible(child.name):
                yield from _under(child, ancestors)


def _is_visible(name: str) -> bool:
    """Spark and Hadoop mark their bookkeeping, such as _SUCCESS, by an underscore."""
    return not name.startswith((".", "_"))


def _shards_among(files: set[Path], entry: str) -> set[Path]:
    """Those with a usual suffix. If there are none, those whose contents are .npy or Parquet."""
    shards = {path for path in files if path.suffix.lower() in _SUFFIXES}
    others = {path for path in files - shards if os.access(path, os.R_OK)}
    # One of each suffix is opened, since a folder may hold a million images beside its shards.
    examples = {path.suffix: path for path in sorted(others) if path.is_file()}
    suffixes = {suffix for suffix, path in examples.items() if format_of(path)}
    disguised = {path for path in others if path.suffix in suffixes and format_of(path)}
    if shards and disguised:
        warn(
            UserWarning(
                f"{_listed(sorted(disguised))} hold .npy or Parquet data under another suffix, and "
                "are left out. To choose the files yourself, pass a list of them."
            )
        )
    if shards or disguised:
        return shards or disguised
    readers = [
        f"{suffix} files with {_OTHER_FORMATS[suffix]}"
        for suffix in sorted(examples.keys() & _OTHER_FORMATS.keys())
    ]
    remedy = "Pass a file, a folder or a glob pattern. Encode any text as numbers first."
    if readers:
        remedy = f"Load its {', or its '.join(readers)}, and pass the array."
    raise FileNotFoundError(f"Found no .npy or .parquet file at {entry!r:.200}. {remedy}")


def _natural_order(path: Path) -> tuple[list[str | int], str]:
    pieces = re.split(r"([0-9]+)", path.as_posix())
    return [int(piece) if n % 2 else piece for n, piece in enumerate(pieces)], path.as_posix()


def _without_repeats(paths: list[Path]) -> list[Path]:
    """Each real file once, under its own name if that is among the links to it."""
    names: dict[Path, list[Path]] = {}
    for path in paths:
        if not path.exists():
            raise FileNotFoundError(f"{path} is a link to a missing file. Download that again.")
        names.setdefault(path.resolve(), []).append(path)
    kept = set()
    for real, aliases in names.items():
        kept.add(next((path for path in aliases if path.absolute() == real), aliases[0]))
    if len(kept) < len(paths):
        repeats = [path for path in paths if path not in kept]
        warn(
            UserWarning(
                f"{_listed(repeats)} lead through links to files that are read already, and are "
                "left out. To choose the files yourself, pass a list of them."
            )
        )
    return [path for path in paths if path in kept]


def _warn_of_versioned_table(root: Path) -> None:
    for marker, (kind, reader) in _VERSIONED_TABLES.items():
        if any(root.glob(marker)) or (root.name == "data" and any(root.parent.glob(marker))):
            warn(
                UserWarning(
                    f"{root} is {kind}, which keeps removed files until it is cleaned up, and all "
                    f"of its files are read. Pass the list of its present files, from {reader}."
                )
            )


def _series(path: Path, root: Path) -> str:
    """A file's name with every number, hash, lone letter and partition value turned into *."""
    name = path.relative_to(root).with_suffix("").as_posix()
    name = re.sub(r"=[^/]*/", "=*/", name)
    name = re.sub(r"(?i)[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}|[0-9a-f]{16,}|[0-9]+", "*", name)
    return re.sub(r"(?<![^\W_])[a-z](?![^\W_])", "*", name)


def _by_series(paths: list[Path], root: Path) -> dict[str, list[Path]]:
    series: dict[str, list[Path]] = {}
    for path in paths:
        series.setdefault(_series(path, root), []).append(path)
    return series


def _warn_of_several_kinds(paths: list[Path], root: Path) -> None:
    series = list(_by_series(paths, root))
    if len(series) > 1:
        warn(
            UserWarning(
                f"The files in {root} have several kinds of name: {_listed(series)}. They may be "
                "different splits or different embeddings, and all are read as one set. Pass a "
                "pattern for one kind, or a list of the files if you mean them all."
            )
        )


def _warn_of_missing_numbers(paths: list[Path], root: Path) -> None:
    for name, members in _by_series(paths, root).items():
        missing = _missing_numbers(members)
        if missing:
            warn(
                UserWarning(
                    f"Among the files {name}, the numbers {_listed(missing)} are missing, so later "
                    "rows have other indices than in the whole set. Download those files, or pass "
                    "a list of the files if you mean only these."
                )
            )


def _missing_numbers(paths: list[Path]) -> list[int]:
    """By names such as 00001-of-00003, or else by a few gaps in a run of numbers."""
    counted = [re.search(r"([0-9]+)-of-([0-9]{1,6})(?![0-9])", path.name) for path in paths]
    if all(counted):
        present = {int(match[1]) for match in counted if match}
        total = max(int(match[2]) for match in counted if match)
        first = 1 if total in present else 0
        return sorted(set(range(first, first + total)) - present)
    numbered = [re.search(r"[0-9]+", path.name) for path in paths]
    present = {int(match[0]) for match in numbered if match}
    # Mostly gaps, or two files, are no run: such numbers are offsets, dates or chosen files.
    if not present or max(present) - min(present) + 1 - len(present) >= len(present) / 2:
        return []
    return sorted(set(range(min(present), max(present))) - present)


def _warn_of_other_order(paths: list[Path]) -> None:
    # A file with an unusual suffix may be a table too, as Hive's are.
    others = [kind for kind in FORMATS.values() if not kind.is_read_alphabetically]
    other_suffixes = {suffix for kind in others for suffix in kind.suffixes}
    tables = [path for path in paths if path.suffix.lower() not in other_suffixes]
    for ours, theirs in zip(tables, sorted(tables, key=Path.as_posix), strict=True):
        if ours != theirs:
            warn(
                UserWarning(
                    f"The files are read in natural order, with {ours.name} before {theirs.name}. "
                    "pyarrow, pandas, polars and datasets read them in alphabetical order, and so "
                    "number the rows differently. Use Shards.take or Shards.locate to find rows, "
                    "or pass a sorted list of the files."
                )
            )
            return


def _listed(values: list[Any]) -> str:
    shown = ", ".join(map(str, values[:_NAMES_SHOWN]))
    more = len(values) - _NAMES_SHOWN
    return f"{shown} and {more:,} more" if more > 0 else shown
