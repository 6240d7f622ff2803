"""Parquet files, and folders of them with or without key=value partitions."""

import contextlib
import dataclasses
import re
import urllib.parse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from tsprop_jax.logs._errors import LogError, located
from tsprop_jax.logs._files.piece import Piece, Source, check_names

INCOMPLETE = "_INCOMPLETE"  # marks a folder whose parts are still being written
_BATCH_VALUES, _BATCH_ROWS = 1 << 22, 1 << 17


def is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1" or path.suffix.lower() in (".parquet", ".pq")


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[pq.ParquetFile]:
    with located(path):
        try:
            with pq.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True) as file:
                yield file
        except (pa.ArrowException, OSError) as error:
            raise LogError(f"the file is truncated, damaged or not Parquet: {error}") from None


@dataclasses.dataclass(frozen=True)
class _Reader:
    path: Path
    schema: pa.Schema  # of the whole folder
    partition: dict[str, Any]
    row_group: int | None = None

    def __call__(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        schema = pa.schema([self.schema.field(name) for name in columns], self.schema.metadata)
        with _opened(self.path) as file:
            if not file.metadata.num_rows:
                return
            groups = list(range(file.num_row_groups)) if self.row_group is None else [self.row_group]
            widest = max(map(self._values_per_row, map(file.metadata.row_group, groups[:: len(groups) // 16 + 1])))
            size, stored = min(max(int(_BATCH_VALUES / widest), 1), _BATCH_ROWS), set(file.schema_arrow.names)
            for batch in file.iter_batches(
                size, groups, [x for x in columns if x in stored] or None, use_threads=False
            ):
                arrays = [
                    batch[x.name].cast(x.type)
                    if x.name in stored
                    else pa.repeat(pa.scalar(self.partition.get(x.name), x.type), len(batch))
                    for x in schema
                ]
                yield pa.record_batch(arrays, schema=schema)

    @staticmethod
    def _values_per_row(group: Any) -> float:
        n_values = sum(group.column(i).num_values for i in range(group.num_columns))
        return max(max(n_values, group.total_byte_size / 8) / max(group.num_rows, 1), 1)


def _partitions(folder: Path, files: list[Path]) -> tuple[list[dict[str, Any]], list[pa.Field]]:
    """Keys stay text unless all are plain integers, so that 007 survives."""
    found: list[dict[str, Any]] = []
    for file in files:
        pairs = [
            map(urllib.parse.unquote, part.split("=", 1)) for part in file.relative_to(folder).parts[:-1] if "=" in part
        ]
        found.append({key: value for key, value in pairs if value != "__HIVE_DEFAULT_PARTITION__"})
    fields = []
    for key in dict.fromkeys(key for keys in found for key in keys):
        whole = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", keys.get(key, "0")) for keys in found)
        fields.append(pa.field(key, pa.int64() if whole else pa.string()))
        for keys in found:
            if whole and key in keys:
                keys[key] = int(keys[key])
    return found, fields


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    if (path / INCOMPLETE).exists():
        raise LogError("the run that writes this folder has not finished; run it again")
    files = [
        x for x in sorted(path.rglob("*")) if x.is_file() and not any(p[0] in "._" for p in x.relative_to(path).parts)
    ]
    if not (files := [file for file in files if is_parquet(file)]):
        raise LogError("the folder holds no Parquet file")
    return files


def open_parquet(path: Path) -> Source:
    files, schemas, sizes = _files(path), [], []
    for file in files:
        with _opened(file) as opened:
            check_names(opened.schema_arrow.names)
            schemas.append(opened.schema_arrow)
            sizes.append([opened.metadata.row_group(i).num_rows for i in range(opened.num_row_groups)])
    try:
        schema = pa.unify_schemas(schemas, promote_options="permissive")
    except pa.ArrowException as error:
        raise LogError(f"the files' columns disagree: {error}") from None
    partitions, fields = _partitions(path, files)
    schema = pa.schema([*schema, *(field for field in fields if field.name not in schema.names)], schema.metadata)

    def pieces(*, by_group: bool = True) -> list[Piece]:
        found, before = [], 0
        for file, partition, groups in zip(files, partitions, sizes, strict=True):
            in_file = 0
            for group, size in enumerate(groups) if by_group else [(None, sum(groups))]:
                found.append(Piece(file, _Reader(file.absolute(), schema, partition, group), in_file, before + in_file))
                in_file += size
            before += in_file
        return found

    return Source(path, schema, pieces(by_group=False), sum(map(sum, sizes)), split=pieces)
