"""Reads and checks a table of arms."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from tsprop_jax._policies.fixed import Fixed
from tsprop_jax._policies.keyed import distinct_rows
from tsprop_jax._policies.parameters import MARKS, MATRICES, Parameter, expected_names, find_family, single_column
from tsprop_jax._policies.table import ArmTable
from tsprop_jax._posteriors import Beta
from tsprop_jax._tables.errors import MOST_ARMS, MOST_TABLE_ROWS, LogError, listed, located
from tsprop_jax._tables.options import Options, find, lookup, plain
from tsprop_jax._tables.rows import Rows
from tsprop_jax._tables.source import Source
from tsprop_jax._tables.times import AMBIGUOUS, instants

_ARM_NAMES = frozenset(("action", "arm"))
_COUNTS, _SHARES = ("successes", "trials", "failures"), ("share", "probability", "propensity", "weight")
TABLE_MARKS = MARKS | _ARM_NAMES | {*_COUNTS, "share"}
_MOST_SLOTS = 20_000_000  # keys times the most arms under one


def whole(source: Source, options: Options) -> Rows:
    names, batches, n_rows = source.schema.names, [], 0
    for piece in source.pieces:
        for done, batch in piece.batches(names, MOST_TABLE_ROWS):
            with located(piece.name, done):
                Rows(batch, options, piece.style).raise_first()  # a line that could not be read
            batches.append(pa.table(batch.select(names)))
            if (n_rows := n_rows + len(batch)) > MOST_TABLE_ROWS:
                raise LogError(f"a table of arms is limited to {MOST_TABLE_ROWS:,} rows")
    if not n_rows:
        raise LogError("the table has no rows")
    table = pa.concat_tables(batches, promote_options="permissive")
    return Rows(pa.record_batch([x.combine_chunks() for x in table.columns], names), options, source.style)


def arm_column_of(names: Sequence[str], taken: Sequence[str], options: Options) -> str:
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


def _from_counts(rows: Rows, counts: dict[str, str]) -> list[np.ndarray]:
    """A Beta posterior, from the prior of `--prior` or else a uniform one."""
    prior = {"alpha": 1.0, "beta": 1.0} | dict(rows.options.prior)
    if len(prior) > 2 or not min(prior.values()) > 0:
        raise LogError("--prior must give a table of counts a positive alpha and beta, as in alpha=1,beta=1")
    found = {what: rows.finite(name, "count") for what, name in counts.items()}
    for what, values in found.items():
        rows.reject(values < 0, counts[what], "a count cannot be negative")
    failures = found["trials"] - found["successes"] if "trials" in found else found["failures"]
    rows.reject(failures < 0, counts["successes"], "there are more successes than trials")
    return [prior["alpha"] + found["successes"], prior["beta"] + failures]


def _shares(source: Source, options: Options, column: str) -> Fixed:
    rows, arm_column = whole(source, options), arm_column_of(source.schema.names, [column], options)
    (arm, labels), share = rows.labels(arm_column), rows.finite(column, "share")
    rows.reject(share < 0, column, "a share cannot be negative")
    rows.reject(arm != np.arange(len(rows)), arm_column, "a duplicate arm")
    rows.raise_first()
    if plain(column) != "weight" and min(abs(share.sum() - 1), abs(share.sum() / 100 - 1)) > 0.02 or not share.any():
        raise LogError(f"the shares in {column!r} add up to {share.sum():g}, and not to 1 or 100")
    return Fixed(labels, share / share.sum())


def read_table(source: Source, options: Options, *, all_keys: bool) -> ArmTable | Fixed:
    names = source.schema.names
    if not all_keys:
        options = dataclasses.replace(options, on=tuple(name for name in options.on if lookup(names, name)))

    def locate(spelled: str) -> Parameter | None:
        name = None if spelled in MATRICES else single_column(names, spelled)
        return None if name is None else Parameter([name], True)

    counts = {what: name for what in _COUNTS if (name := single_column(names, what))}
    found, on = find_family(locate, options.family), [find(names, name, "check --on") for name in options.on]
    if found:
        (family, parameters), rows = found, whole(source, options)
        values = [x.converted(rows.numbers(x.columns[0]).astype(np.float64)) for x in parameters]
        for rule, x, value in zip(family._rules.values(), parameters, values, strict=True):
            rows.reject(~rule.holds(value), x.columns[0], f"{x.spelled} must be {rule.wording}")
        taken = [x.columns[0] for x in parameters]
    elif "successes" in counts and len(counts) > 1 and options.family in (None, "beta"):
        family, rows, taken = Beta, whole(source, options), list(counts.values())
        values = _from_counts(rows, counts)
    elif len(names) <= 3 and not on and (share := next(filter(None, (single_column(names, x) for x in _SHARES)), None)):
        return _shares(source, options, share)
    else:
        raise LogError(
            f"no posterior in the columns {listed(names)}. "
            f"A table of arms needs one of: {expected_names()}; successes, trials; share"
        )
    arm_column = arm_column_of(names, [*on, *taken], options)
    arm, labels = rows.labels(arm_column)
    parts = [_key_column(rows, name) for name in on]
    keys, key = distinct_rows([index for index, _ in parts]) if on else ([()], np.zeros(len(rows), np.int64))
    order = np.lexsort((arm, key))
    again = order[1:][(np.diff(key[order]) == 0) & (np.diff(arm[order]) == 0)]
    advice = "under the same key" if on else "in the table; if it holds one posterior per key, name the keys with --on"
    rows.reject(again, arm_column, f"a duplicate arm {advice}")
    rows.raise_first()

    sizes = np.bincount(key)
    if sizes.max() > MOST_ARMS or len(sizes) * sizes.max() > _MOST_SLOTS:
        raise LogError(f"{sizes.max():,} arms are more than the limit of {min(MOST_ARMS, _MOST_SLOTS // len(sizes)):,}")
    used = np.arange(sizes.max()) < sizes[:, None]

    def packed(column: np.ndarray, unused: float) -> np.ndarray:
        table = np.full(used.shape, unused, column.dtype)
        table[used] = column[order]
        return table

    distinct = {name: texts for name, (_, texts) in zip(options.on, parts, strict=True)}
    return ArmTable(
        family, labels, packed(arm, -1), [packed(x, 1) for x in values], distinct, {x: i for i, x in enumerate(keys)}
    )
