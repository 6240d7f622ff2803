"""The sums that stabilised estimates need of a log's rows. Those of separate rows add up, in any order.

Rows are grouped by *stratum* and *batch*. A batch is the rows that one posterior served. A stratum is a part of the log
that has a logging policy of its own, such as a slate's position or a country with its own bandit.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from tsprop_jax.ope._groups import Grouped

LEAST_LOGGING = 1e-30  # stands in for a propensity of 0
MOST_ARMS_APART = 256  # sums for each arm in each batch are kept for this many arms, to bound memory
LARGEST_REWARD = 1e100  # keeps the sums of weighted squares finite
LOG = None  # the logging policy's name


def is_repeated(table: np.ndarray) -> bool:
    """Whether one row was broadcast, as a fixed policy's is. Work on that row alone saves a factor of the arms."""
    return len(table) > 0 and not table.strides[0]


class Weighted(NamedTuple):
    """One policy on some rows."""

    weight: np.ndarray
    square: Any = 1.0  # the mean squared weight, over the actions that the logging policy might have played
    starved: Any = 0.0  # the policy's chance of an arm that the whole log can expect less than once
    chances: np.ndarray | None = None  # [row, arm], of the logging policy's arms

    @classmethod
    def of(cls, weight: np.ndarray, target: np.ndarray, logging: np.ndarray, n_rows: float) -> Self:
        """The `target` and `logging` chances are of the same arms, as [row, arm]."""
        if is_repeated(target):
            arms = np.flatnonzero(target[0])
            target, logging = target[0, arms], logging[:, arms]
        square = (target * target / np.maximum(logging, LEAST_LOGGING)).sum(-1)
        return cls(weight, square, (target * (logging < 1 / n_rows)).sum(-1))

    def at(self, rows: Any) -> "Weighted":
        weight = self.weight[rows]
        square, starved = (x[rows] if np.ndim(x) else x for x in (self.square, self.starved))
        if (p := self.chances) is not None:
            p = np.broadcast_to(p[0], (len(weight), p.shape[1])) if is_repeated(p) else p[rows]
        return Weighted(weight, square, starved, p)


class Plays(NamedTuple):
    """What the logging policy could have played, and did."""

    arms: np.ndarray  # a number for each arm, the same in all parts of the log
    chances: np.ndarray  # [row, arm]
    action: np.ndarray
    propensity: np.ndarray  # of the action. It has more digits than a tiny entry of `chances`
    n_rows: float  # in the whole log

    def at(self, rows: Any) -> "Plays":
        return Plays(self.arms, self.chances[rows], self.action[rows], self.propensity[rows], self.n_rows)


class Layout(NamedTuple):
    """Where each row belongs. Each is an array of whole numbers, and batches are numbered in order of time."""

    stratum: np.ndarray
    batch: np.ndarray
    unit: np.ndarray | None = None
    counts: np.ndarray | None = None  # how many decisions each row stands for

    def at(self, rows: Any) -> "Layout":
        return Layout(*(x if x is None else x[rows] for x in self))  # type: ignore[arg-type]


def _powers(label: Any, factor: np.ndarray, r: np.ndarray) -> dict[Any, np.ndarray]:
    return {(0, label): factor, (1, label): factor * r, (2, label): factor * r * r}


def _fingerprint(name: Any, policy: Weighted, arms: np.ndarray) -> dict[Any, np.ndarray]:
    """Two fixed mixtures of a policy's chances. They vary from row to row just when the chances do."""
    if (p := policy.chances) is None:
        return {}
    mixtures = np.sin(1.0 + arms[:, None] % [1_000_003, 999_983])
    x, y = np.broadcast_to((p[:1] if is_repeated(p) else p) @ mixtures, (len(p), 2)).T
    return {("x", name): x, ("y", name): y, ("xx+yy", name): x * x + y * y}


def _sums_by(index: np.ndarray, table: np.ndarray, counts: np.ndarray | None) -> np.ndarray:
    """[row, arm] to [index, arm], flattened. Every index from 0 to the largest occurs."""
    if is_repeated(table):
        return np.outer(np.bincount(index, counts), table[0]).ravel()
    table = table if counts is None else table * counts[:, None]
    if (index[1:] < index[:-1]).any():
        order = np.argsort(index, kind="stable")
        index, table = index[order], table[order]
    return np.add.reduceat(table, np.flatnonzero(np.diff(index, prepend=-1)), dtype=np.float64).ravel()


