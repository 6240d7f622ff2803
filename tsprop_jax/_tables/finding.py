"""The one way from a path to files. A file, a folder, a pattern and a Delta table all pass the same guards."""

import contextlib
import fnmatch
import glob
import itertools
import os
import re
import urllib.parse
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from tsprop_jax._tables import delta, parquet
from tsprop_jax._tables.errors import LogError, PlacedError, listed
from tsprop_jax._tables.labels import natural_key

INCOMPLETE = "_INCOMPLETE"  # marks a folder whose parts are still being written
PART = re.compile(r"part-(\d{7})(?:-of-(\d{7}))?-([0-9a-f]{16})\.parquet")  # as a cluster writes them
_PACKED = r"(?:\.(?:gz|gzip|bz2|xz|zstd?|lz4|zip|snappy))?"
_DATA = re.compile(rf"(?i)(.*)\.(parquet|pq|csv|tsv|jsonl|ndjson|json|xls[xm])([._-]\d[\dT._-]*)?{_PACKED}")
_OLD = "(copy|bak|bkp|backups?|old|orig)"
_BACKUP = re.compile(rf"(?i)~\$.*|.*(~|[._-]({_OLD}[\d._-]*|save|swp|te?mp|part|partial|crdownload)){_PACKED}")
_COPY = re.compile(rf"(?i)^copy of |^{_OLD}[ _-]|((^|[ ._-]){_OLD}([ _-]?\d)*+|[ ._-]*\(\d+\)| -)+$")
_NOTE = re.compile(r"(?i)_?(readme|notes?|licen[cs]e|manifest|schema|metadata)\b.*|_[^.]*|.*\.(md|rst|html|pdf|png|jpg)"
                   r"|.*\.(py|ipynb|r|sh|sql|ya?ml|toml|npz|crc|md5|sha\d+)")  # fmt: skip
_LAST_RESORT, _NEVER = 4, 5  # ranks


class Found(NamedTuple):
    files: dict[Path, dict[str, Any]]  # in order, each with its partition's values
    types: dict[str, Any] = {}  # the columns that a Delta table declares
    unordered: str = ""  # as `Source.unordered`
    warnings: list[str] = []
    folders: list[Path] = []  # in which a new file could be taken for a part of the log


def local(given: Any) -> Path:
    return Path(given if os.path.lexists(given) else os.path.expanduser(given))


def _is_hidden(name: str) -> bool:
    return name[0] == "." or name in ("_temporary", "_spark_metadata", "__MACOSX", delta.LOG)


