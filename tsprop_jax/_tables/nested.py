"""Fields inside a column, by a dotted name such as `decision.action`."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from tsprop_jax._tables.cells import texts
from tsprop_jax._tables.errors import LogError
from tsprop_jax._tables.numbers import decoded, is_text


def dotted_names(fields: Iterable[pa.Field], prefix: str = "") -> Iterator[str]:
    for field in fields:
        yield prefix + field.name
        if pa.types.is_struct(field.type):
            yield from dotted_names(field.type, f"{prefix}{field.name}.")


def _in_json(text: str | None, path: list[str]) -> Any:
    try:
        value = json.loads(text or "null")
    except (ValueError, RecursionError):
        return None
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def inside(column: pa.Array, path: list[str]) -> pa.Array:
    """Of a struct, a map or JSON text. A row that lacks the field has a null."""
    if not path:
        return column
    kind = (column := decoded(column)).type
    if is_text(kind):
        return texts([_in_json(text, path) for text in column.to_pylist()])
    if pa.types.is_map(kind) and is_text(kind.key_type):
        return inside(pc.map_lookup(column, pa.scalar(path[0], kind.key_type), "first"), path[1:])
    for n_parts in range(len(path), 0, -1) if pa.types.is_struct(kind) else ():
        if (index := kind.get_field_index(".".join(path[:n_parts]))) >= 0:
            return inside(column.flatten()[index], path[n_parts:])
    if pa.types.is_null(kind):
        return column
    raise LogError(f"is not there: {kind} has no field {path[0]!r}")
