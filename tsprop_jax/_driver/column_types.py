"""Types for text columns on their way to Parquet or JSON: only those that lose nothing of any row."""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from tsprop_jax._tables.numbers import matches
from tsprop_jax._tables.source import Source

# No leading zero or plus sign, and no integer too long for its type: those are identifiers.
_SPELLINGS = {
    pa.int64(): r"^(0|-?[1-9]\d{0,17})?$",
    pa.float64(): r"^(-?(0|[1-9]\d{0,14})(\.\d+)?|-?\d(\.\d+)?[eE][+-]\d{1,3}|-?\d\.\d+[eE]\d\d?|-?inf|nan|NaN)?$",
    pa.bool_(): r"^(true|false|True|False|TRUE|FALSE)?$",
}


def _loses_digits(endings: set[Any]) -> bool:
    """Whether 1.10 may differ from 1.1, as versions do. Prices, which all have the same decimals, are numbers."""
    return "padded" in endings and len(endings) > 2 or "long" in endings


def _endings(cells: pa.Array) -> set[Any]:
    """The numbers of decimals among `cells`, and whether any is "padded" with a 0, or too "long" for a float."""
    decimals = pc.utf8_length(pc.extract_regex(cells, r"\.(?P<decimals>\d+)$").drop_null().field(0))
    patterns = {"padded": r"\.\d+0$", "long": r"^-?[0.]*[1-9](\.?\d){17,}$"}
    return {*pc.unique(decimals).to_pylist(), *(name for name, x in patterns.items() if matches(cells, x).any())}


def narrowest_types(source: Source, labels: set[str]) -> dict[str, pa.DataType]:
    """Columns of `labels` become integers or stay text, since 1.10 and 1.1 may be two arms."""
    fitting = {name: list(_SPELLINGS)[: 1 if name in labels else None] for name in source.schema.names}
    endings: dict[str, set[Any]] = {}
    for piece in source.pieces:
        for _, batch in piece.batches(source.schema.names, 1 << 20):
            for name, kinds in fitting.items():
                if kinds and matches(distinct := pc.unique(batch[name]).drop_null(), "(?s).").any():
                    fitting[name] = [kind for kind in kinds if matches(distinct, _SPELLINGS[kind]).all()]
                    fractions = fitting[name][:1] == [pa.float64()]
                    endings.setdefault(name, set()).update(_endings(distinct) if fractions else ())
    return {name: x[0] for name, x in fitting.items() if x and name in endings and not _loses_digits(endings[name])}


def typed(batch: pa.RecordBatch, types: dict[str, pa.DataType]) -> pa.RecordBatch:
    if not types:
        return batch
    columns = [
        pc.if_else(pc.equal(column, ""), None, column).cast(types[name]) if name in types else column
        for name, column in zip(batch.schema.names, batch.columns, strict=True)
    ]
    return pa.record_batch(columns, names=batch.schema.names)
