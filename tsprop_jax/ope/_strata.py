"""A whole log's evidence, laid out for each stratum as arrays of [batch, column]."""

import dataclasses
import enum
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from tsprop_jax.ope._evidence import LEAST_LOGGING, LOG, ByArm, Evidence
from tsprop_jax.ope._groups import Grouped

ARMS = ("each arm",)  # names the block whose columns are the policies that always play one arm
_LEAST_STRATUM = 100  # rows
_LEAST_MERGED = 100  # rows that share one h, where propensities differ from row to row
_SAME = 1e-9  # a variance of chances that is only rounding
_WHOLE = 0.99  # of a policy's chances, which logs may have rounded


class Kind(enum.Enum):
    """How a policy's chances vary within a stratum."""

    FIXED = "not at all"
    MOVING = "from batch to batch"
    CONTEXTUAL = "from row to row, for all that is known"


class ByUnit(NamedTuple):
    """A block's sums for each unit in each of its cells."""

    unit: np.ndarray
    cell: np.ndarray  # an index into the flattened block
    w: np.ndarray
    wr: np.ndarray


class Block(NamedTuple):
    """The sums of one policy, or of each arm. The last two axes are the batch and the column."""

    w: np.ndarray  # of the weight, times the reward to the powers 0, 1 and 2
    ww: np.ndarray  # the same, of the squared weight
    square: np.ndarray
    starved: np.ndarray
    by_unit: ByUnit | None


@dataclasses.dataclass(eq=False)
class Stratum:
    sums: dict[Any, np.ndarray]  # each is [batch]
    blocks: dict[Any, Block]  # by policy, and `ARMS`
    shares: dict[Any, np.ndarray]  # each policy's average chance of each arm
    plays: np.ndarray  # [batch, arm]
    no_contexts: bool  # whether that is known of the logging policy, however much it varies within a batch

    @property
    def n(self) -> np.ndarray:
        return self.sums[0, ("w", LOG)]

    @functools.cached_property
    def time(self) -> np.ndarray:
        """The share of the stratum's rows that came before the middle of each batch."""
        return (self.n.cumsum() - self.n / 2) / self.n.sum()

    def kind(self, name: Any) -> Kind:
        if ("x", name) not in self.sums:
            return Kind.CONTEXTUAL
        x, y, squares = (self.sums[term, name] for term in ("x", "y", "xx+yy"))
        allowed = _SAME * self.n.sum()
        if squares.sum() - (x.sum() ** 2 + y.sum() ** 2) / self.n.sum() < allowed:
            return Kind.FIXED
        if name is LOG and self.no_contexts:
            return Kind.MOVING
        shown = np.median(self.n) >= 2  # a batch of one row cannot show that it has contexts
        return Kind.MOVING if shown and (squares - (x * x + y * y) / self.n).sum() < allowed else Kind.CONTEXTUAL

    def is_by_shares(self, *names: Any) -> bool:
        """Whether the logging policy learned, and each of these policies is worth what its average shares are."""
        return self.kind(LOG) is Kind.MOVING and all(
            name in self.shares and self.shares[name].sum() > _WHOLE and self.kind(name) is not Kind.CONTEXTUAL
            for name in (LOG, *names)
        )

    @functools.cached_property
    def merged(self) -> np.ndarray:
        """For each batch, the number of a run of batches that has enough rows for h not to depend on one context."""
        run, number, filled = np.empty(len(self.n), np.int64), 0, 0
        for i, size in enumerate(self.n.tolist()):
            run[i], filled = number, filled + size
            if filled >= _LEAST_MERGED:
                number, filled = number + 1, 0
        return np.minimum(run, max(number - 1, 0))

    def products(self, a: Any, b: Any) -> np.ndarray | None:
        """Sums of two blocks' weights' product, times each power of the reward. None where they were not kept."""
        if a == b:
            return self.blocks[a].ww
        if LOG in (a, b):
            return self.blocks[b if a is LOG else a].w
        for label in ("ww", a, b), ("ww", b, a):
            if (0, label) in self.sums:
                return _stacked(self.sums, label)
        return None