def _walked(path: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    yield path
    if path.is_dir():
        if (real := path.resolve()) in above:
            raise LogError(f"{path} is a link to a folder that holds it")
        for name in itertools.filterfalse(_is_hidden, os.listdir(path)):
            yield from _walked(path / name, (*above, real))


def _check_folder(folder: Path) -> None:
    names = os.listdir(folder)
    if INCOMPLETE in names:
        raise LogError(f"the run that writes {folder} has not finished; run it again")
    if any(name.startswith(".hoodie") for name in names) or any((folder / "metadata").glob("*.metadata.json")):
        raise LogError("Iceberg and Hudi tables keep files that no longer count; export the table as Parquet")
    if delta.LOG in names:
        raise LogError(f"{folder} is a Delta table; name that folder itself")
    parts = list(filter(None, map(PART.fullmatch, names)))
    if sorted(int(x[1]) for x in parts) != list(range(max([len(parts), *(int(x[2] or 0) for x in parts)]))):
        raise LogError(f"{folder} has lost a part, or holds one twice; score the log into it again")


def _rank(file: Path, named: bool) -> int:
    """Only the files of the lowest rank are read. A pattern has `named` its files, so it may mix formats."""
    form = found[2].lower() if (found := _DATA.fullmatch(file.name)) else ""
    if _BACKUP.fullmatch(file.name) or not form and _NOTE.fullmatch(file.name):
        return _LAST_RESORT if named else _NEVER
    if named or form in ("parquet", "pq") or not form and parquet.is_parquet(file):
        return 0
    if form:
        rank = {"json": 2, "xlsx": _LAST_RESORT, "xlsm": _LAST_RESORT}.get(form, 1)
    else:  # Hive's and Spark's parts may have no suffix, and split's end like log.csv.aa
        rank = 3 if re.search(r"(?i)^[^.]*$|\.(gz|txt)$|\.([ct]sv|jsonl?|ndjson)\.", file.name) else _NEVER
    return rank if file.stat().st_size else _NEVER


def _warnings(chosen: list[Path], others: Iterable[Path], base: Path) -> Iterator[str]:
    if left := sorted(str(x.relative_to(base)) for x in others if x.stat().st_size and not _NOTE.fullmatch(x.name)):
        yield f"left out {listed(left)}, for its format or its name; to read such a file, name it in a pattern"
    first: dict[object, Path] = {}
    for file in chosen:
        name = _DATA.fullmatch(file.name) or file.with_suffix("").resolve() in first and _DATA.fullmatch(file.stem)
        bare = name and (*filter(None, (_COPY.sub("", x) for x in (*file.parent.parts, name[1]))), name[3])
        for key in file.resolve(), bare or file:
            twin = first.setdefault(key, file)  # log (1) and log (2) are only numbered
            differing = [x for x in zip(file.parts, twin.parts, strict=False) if x[0] != x[1]]
            if differing and not all(_COPY.search(_DATA.sub(r"\1", x)) for x in differing[0]):
                yield f"{file} looks like a copy of {twin}, and both are read; if it is one, move it away"


def _partition(file: Path) -> dict[str, Any]:
    pairs = (map(urllib.parse.unquote, x.split("=", 1)) for x in file.parts[:-1] if "=" in x)
    return {key: None if value in ("", "__HIVE_DEFAULT_PARTITION__") else value for key, value in pairs}


def _above(folder: Path) -> list[Path]:
    """It and the table that it may be a partition of. Iceberg keeps its partitions in `data`."""
    inner = "=" in folder.name or folder.name == "data" and (folder.parent / "metadata").is_dir()
    return [folder, *_above(folder.parent)] if inner else [folder]


def find_files(path: Path) -> Found:
    if path.exists() and not path.is_dir():
        return Found({path: {}})
    if not path.is_dir() and not glob.has_magic(str(path)):
        raise LogError("there is no such file or folder")
    base = path if path.is_dir() else next(x for x in path.parents if not glob.has_magic(str(x)))
    spelled = [x for x in path.relative_to(base).parts if x[0] in "._"]

    def unasked(file: Path) -> list[str]:
        return [x for x in file.relative_to(base).parts if not any(fnmatch.fnmatch(x, y) for y in spelled)]

    matches = [path] if path.is_dir() else map(Path, glob.glob(str(path), recursive=True))
    if not (roots := {x for x in matches if not any(map(_is_hidden, unasked(x)))}):
        raise LogError("no file matches")
    tables: dict[Path | None, set[Path]] = {}
    for real in map(Path.resolve, roots):
        near = *_above(base.resolve()), *_above(real if real.is_dir() else real.parent)
        tables.setdefault(next((x for x in near if (x / delta.LOG).is_dir()), None), set()).add(real)
    if None not in tables:
        read = [delta.current_files(x, tables[x]) for x in sorted(filter(None, tables))]
        current = {file: values for files, _ in read for file, values in files.items()}
        return Found(current, read[0][1], "a Delta table keeps no order of rows", [], list(filter(None, tables)))
    entries = {x for root in roots for x in _walked(root)}
    files, folders = {x for x in entries if not x.is_dir()}, [x for x in entries if x.is_dir()]
    counted = {x for x in entries if not any(name[0] == "_" and "=" not in name for name in unasked(x))}
    holders = {base / folder for x in counted for folder in x.relative_to(base).parents}
    for folder in sorted({*_above(base.resolve()), *holders, *(counted - files)}):
        _check_folder(folder)
    ranks = {x: _rank(x, x in roots) for x in counted & files}
    if (best := min(ranks.values(), default=_NEVER)) == _NEVER:
        raise LogError("it holds no Parquet, CSV or JSON Lines file")
    root_of = {x: next(y for y in (x, *x.parents) if y in roots) for x in sorted(ranks, key=lambda x: -ranks[x])}
    least = {root: min(ranks[x], max(best, _LAST_RESORT - 1)) for x, root in root_of.items()}  # each match has its own
    chosen = sorted((x for x in ranks if ranks[x] == least[root_of[x]]), key=lambda x: list(map(natural_key, x.parts)))
    rotated = (x for x in chosen if (y := _DATA.fullmatch(x.name)) and y[3] and x.with_name(f"{y[1]}.{y[2]}") in files)
    unordered = next((f"{x.name} may be older than the file that is read before it" for x in rotated), "")
    warnings = list(itertools.islice(_warnings(chosen, files - set(chosen), base), 3))
    return Found({x: _partition(x.relative_to(base)) for x in chosen}, {}, unordered, warnings, folders)


def _would_match(path: Path, pattern: Path) -> bool:
    """`path` is resolved, and need not exist."""
    if path in (Path(x).resolve() for x in glob.glob(str(pattern), recursive=True)):  # perhaps through a link
        return True
    if pattern.name == "**":
        return any(_would_match(x, pattern.parent) for x in path.parents)
    return bool(pattern.name) and fnmatch.fnmatch(path.name, pattern.name) and _would_match(path.parent, pattern.parent)


def check_output(path: Path, inputs: Iterable[Any], *, folder: bool = False) -> None:
    """No job writes over, deletes or writes among what it reads. With `folder`, the output is a folder of parts."""
    target = (path := local(path)).resolve()
    written = {target, path.parent.resolve() / path.name, *[target / "part-0000000-of-0000001-0.parquet"] * folder}
    for source in (local("/dev/stdin" if x == "-" else x) for x in inputs if isinstance(x, str | os.PathLike)):
        found = Found({})
        with contextlib.suppress(LogError):  # reading will say what is wrong, before anything is written
            found = find_files(source)
        if any(x.exists() and path.exists() and path.samefile(x) for x in (source, *found.files)):
            raise PlacedError(f"{path} is also an input, and would be overwritten; choose another output")
        if folder and any(target in (*x.resolve().parents, x.parent.resolve()) for x in found.files):
            raise PlacedError(f"{path} holds the input {source}, which would be deleted; choose another output")
        if {x.resolve() for x in found.folders} & {x for new in written for x in new.parents}:
            raise PlacedError(f"{path} is inside the input folder {source}; choose another output")
        if not source.exists() and any(_would_match(x, source) for x in written):
            raise PlacedError(f"{path} would be one of the input files {source}; choose another output")
    if path.exists() and not (path.is_dir() if folder else path.is_file()):
        raise PlacedError(f"{path} exists and is not a {'folder' if folder else 'regular file'}; choose another output")
    if not path.absolute().parent.is_dir():
        raise PlacedError(f"cannot write {path}: there is no folder {path.parent}")
