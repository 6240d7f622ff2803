"""Types for text columns on their way to Parquet or JSON: only those that lose nothing of any row."""

import pyarrow as pa
import pyarrow.compute as pc

from tsprop_jax.logs._files.piece import Source
from tsprop_jax.logs._numbers import matches

# No leading zero or plus sign, and no integer too long for its type: those are identifiers.
_SPELLINGS = {
    pa.int64(): r"^(0|-?[1-9]\d{0,17})?$",
    pa.float64(): r"^(-?(0|[1-9]\d{0,14})(\.\d+)?|-?\d(\.\d+)?[eE][+-]\d{1,3}|-?\d\.\d+[eE]\d\d?|-?inf|nan|NaN)?$",
    pa.bool_(): r"^(true|false|True|False|TRUE|FALSE)?$",
}


def narrowest_types(source: Source, labels: set[str]) -> dict[str, pa.DataType]:
    """Columns of `labels` become integers or stay text, since 1.10 and 1.1 may be two arms."""
    fitting = {name: list(_SPELLINGS)[: 1 if name in labels else None] for name in source.schema.names}
    filled = set()
    for piece in source.pieces:
        for _, batch in piece.batches(source.schema.names, 1 << 20):
            for name, kinds in fitting.items():
                if kinds and matches(distinct := pc.unique(batch[name]), "(?s).").any():
                    filled.add(name)
                    fitting[name] = [kind for kind in kinds if matches(distinct, _SPELLINGS[kind]).all()]
    return {name: kinds[0] for name, kinds in fitting.items() if kinds and name in filled}


def typed(batch: pa.RecordBatch, types: dict[str, pa.DataType]) -> pa.RecordBatch:
    if not types:
        return batch
    columns = [
        pc.if_else(pc.equal(column, ""), None, column).cast(types[name]) if name in types else column
        for name, column in zip(batch.schema.names, batch.columns, strict=True)
    ]
    return pa.record_batch(columns, names=batch.schema.names)
