"""Stabilised SNIPS: intervals that hold on logs from a policy that learned (after Hadad and others, 2021).

Such a policy starves the arms that looked bad by chance, so a few late rows get huge weights. Here each batch of rows
is scaled by h = 1 / sqrt(the mean squared weight that its policies imply), which is known before its actions are drawn.
Every batch then adds about the same variance. `docs/evaluation.md` gives the steps.
"""

import dataclasses
import functools
import math
import warnings
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from tsprop_jax._arrays import actions, floats, rows
from tsprop_jax._checks import require
from tsprop_jax.ope._formulas import Estimate, ratio
from tsprop_jax.ope._groups import Grouped, effective_count, numbered, t_score, too_few_units

_LEAST_MERGED = 100  # rows that share one h, where propensities differ from row to row
_LEAST_LOGGING = 1e-30  # stands in for a propensity of 0


class Weighted(NamedTuple):
    """One policy on some rows."""

    weight: np.ndarray
    square: Any = 1.0  # the mean squared weight, over the actions that the logging policy might have played
    starved: Any = 0.0  # the policy's chance of an arm that the whole log can expect less than once

    @classmethod
    def of(cls, weight: np.ndarray, target: np.ndarray, logging: np.ndarray, n_rows: int) -> Self:
        square = (target * target / np.maximum(logging, _LEAST_LOGGING)).sum(-1)
        return cls(weight, square, (target * (logging < 1 / n_rows)).sum(-1))


class Stabilised(NamedTuple):
    estimate: Estimate
    warnings: list[str]
    relative: tuple[float, float, float] | None = None  # of a difference: over the baseline's value, and its interval


class _Side(NamedTuple):
    estimate: Estimate
    centred: float  # the value, less the origin
    total: float  # of h times the weight
    influence: np.ndarray | None  # by unit
    warnings: list[str]


def _wilson(share: float, size: float, t: float) -> tuple[float, float]:
    if not t < 1e100:
        return 0.0, 1.0
    middle, margin = share * size + t * t / 2, t * math.sqrt(size * share * (1 - share) + t * t / 4)
    return max((middle - margin) / (size + t * t), 0), min((middle + margin) / (size + t * t), 1)


def _arms(x: Estimate) -> tuple[float, float]:
    return x.value - x.lower, x.upper - x.value


def _combined(first: float, second: float, correlation: float) -> float:
    return math.sqrt(max(first**2 + second**2 - 2 * correlation * first * second, 0))


def _relative(a: Estimate, b: Estimate, correlation: float) -> tuple[float, float, float] | None:
    """a / b - 1, between the ratios R at which the interval of a - R b just reaches 0 (Donner and Zou, 2012)."""
    if not (a.value >= 0 and b.lower > 0):
        return None

    def end(own: float, other: float, sign: int) -> float:
        middle, top, bottom = a.value * b.value - correlation * own * other, a.value**2 - own**2, b.value**2 - other**2
        root = math.sqrt(max(middle**2 - top * bottom, 0))
        return (middle + root) / bottom if sign > 0 else ratio(top, middle + root)

    (below, above), (its_below, its_above) = _arms(a), _arms(b)
    return a.value / b.value - 1, end(below, its_above, -1) - 1, end(above, its_below, 1) - 1


