"""JSON Lines, read twice: once for types that fit every row, and once for the rows."""

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.json

from tsprop_jax.logs._errors import MOST_LOADED_BYTES, LogError
from tsprop_jax.logs._files.piece import Piece, Source, check_names
from tsprop_jax.logs._files.text import Text
from tsprop_jax.logs._numbers import Style
from tsprop_jax.logs._options import Options

_CHUNK = 8 << 20
_LONG_INTEGER = re.compile(rb"[:\[,] ?-?\d{19}")  # Arrow would round it to a float
_MISFITS = (pa.ArrowInvalid, pa.ArrowTypeError, pa.ArrowNotImplementedError, OverflowError)


def is_json(path: Path, head: str) -> bool:
    named = {".json", ".jsonl", ".ndjson"} & {suffix.lower() for suffix in path.suffixes[-2:]}
    return bool(named or re.match(r'\s*(\[\s*)?\{\s*"', head))


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    check_names([name for name, _ in pairs])
    return dict(pairs)


def _parsed(data: bytes, first_line: int) -> Any:
    try:
        return json.loads(data, object_pairs_hook=_unique)
    except LogError as error:
        raise LogError(f"line {first_line}: {error}") from None
    except (ValueError, RecursionError) as error:
        line = first_line + getattr(error, "lineno", 1) - 1
        raise LogError(f"line {line} is not JSON ({getattr(error, 'msg', error)}); is the file truncated?") from None


def _chunks(text: Text) -> Iterator[tuple[int, bytes]]:
    """Whole lines, after the number of the first."""
    stream, rest, line = text.stream(), b"", 1
    if text.head.lstrip().startswith("["):
        if len(data := stream.read(MOST_LOADED_BYTES // 4)) == MOST_LOADED_BYTES // 4:
            raise LogError("this is one large JSON array; save it as JSON Lines, one object a line")
        yield 1, "\n".join(map(json.dumps, _parsed(data, 1))).encode()
        return
    while block := stream.read(_CHUNK):
        end = max(block.rfind(b"\n"), block.rfind(b"\r")) + 1
        whole, rest = (rest + block[:end], block[end:]) if end else (b"", rest + block)
        if whole.strip():
            yield line, whole
        line += whole.count(b"\n") or whole.count(b"\r")
    if rest.strip():
        yield line, rest


def _as_text(values: list[Any]) -> pa.Array:
    return pa.array([x if x is None or isinstance(x, str) else json.dumps(x) for x in values], pa.string())


def _table(line: int, chunk: bytes, schema: pa.Schema | None) -> pa.Table:
    """By Arrow if it can. Python is slower, but names bad lines and reads a column of mixed types as text."""
    try:
        if not _LONG_INTEGER.search(chunk):
            reading = pyarrow.json.ReadOptions(block_size=len(chunk) + 1)
            return pyarrow.json.read_json(pa.BufferReader(chunk), reading, pyarrow.json.ParseOptions(schema))
    except _MISFITS:
        pass
    rows = {line + i: _parsed(data, line + i) for i, data in enumerate(chunk.splitlines()) if data.strip()}
    if others := [number for number, row in rows.items() if not isinstance(row, dict)]:
        raise LogError(f"line {others[0]} is not a JSON object")
    columns = {}
    for name in schema.names if schema else dict.fromkeys(name for row in rows.values() for name in row):
        values = [row.get(name) for row in rows.values()]
        try:
            columns[name] = pa.array(values, schema.field(name).type if schema else None)
        except _MISFITS:
            columns[name] = _as_text(values)
    return pa.table(columns)


def _without_dates(kind: pa.DataType) -> pa.DataType:
    """Arrow takes text for a timestamp if it can, which would change its spelling."""
    if pa.types.is_list(kind):
        return pa.list_(_without_dates(kind.value_type))
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_without_dates(field.type)) for field in kind]) if len(kind) else pa.string()
    return pa.string() if pa.types.is_timestamp(kind) else kind


def _common(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    try:
        return pa.unify_schemas([pa.schema({"": x}) for x in (first, second)], promote_options="permissive").types[0]
    except _MISFITS:
        return pa.string()


def open_json(text: Text, options: Options) -> Source:
    types: dict[str, pa.DataType] = {}
    n_rows = 0
    for line, chunk in _chunks(text):
        table = _table(line, chunk, None) if chunk else pa.table({})
        types |= {x.name: _common(types.get(x.name, pa.null()), _without_dates(x.type)) for x in table.schema}
        check_names(list(types))
        n_rows += len(table)
    schema = pa.schema(types)

    def read(columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        for line, chunk in _chunks(text) if n_rows else ():
            yield from _table(line, chunk, schema).select(columns).to_batches()

    style = Style.of(pa.array([], pa.string()), "\t", options.decimal)
    return Source(text.path, schema, [Piece(text.path, read)], n_rows, style)
