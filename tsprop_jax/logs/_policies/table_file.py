"""Reads and checks a table of arms."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from tsprop_jax.logs._errors import MOST_ARMS, MOST_TABLE_ROWS, LogError, listed
from tsprop_jax.logs._files import Source, open_source
from tsprop_jax.logs._labels import AMBIGUOUS, instants
from tsprop_jax.logs._options import Options, find, lookup, plain
from tsprop_jax.logs._policies.parameters import MARKS, MATRICES, Parameter, expected_names, find_family, single_column
from tsprop_jax.logs._policies.table import ArmTable, distinct_rows
from tsprop_jax.logs._rows import Rows

_ARM_NAMES = frozenset(("action", "arm"))
_MOST_SLOTS = 20_000_000  # keys times the most arms under one


def whole(source: Source, options: Options) -> Rows:
    batches, n_rows = [pa.RecordBatch.from_pylist([], source.schema)], 0
    for piece in source.pieces:
        for _, batch in piece.batches(source.schema.names, MOST_TABLE_ROWS):
            batches.append(batch)
            if (n_rows := n_rows + len(batch)) > MOST_TABLE_ROWS:
                raise LogError(f"a table of arms is limited to {MOST_TABLE_ROWS:,} rows")
    if not n_rows:
        raise LogError("the table has no rows")
    return Rows(pa.concat_batches(batches), options, source.style)


def _arm_column(names: Sequence[str], taken: Sequence[str], options: Options) -> str:
    """The action's own name, or a usual one, or the only column left."""
    left = [name for name in names if name not in taken and plain(name) and not plain(name).startswith("unnamed")]
    found = [name for wanted in (options.action, *sorted(_ARM_NAMES)) if (name := lookup(left, wanted))]
    return (
        (found or left)[0]
        if found or len(left) == 1
        else find(names, options.action, "name the arms' column with --action")
    )


def _key_column(rows: Rows, name: str) -> tuple[np.ndarray, list[str]]:
    """Two spellings of one date are one key."""
    index, texts = rows.labels(name)
    dates = instants(texts, rows.options.date_order)
    first: dict[object, int] = {}
    same = [first.setdefault(i if date in (None, AMBIGUOUS) else date, i) for i, date in enumerate(dates)]
    kept, merged = np.unique(same, return_inverse=True)
    return merged[index], [texts[i] for i in kept]


def read_table(path: Path, options: Options, *, all_keys: bool) -> ArmTable:
    source = open_source(path, options, MARKS | _ARM_NAMES)
    names = source.schema.names
    if not all_keys:
        options = dataclasses.replace(options, on=tuple(name for name in options.on if lookup(names, name)))

    def locate(spelled: str) -> Parameter | None:
        name = None if spelled in MATRICES else single_column(names, spelled)
        return None if name is None else Parameter([name], True)

    if not (found := find_family(locate, options.family)):
        raise LogError(f"no posterior in the columns {listed(names)}. A table of arms needs one of: {expected_names()}")
    (family, parameters), on = found, [find(names, name, "check --on") for name in options.on]
    arm_column = _arm_column(names, [*on, *(x.columns[0] for x in parameters)], options)
    rows = whole(source, options)
    values = [x.converted(rows.numbers(x.columns[0]).astype(np.float64)) for x in parameters]
    for rule, x, value in zip(family._rules.values(), parameters, values, strict=True):
        rows.reject(~rule.holds(value), x.columns[0], f"{x.spelled} must be {rule.wording}")
    arm, labels = rows.labels(arm_column)
    parts = [_key_column(rows, name) for name in on]
    keys, key = distinct_rows([index for index, _ in parts]) if on else ([()], np.zeros(len(rows), np.int64))
    order = np.lexsort((arm, key))
    again = order[1:][(np.diff(key[order]) == 0) & (np.diff(arm[order]) == 0)]
    advice = "under the same key" if on else "in the table; if it holds one posterior per key, name the keys with --on"
    rows.reject(again, arm_column, f"a duplicate arm {advice}")
    rows.raise_first()

    counts = np.bincount(key)
    if counts.max() > MOST_ARMS or len(counts) * counts.max() > _MOST_SLOTS:
        raise LogError(
            f"{counts.max():,} arms are more than the limit of {min(MOST_ARMS, _MOST_SLOTS // len(counts)):,}"
        )
    used = np.arange(counts.max()) < counts[:, None]

    def packed(column: np.ndarray, unused: float) -> np.ndarray:
        table = np.full(used.shape, unused, column.dtype)
        table[used] = column[order]
        return table

    distinct = {name: texts for name, (_, texts) in zip(options.on, parts, strict=True)}
    return ArmTable(
        family, labels, packed(arm, -1), [packed(x, 1) for x in values], distinct, {x: i for i, x in enumerate(keys)}
    )
