"""Cells of any Arrow type as JSON values or as text, with nothing lost."""

import base64
import itertools
import json
import math
import re
import uuid
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from tsprop_jax._tables.numbers import decoded, is_list, is_text

_BLANK = "[\x01- \x85\xa0\u2000-\u200f\u2028\u2029\u202f\u3000\ufeff]*"  # a spreadsheet may skip these
_FORMULA = f"[\t\r]|{_BLANK}[=+@\uff1d\uff0b\uff0d\uff20-]"
_SIGNED_NUMBER = r"(?i)^ *[+-]([\d.,' \x{a0}]*(e[+-]?\d+)?%?|inf|infinity|nan)$"
_DIGITS = {"s": 0, "ms": 3, "us": 6, "ns": 9}


def guarded(text: pa.Array) -> pa.Array:
    """With an apostrophe before any cell that a spreadsheet would run as a formula. Numbers are left alone."""
    if not pc.any(risky := pc.match_substring_regex(text, f"^({_FORMULA})")).as_py():
        return text
    risky = pc.and_not(risky, pc.match_substring_regex(text, _SIGNED_NUMBER))
    return pc.if_else(risky, pc.binary_join_element_wise("'", text, ""), text)


def unguarded(text: str) -> str:
    return re.sub(f"^'+(?={_FORMULA})", "", text) if text.startswith("'") else text


def _duration(count: int, unit: str) -> str:
    """As in ISO 8601."""
    seconds, rest = divmod(abs(count), 10 ** _DIGITS[unit])
    return f"PT{'-' * (count < 0)}{seconds}" + f".{rest:0{_DIGITS[unit]}}".rstrip("0").rstrip(".") + "S"


def _each(function: Any, values: list[Any]) -> list[Any]:
    return [None if x is None else function(x) for x in values]


def _nested(column: pa.Array) -> list[Any]:
    kind = column.type
    if pa.types.is_map(kind):
        pairs = _nested(column.cast(pa.list_(pa.struct([kind.key_field, kind.item_field]))))
        pairs = _each(lambda row: [list(pair.values()) for pair in row], pairs)
        return _each(lambda row: dict(row) if is_text(kind.key_type) and len(dict(row)) == len(row) else row, pairs)
    if is_list(kind):
        items = iter(as_json_values(column.flatten()))
        return _each(lambda n: list(itertools.islice(items, n)), pc.list_value_length(column).to_pylist())
    names, parts = [field.name for field in kind], list(map(as_json_values, column.flatten()))
    present = column.is_valid().to_pylist()
    return [dict(zip(names, row, strict=True)) if there else None for there, *row in zip(present, *parts, strict=True)]


def as_json_values(column: pa.Array) -> list[Any]:
    """What `json.dumps` takes. Decimals and times are text, and floats that are not finite are None."""
    if column.type == pa.uuid():
        return _each(lambda x: str(uuid.UUID(bytes=x)), column.storage.to_pylist())
    kind = (column := decoded(column)).type
    if is_list(kind) or pa.types.is_struct(kind) or pa.types.is_map(kind):
        return _nested(column)
    if pa.types.is_duration(kind):
        return _each(lambda x: _duration(x, kind.unit), column.cast(pa.int64()).to_pylist())
    if pa.types.is_decimal(kind):
        return _each(lambda x: format(x, "f"), column.to_pylist())
    if pa.types.is_floating(kind):
        shortest = column if kind == pa.float64() else column.cast(pa.float32()).cast(pa.string()).cast(pa.float64())
        return _each(lambda x: x if math.isfinite(x) else None, shortest.to_pylist())
    if "binary" in str(kind):
        return _each(lambda x: base64.b64encode(x).decode(), column.to_pylist())
    if is_text(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        return column.to_pylist()
    if pa.types.is_temporal(kind) and not pa.types.is_interval(kind):
        return column.cast(pa.string()).to_pylist()
    return _each(str, column.to_pylist())


def texts(values: list[Any]) -> pa.Array:
    """Text as it is, and other values as JSON. Half of a UTF-16 pair, which UTF-8 cannot hold, stays escaped."""
    spelled = _each(lambda x: x if isinstance(x, str) else json.dumps(x, ensure_ascii=False), values)
    try:
        return pa.array(spelled, pa.string())
    except UnicodeError:
        return pa.array(_each(lambda x: x.encode(errors="backslashreplace").decode(), spelled), pa.string())


def as_text(column: pa.Array) -> pa.Array:
    kind = (plain := decoded(column)).type
    by_arrow = pa.types.is_primitive(kind) and not pa.types.is_duration(kind) and not pa.types.is_interval(kind)
    return plain.cast(pa.string()) if by_arrow or is_text(kind) else texts(as_json_values(column))
