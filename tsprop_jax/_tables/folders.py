"""Many files as one log: a folder, perhaps with key=value partitions, or a glob."""

import dataclasses
import glob
import os
import re
import urllib.parse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from tsprop_jax._tables import delta, parquet
from tsprop_jax._tables.cells import as_text
from tsprop_jax._tables.errors import LogError, listed
from tsprop_jax._tables.labels import natural_key
from tsprop_jax._tables.source import DAMAGE, ORIGINAL, Piece, Reader, Source

INCOMPLETE = "_INCOMPLETE"  # marks a folder whose parts are still being written
PART = re.compile(r"part-(\d{7})(?:-of-(\d{7}))?-([0-9a-f]{16})\.parquet")  # as a cluster writes them
_TEXT = {".csv", ".tsv", ".jsonl", ".ndjson", ".json"}
Partition = dict[str, Any]


def _refuse_unfinished(folder: Path) -> None:
    if (folder / INCOMPLETE).exists():
        raise LogError(f"the run that writes {folder} has not finished; run it again")


def _refuse_partial(folder: Path, names: list[str]) -> None:
    parts = list(filter(None, map(PART.fullmatch, names)))
    due = max([len(parts), *(int(part[2] or 0) for part in parts)])
    if sorted(int(part[1]) for part in parts) != list(range(due)):
        raise LogError(f"{folder} has lost a part, or holds one twice; score the log into it again")