@dataclasses.dataclass(frozen=True)
class Stabiliser:
    """All that the estimates need of some rows. Those of separate rows add up."""

    by_batch: Grouped
    by_unit: Grouped | None  # by unit and batch
    low: float
    high: float
    origin: float  # subtracted from the rewards, so that their squares do not cancel

    @classmethod
    def of(
        cls,
        reward: np.ndarray,
        policies: dict[Any, Weighted],
        pairs: Sequence[tuple[Any, Any]],
        batch: np.ndarray,
        unit: np.ndarray | None,
        origin: float,
    ) -> Self:
        """`batch` numbers the batches in their order. `pairs` are the policies that will be compared."""
        r, terms = reward - origin, {"n": np.ones(len(reward))}
        firsts: dict[str, np.ndarray] = {}
        for name, (w, square, starved) in policies.items():
            firsts |= {("w", name): w, ("wr", name): w * r}
            square, starved = np.broadcast_arrays(square, starved, w)[:2]
            terms |= {
                ("wrr", name): w * r * r,
                ("s", name): square,
                ("ss", name): square**2,
                ("starved", name): starved,
            }  # type: ignore[dict-item]
        for a, b in [*((name, name) for name in policies), *pairs]:
            product = policies[a].weight * policies[b].weight
            terms |= {(0, a, b): product, (1, a, b): product * r, (2, a, b): product * r * r}  # type: ignore[dict-item]
        by_unit = None if unit is None else Grouped.of([unit, batch], firsts)
        return cls(Grouped.of([batch], terms | firsts), by_unit, float(reward.min()), float(reward.max()), origin)  # type: ignore[arg-type]

    def __add__(self, other: Self) -> Self:
        by_unit = self.by_unit and other.by_unit and self.by_unit + other.by_unit
        ends = min(self.low, other.low), max(self.high, other.high)
        return type(self)(self.by_batch + other.by_batch, by_unit, *ends, self.origin)

    @functools.cached_property
    def _batches(self) -> tuple[np.ndarray, dict[Any, np.ndarray]]:
        return self.by_batch.table()

    @functools.cached_property
    def _units(self) -> tuple[np.ndarray, np.ndarray, dict[Any, np.ndarray]]:
        assert self.by_unit is not None
        keys, sums = self.by_unit.table()
        return np.unique(keys[:, 0], return_inverse=True)[1], np.searchsorted(self._batches[0][:, 0], keys[:, 1]), sums

    def _scales(self, names: Sequence[Hashable]) -> np.ndarray:
        """Each batch's h. It must not depend on one row's context, so contextual batches are merged first."""
        sums = self._batches[1]
        n, group = sums["n"], np.arange(len(sums["n"]))
        varies = any((sums["ss", x] * n > (1 + 1e-6) * sums["s", x] ** 2).any() for x in names)
        if (varies or np.median(n) < 2) and n.min() < _LEAST_MERGED:
            number = filled = 0
            for i, size in enumerate(n.tolist()):
                group[i], filled = number, filled + size
                number, filled = (number + 1, 0) if filled >= _LEAST_MERGED else (number, filled)
            group = np.minimum(group, max(number - 1, 0))
        h = np.sqrt(np.bincount(group, n) / np.bincount(group, sum(sums["s", x] for x in names)).clip(1e-300))
        return (h / h.max())[group]

    def _product(self, h: np.ndarray, a: Any, b: Any, first: float, second: float) -> float:
        """The sum over rows of the two policies' h w (reward - value)."""
        plain, once, twice = ((h * h) @ self._batches[1][power, a, b] for power in range(3))
        return float(twice - (first + second) * once + first * second * plain)

    def _side(self, name: Any, h: np.ndarray, confidence: float) -> _Side:
        sums, influence = self._batches[1], None
        if not (total := float(h @ sums["w", name])) > 0:
            never = "None of the logged actions is one that this policy plays, so the log says nothing of it."
            middle, nothing = (self.low + self.high) / 2, None if self.by_unit is None else np.zeros(1)
            return _Side(Estimate(middle, math.inf, self.low, self.high, 0.0), 0.0, 1.0, nothing, [never])
        value = float(h @ sums["wr", name]) / total
        n = n_units = total**2 / float((h * h) @ sums[0, name, name])
        squares = self._product(h, name, name, value, value) / total**2
        if self.by_unit is not None:
            unit, batch, own = self._units
            weight, gain = (np.bincount(unit, h[batch] * own[term, name]) / total for term in ("w", "wr"))
            influence, n_units = gain - value * weight, float(effective_count(weight))
            squares = float(influence @ influence)
        spread = float(h @ sums["wrr", name]) / total - value**2
        variance = (
            max(spread / (n - 1), squares * n_units / (n_units - 1), 0) if min(n, n_units) > 1 + 1e-9 else math.inf
        )
        span = self.high - self.low
        share = min(max(ratio(value + self.origin - self.low, span), 0), 1)
        size = share * (1 - share) * span**2 / variance if variance > 1e-14 * span**2 and 0 < share < 1 else n_units
        lower, upper = (self.low + span * x for x in _wilson(share, size, t_score(confidence, n_units)))

        found = too_few_units(n_units, single_rows=self.by_unit is None)
        if (starved := float(h @ sums["starved", name] / (h @ sums["n"]))) * math.sqrt(n) > 0.5:
            found.append(
                f"{starved:.1%} of this policy's choices are ones that the logging policy had all but stopped making, "
                "so the log hardly shows their rewards. Keep a floor of exploration, such as 5% uniform traffic."
            )
        if not span:
            found.append("Every reward in the log is the same, so nothing shows how much rewards can vary.")
        value_itself = value + self.origin
        estimate = Estimate(value_itself, math.sqrt(variance), min(lower, value_itself), max(upper, value_itself), n)
        return _Side(estimate, value, total, influence, found)

    def estimate(self, name: Any, confidence: float) -> Stabilised:
        side = self._side(name, self._scales([name]), confidence)
        return Stabilised(side.estimate, side.warnings)

    def difference(self, name: Any, baseline: Any, confidence: float) -> Stabilised:
        """Both share one h, so that a drift common to all arms cancels. Their intervals combine by the MOVER rule."""
        h = self._scales([name, baseline])
        a, b = (self._side(x, h, confidence) for x in (name, baseline))
        if a.influence is not None and b.influence is not None:
            across, own, other = ((x.influence * y.influence).sum() for x, y in ((a, b), (a, a), (b, b)))  # type: ignore[operator]
        else:
            sides = {name: a.centred, baseline: b.centred}
            pairs = (name, baseline), (name, name), (baseline, baseline)
            across, own, other = (self._product(h, x, y, sides[x], sides[y]) for x, y in pairs)
        correlation = min(max(across / math.sqrt(own * other), -1), 1) if min(own, other) > 0 else 0.0
        ours, theirs = a.estimate, b.estimate
        value, (below, above), (its_below, its_above) = ours.value - theirs.value, _arms(ours), _arms(theirs)
        ends = value - _combined(below, its_above, correlation), value + _combined(above, its_below, correlation)
        errors = ours.stderr, theirs.stderr
        stderr = math.inf if math.inf in errors else _combined(*errors, correlation)
        found = list(dict.fromkeys(a.warnings + b.warnings))
        return Stabilised(
            Estimate(value, stderr, *ends, min(ours.ess, theirs.ess)), found, _relative(ours, theirs, correlation)
        )