def _stacked(sums: dict[Any, np.ndarray], label: Any) -> np.ndarray:
    return np.array([sums[power, label] for power in range(3)]).reshape(3, len(sums[0, label]), -1)


def _split(grouped: Grouped | None, small: np.ndarray) -> dict[int, tuple[np.ndarray, dict[Any, np.ndarray]]]:
    """For each stratum, the rest of its keys and their sums."""
    if grouped is None:
        return {}
    keys, sums = grouped.pooled(small).table()
    strata, starts = np.unique(keys[:, 0], return_index=True)
    parts = map(slice, starts, [*starts[1:], len(keys)])
    return {
        stratum: (keys[part, 1:], {name: x[part] for name, x in sums.items()})
        for stratum, part in zip(strata.tolist(), parts, strict=True)
    }


def _policy_blocks(batches: np.ndarray, sums: Any, by_unit: Any, units: np.ndarray) -> Iterator[tuple[Any, Block]]:
    if by_unit:
        keys, own = by_unit
        places = np.searchsorted(units, keys[:, 1]), np.searchsorted(batches, keys[:, 0])
    for name in (key[1] for key in sums if key[0] == "square"):
        w = _stacked(sums, ("w", name))
        ww = w if name is LOG else _stacked(sums, ("ww", name, name))
        its_units = ByUnit(*places, own[0, ("w", name)], own[1, ("w", name)]) if by_unit else None
        yield name, Block(w, ww, sums["square", name][:, None], sums["starved", name][:, None], its_units)


def _with_arms(
    stratum: Stratum, batches: np.ndarray, units: np.ndarray, by_batch: Any, by_unit: Any, shares: Any
) -> None:
    arms, n = shares[0][:, 0], stratum.n[:, None]

    def cell(keys: np.ndarray) -> np.ndarray:
        return np.searchsorted(batches, keys[:, 0]) * len(arms) + np.searchsorted(arms, keys[:, 1])

    cells, size = cell(by_batch[0]), len(batches) * len(arms)
    sums = {name: np.bincount(cells, x, size).reshape(-1, len(arms)) for name, x in by_batch[1].items()}
    absent = n - sums["n"]  # rows in which the arm was no candidate
    its_units = by_unit and ByUnit(np.searchsorted(units, by_unit[0][:, 2]), cell(by_unit[0]), *by_unit[1].values())
    square, starved = sums["square"] + absent / LEAST_LOGGING, sums["starved"] + absent
    stratum.blocks[ARMS] = Block(_stacked(sums, "w"), _stacked(sums, "ww"), square, starved, its_units)
    stratum.shares = {name: x / n.sum() for name, x in shares[1].items()}
    stratum.plays = sums["plays"]


def strata_of(evidence: Evidence, no_contexts: bool) -> tuple[list[Stratum], int | None]:
    """The strata, and the number of units.

    Each stratum's estimates have a small bias, which does not average out. So small ones are pooled, and what told them
    apart becomes a context.
    """
    keys, sums = evidence.by_batch.table()
    numbers, index = np.unique(keys[:, 0], return_inverse=True)
    sizes = np.bincount(index, sums[0, ("w", LOG)])
    small = numbers[sizes < max(_LEAST_STRATUM, 2 * math.sqrt(sizes.sum()))]
    if len(np.unique(keys[:, 1])) == len(keys):  # no two strata share a batch, so they are only stretches of time
        small = numbers
    units = np.unique(evidence.by_unit.table()[0][:, -1]) if evidence.by_unit else np.empty(0)
    by_unit, by_arm = (
        _split(evidence.by_unit, small),
        [_split(x, small) for x in evidence.by_arm or [None] * len(ByArm._fields)],
    )
    strata = []
    for number, (keys, sums) in _split(evidence.by_batch, small).items():
        blocks = dict(_policy_blocks(keys[:, 0], sums, by_unit.get(number), units))
        is_pool = len(small) > 1 and number == small[0]
        strata.append(Stratum(sums, blocks, {}, np.empty(0), no_contexts and not is_pool))
        if evidence.by_arm:
            _with_arms(strata[-1], keys[:, 0], units, *(x.get(number) for x in by_arm))
    return strata, len(units) or None