def _walked(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    if folder.resolve() in above:
        raise LogError(f"{folder} is a link to a folder that holds it")
    _refuse_unfinished(folder)
    names = os.listdir(folder)
    if ".hoodie" in names or any((folder / "metadata").glob("*.metadata.json")):
        raise LogError("Iceberg and Hudi tables keep files that no longer count; export the table as Parquet")
    if delta.LOG in names:
        raise LogError(f"{folder} is a Delta table; name that folder itself")
    _refuse_partial(folder, names)
    for path in (folder / name for name in names if name[0] not in "._" or "=" in name):
        yield from _walked(path, (*above, folder.resolve())) if path.is_dir() else [path]


def _with_partitions(files: list[Path], base: Path) -> dict[Path, Partition]:
    def partition(file: Path) -> Partition:
        pairs = (map(urllib.parse.unquote, x.split("=", 1)) for x in file.relative_to(base).parts[:-1] if "=" in x)
        return {key: None if value == "__HIVE_DEFAULT_PARTITION__" else value for key, value in pairs}

    return {file: partition(file) for file in sorted(files, key=lambda x: list(map(natural_key, x.parts)))}  # type: ignore[arg-type]


def in_folder(folder: Path) -> dict[Path, Partition]:
    """The files that count, in order. Beside Parquet files, any text files are taken for notes."""
    if (folder / delta.LOG).is_dir():
        return delta.current_files(folder)
    files = list(_walked(folder))
    chosen = [x for x in files if parquet.is_parquet(x)]
    for suffixes in _TEXT - {".json"}, _TEXT, {"", ".gz", ".txt"}:  # Hive's and Spark's parts may have no suffix
        chosen = chosen or [
            x for x in files if suffixes & {y.lower() for y in x.suffixes[-2:] or [""]} and x.stat().st_size
        ]
    if not chosen:
        raise LogError("the folder holds no Parquet, CSV or JSON Lines file")
    return _with_partitions(chosen, folder)


def matching(pattern: Path) -> dict[Path, Partition]:
    base = next(parent for parent in pattern.parents if not glob.has_magic(str(parent)))
    files: list[Path] = []
    for path in map(Path, glob.glob(str(pattern), recursive=True)):
        if path.name[0] not in "._" or not glob.has_magic(pattern.name):
            for folder in [base / x for x in path.relative_to(base).parents]:
                _refuse_unfinished(folder)
                if (folder / delta.LOG).is_dir():
                    raise LogError(f"{folder} is a Delta table; name that folder itself")
            files += in_folder(path) if path.is_dir() else [path]
    if not files:
        raise LogError("no file matches")
    return _with_partitions(list(set(files)), base)


@dataclasses.dataclass(frozen=True)
class _Fitted:
    """One file's batches, with the columns and types of the whole log."""

    read: Reader
    stored: frozenset[str]
    schema: pa.Schema
    partition: Partition

    def _column(self, batch: pa.RecordBatch, field: pa.Field) -> pa.Array:
        if field.name not in self.stored:
            return pa.repeat(pa.scalar(self.partition.get(field.name), field.type), len(batch))
        column = batch[field.name]
        try:
            return (
                column
                if column.type == field.type
                else as_text(column)
                if field.type == pa.string()
                else column.cast(field.type)
            )
        except pa.ArrowException as error:
            raise LogError(f"column {field.name!r} does not fit the other files' {field.type}: {error}") from None

    def __call__(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        schema = pa.schema([self.schema.field(name) for name in columns if name != ORIGINAL], self.schema.metadata)
        for batch in self.read([x for x in columns if x in self.stored or x == ORIGINAL] or [min(self.stored)]):
            fitted = pa.record_batch([self._column(batch, field) for field in schema], schema=schema)
            for name in {DAMAGE, ORIGINAL} & set(batch.schema.names):
                fitted = fitted.append_column(name, batch[name])
            yield fitted


def _common(fields: list[pa.Field], everywhere: bool, lenient: bool) -> pa.Field:
    try:
        field = pa.unify_schemas([pa.schema([x]) for x in dict.fromkeys(fields)], promote_options="permissive").field(0)
    except pa.ArrowException:
        if not lenient:
            kinds = listed(dict.fromkeys(str(x.type) for x in fields))
            raise LogError(f"the files' columns disagree: {fields[0].name!r} is {kinds}") from None
        field = pa.field(fields[0].name, pa.string())
    if pa.types.is_timestamp(field.type) and pa.timestamp("us") in (x.type for x in fields):
        field = field.with_type(pa.timestamp("us"))  # nanoseconds cannot reach the far dates that one file has
    return field.with_nullable(field.nullable or not everywhere)


def _partition_fields(partitions: list[Partition], untyped: bool) -> Iterator[pa.Field]:
    """Keys stay text unless all are plain integers, so that 007 survives. Those are converted in place."""
    for key in dict.fromkeys(key for keys in partitions for key in keys):
        whole = not untyped and all(re.fullmatch(r"0|-?[1-9]\d{0,17}", keys.get(key) or "0") for keys in partitions)
        for keys in partitions if whole else ():
            keys[key] = int(keys[key]) if keys.get(key) else None
        yield pa.field(key, pa.int64() if whole else pa.string())


def joined(name: Path, files: list[Source], partitions: list[Partition]) -> Source:
    by_name: dict[str, list[pa.Field]] = {}
    for field in (field for file in files for field in file.schema):
        by_name.setdefault(field.name, []).append(field)
    untyped, lenient = all(x.untyped for x in files), any(x.untyped or x.has_originals for x in files)
    fields = [_common(found, len(found) == len(files), lenient) for found in by_name.values()]
    added = [field for field in _partition_fields(partitions, untyped) if field.name not in by_name]
    schema = pa.schema(fields + added, files[0].schema.metadata)

    def fitted(split: bool) -> list[Piece]:
        return [
            dataclasses.replace(piece, read=_Fitted(piece.read, frozenset(file.schema.names), schema, partition))
            for file, partition in zip(files, partitions, strict=True)
            for piece in (file.split() if split and file.split else file.pieces)
            if file.schema.names
        ]

    originals = all(x.has_originals for x in files) and not added
    stamps = {path: x for file in files for path, x in file.stamps.items()}
    return Source(name, schema, fitted(False), untyped, originals, lambda: fitted(True), stamps)