class ByArm(NamedTuple):
    """The sums of each policy that always plays one arm, and all policies' shares of the arms."""

    by_batch: Grouped  # by stratum, batch and arm
    by_unit: Grouped | None  # by stratum, batch, arm and unit
    shares: Grouped  # by stratum and arm

    @classmethod
    def of(cls, r: np.ndarray, policies: dict[Any, Weighted], plays: Plays, layout: Layout) -> Self:
        arms, counts = plays.arms, layout.counts
        strata, stratum = np.unique(layout.stratum, return_inverse=True)
        batches, batch = np.unique(layout.batch, return_inverse=True)
        groups, group = np.unique(stratum * len(batches) + batch, return_inverse=True)
        w = 1 / np.maximum(plays.propensity, LEAST_LOGGING)
        played = _powers("w", w, r) | _powers("ww", w * w, r) | {"plays": np.ones(len(r))}
        cell, n_cells = group * len(arms) + plays.action, len(groups) * len(arms)
        terms = {key: np.bincount(cell, x if counts is None else x * counts, n_cells) for key, x in played.items()}
        terms["n"] = np.bincount(group, counts).repeat(len(arms))
        terms["square"] = _sums_by(group, 1 / np.maximum(plays.chances, LEAST_LOGGING), counts)
        terms["starved"] = _sums_by(group, 1.0 * (plays.chances < 1 / plays.n_rows), counts)
        keys = [x.repeat(len(arms)) for x in (strata[groups // len(batches)], batches[groups % len(batches)])]
        by_unit = None
        if layout.unit is not None:
            by_unit = Grouped.of(
                [layout.stratum, layout.batch, arms[plays.action], layout.unit], {"w": w, "wr": w * r}, counts
            )
        shares = {name: _sums_by(stratum, x.chances, counts) for name, x in policies.items() if x.chances is not None}
        return cls(
            Grouped.of([*keys, np.tile(arms, len(groups))], terms),
            by_unit,
            Grouped.of([strata.repeat(len(arms)), np.tile(arms, len(strata))], shares),
        )

    def __add__(self, other: Any) -> "ByArm":  # type: ignore[override]
        by_unit = self.by_unit and self.by_unit + other.by_unit
        return ByArm(self.by_batch + other.by_batch, by_unit, self.shares + other.shares)


@dataclasses.dataclass(frozen=True)
class Evidence:
    by_batch: Grouped  # by stratum and batch
    by_unit: Grouped | None  # by stratum, batch and unit
    by_arm: ByArm | None
    low: float  # the least reward
    high: float
    origin: float  # subtracted from the rewards, so that their squares do not cancel

    @classmethod
    def of(
        cls,
        reward: np.ndarray,
        origin: float,
        targets: dict[Any, Weighted],
        pairs: Sequence[tuple[Any, Any]],
        layout: Layout,
        plays: Plays | None,
    ) -> Self:
        """`pairs` are the targets to compare with each other. `plays` matter only where there are batches."""
        r, ones = reward - origin, np.ones(len(reward))
        policies = targets | {LOG: Weighted(ones, chances=plays.chances if plays else None)}
        terms: dict[Any, np.ndarray] = {}
        for name, policy in policies.items():
            terms |= _powers(("w", name), policy.weight, r)
            terms |= {("square", name): policy.square * ones, ("starved", name): policy.starved * ones}
            if plays is not None:
                terms |= _fingerprint(name, policy, plays.arms)
        for a, b in [*((name, name) for name in targets), *pairs]:
            terms |= _powers(("ww", a, b), policies[a].weight * policies[b].weight, r)
        keys, by_unit, by_arm = [layout.stratum, layout.batch], None, None
        if layout.unit is not None:
            firsts = {key: terms[key] for name in policies for key in ((0, ("w", name)), (1, ("w", name)))}
            by_unit = Grouped.of([*keys, layout.unit], firsts, layout.counts)
        if plays is not None and len(plays.arms) <= MOST_ARMS_APART:
            by_arm = ByArm.of(r, policies, plays, layout)
        by_batch = Grouped.of(keys, terms, layout.counts)
        return cls(by_batch, by_unit, by_arm, float(reward.min()), float(reward.max()), origin)

    def __add__(self, other: Self) -> Self:
        by_unit = self.by_unit and other.by_unit and self.by_unit + other.by_unit
        by_arm = self.by_arm and other.by_arm and self.by_arm + other.by_arm
        ends = min(self.low, other.low), max(self.high, other.high)
        return type(self)(self.by_batch + other.by_batch, by_unit, by_arm, *ends, self.origin)
