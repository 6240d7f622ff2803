"""Writes under a temporary name and renames at the end, so that a failed run leaves nothing behind."""

import base64
import contextlib
import json
import lzma
import math
import os
import secrets
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from tsprop_jax.logs._errors import PlacedError
from tsprop_jax.logs._numbers import decoded, is_text

_FORMATS = {".parquet": "parquet", ".pq": "parquet", ".csv": ",", ".tsv": "\t", ".jsonl": "json", ".ndjson": "json"}
_CODECS = {".gz": "gzip", ".bz2": "bz2", ".zst": "zstd", ".lz4": "lz4", ".xz": "xz"}
TEMPORARY = ".tsprop-*.tmp"


def check_output(path: Path, inputs: Iterable[Path | None], *, folder: bool = False) -> None:
    for source in filter(None, inputs):
        if path.exists() and source.exists() and path.samefile(source):
            raise PlacedError(f"{path} is also an input, and would be overwritten; choose another output")
        if source.is_dir() and source.resolve() in path.resolve().parents:
            raise PlacedError(f"{path} is inside the input folder {source}; choose another output")
    if path.exists() and not (path.is_dir() if folder else path.is_file()):
        raise PlacedError(f"{path} exists and is not a {'folder' if folder else 'regular file'}; choose another output")
    if not path.absolute().parent.is_dir():
        raise PlacedError(f"cannot write {path}: there is no folder {path.parent}")


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    target = path.resolve()
    temporary = target.with_name(TEMPORARY.replace("*", secrets.token_hex(6)))
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())  # some file systems report a full disk only here
        os.replace(temporary, target)
    except OSError as error:
        raise PlacedError(f"cannot write {path}: {os.strerror(error.errno) if error.errno else error}") from None
    finally:
        temporary.unlink(missing_ok=True)


def output_format(path: Path) -> tuple[str, str | None]:
    """The format and the compression that the suffixes ask for."""
    codec = _CODECS.get(path.suffix.lower())
    form = _FORMATS.get((path.with_suffix("") if codec else path).suffix.lower())
    if form is None or (form == "parquet" and codec):
        raise PlacedError(
            f"{path}: the output must end in .parquet, or in .csv, .tsv or .jsonl and perhaps {', '.join(_CODECS)}"
        )
    return form, codec


def _jsonable(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None  # JSON has no infinity
    if isinstance(value, list | tuple):
        return list(map(_jsonable, value))
    if isinstance(value, dict):
        return {key: _jsonable(x) for key, x in value.items()}
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    return value if value is None or isinstance(value, int | str) else str(value)


def _python(column: pa.Array) -> list[Any]:
    column = decoded(column)
    values = (column.cast(pa.string()) if pa.types.is_temporal(column.type) else column).to_pylist()
    return values if is_text(column.type) or pa.types.is_integer(column.type) else list(map(_jsonable, values))


def _json_lines(batch: pa.RecordBatch) -> bytes:
    names, rows = batch.schema.names, zip(*map(_python, batch.columns), strict=True)
    return "".join(json.dumps(dict(zip(names, row, strict=True)), ensure_ascii=False) + "\n" for row in rows).encode()


def _csv_lines(columns: Iterable[pa.Array], delimiter: str) -> Any:
    """Arrow's own writer has no lists, and would quote every number that was read as text."""

    def cells(column: pa.Array) -> pa.Array:
        if pa.types.is_nested(column.type) or "binary" in str(column.type):
            column = pa.array(
                [x if x is None or isinstance(x, str) else json.dumps(x) for x in _python(column)], pa.string()
            )
        text = column.cast(pa.string()).fill_null("")
        if (
            not is_text(column.type)
            or not pc.any(special := pc.match_substring_regex(text, f'["\r\n{delimiter}]')).as_py()
        ):
            return text
        return pc.if_else(
            special, pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', ""), text
        )

    lines = pc.binary_join_element_wise(
        pc.binary_join_element_wise(*map(cells, map(decoded, columns)), delimiter), "", "\n"
    )
    return lines.buffers()[2][: np.frombuffer(lines.buffers()[1], np.int32)[len(lines)]]


@contextlib.contextmanager
def writer(path: Path, schema: pa.Schema) -> Iterator[Callable[[pa.RecordBatch], Any]]:
    form, codec = output_format(path)
    with atomic(path) as temporary:
        if form == "parquet":
            # Floats seldom repeat, and trying a dictionary on them is most of the cost of writing.
            repeating = [x.name for x in schema if not (pa.types.is_floating(x.type) or pa.types.is_nested(x.type))]
            with pq.ParquetWriter(temporary, schema, use_dictionary=repeating) as file:
                yield file.write_batch
            return
        with lzma.open(temporary, "wb") if codec == "xz" else pa.output_stream(str(temporary), codec) as stream:
            if form != "json":
                stream.write(_csv_lines([pa.array([name]) for name in schema.names], form))
            yield lambda batch: stream.write(_json_lines(batch) if form == "json" else _csv_lines(batch.columns, form))