def _propensities(name: str, value: Any, n_rows: int) -> np.ndarray:
    xp, (p,) = floats(**{name: value})
    if xp is not np:
        raise TypeError("stabilised takes concrete arrays; call it outside jit")
    if p.ndim not in (1, 2) or p.shape[:-1] not in ((), (1,), (n_rows,)):
        raise ValueError(f"{name} {p.shape} must hold every arm's propensity: [N, K] for N = {n_rows} rows, or [K]")
    require(name, p >= 0, p, "a probability cannot be negative")
    require(name, np.abs(p.sum(-1) - 1) < 1e-2, None, "does not add up to 1")
    return np.broadcast_to(p, (n_rows, p.shape[-1]))


def stabilised(
    reward: Any,
    action: Any,
    target: Any,
    logging: Any,
    *,
    batch: Any = None,
    unit: Any = None,
    confidence: float = 0.95,
    baseline: Any = None,
) -> Estimate:
    """The target's mean reward, with an interval that holds although the logging policy learned as it went.

    It warns when the interval cannot be trusted. If rewards drift, the value is a weighted average over time.

    Args:
        reward: [N].
        action: [N], as indices of arms.
        target: every arm's propensity in each row, [N, K].
        logging: the same for the policy that wrote the log.
        batch: [N] labels of the rows that one posterior served, which sort in time. Without them the value is SNIPS.
        unit: [N] labels of the rows that belong together, such as a user's or a slate's.
        confidence: of the interval.
        baseline: another policy's propensities. The result is then the target's value less that one's.

    >>> round(stabilised([1, 0, 1, 1] * 10, [0, 1, 0, 1] * 10, [0, 1], [0.5, 0.5]).value, 3)
    0.5
    """
    _, (reward,) = rows(reward=reward)
    named = {"target": target, "logging": logging} | ({} if baseline is None else {"baseline": baseline})
    tables = {name: _propensities(name, x, len(reward)) for name, x in named.items()}
    if len({p.shape for p in tables.values()}) > 1:
        raise ValueError(
            f"the policies differ in their numbers of arms: { {name: p.shape[1] for name, p in tables.items()} }"
        )
    logging = tables.pop("logging")
    played = np.arange(len(reward)), actions(action, len(reward), logging.shape[1])
    require("logging", logging[played] > 0, None, "gives the logged action a propensity of 0")
    policies = {name: Weighted.of(p[played] / logging[played], p, logging, len(reward)) for name, p in tables.items()}
    batches = np.zeros(len(reward), np.int64) if batch is None else numbered("batch", batch, len(reward))
    units = None if unit is None else numbered("unit", unit, len(reward))
    pairs = [] if baseline is None else [("target", "baseline")]
    sums = Stabiliser.of(reward, policies, pairs, batches, units, float(reward[0]))
    found = sums.difference(*pairs[0], confidence) if pairs else sums.estimate("target", confidence)
    for message in found.warnings:
        warnings.warn(message, stacklevel=2)
    return found.estimate
