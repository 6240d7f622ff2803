"""When not to trust an estimate, in plain words."""

import dataclasses
from typing import Any, Self

import numpy as np

from tsprop_jax.ope._estimators import weighted_rows
from tsprop_jax.ope._formulas import ratio

_LEAST_ESS, _LEAST_ESS_SHARE = 100, 0.01
_LEAST_REWARDED = 30  # the usual count below which a normal interval for a rate undercovers
_FEW, _DOMINANT_SHARE = 5, 0.25
NO_SUPPORT = 1e-7  # a chance that a million logged rows would not show
_UNSUPPORTED = 0.01  # of the target's probability
EDGES = 10.0 ** (np.arange(-8, 9) / 2)  # of the weight histogram, which also has a bin beyond each end


@dataclasses.dataclass(frozen=True)
class WeightSummary:
    """What the warnings and the report need. Summaries of separate rows add up."""

    sums: np.ndarray  # of 1, w, w², |w r|, (w r)², r != 0
    largest: np.ndarray  # [2, few]: the largest w, and the largest |w r|
    histogram: np.ndarray

    @classmethod
    def of(cls, reward: np.ndarray, weight: np.ndarray, counts: np.ndarray | None = None) -> Self:
        """`counts` says how many rows each row stands for."""
        both, n = np.array([weight, np.abs(weight * reward)]), np.ones(len(weight)) if counts is None else counts
        (w, wr), (ww, wrwr) = both @ n, (both * both) @ n
        histogram = np.bincount(np.searchsorted(EDGES, weight * (1 + 1e-6)), counts, len(EDGES) + 1)
        if counts is not None:
            both = both.repeat(np.minimum(counts, _FEW), 1)
        largest = np.partition(np.pad(both, ((0, 0), (_FEW, 0))), -_FEW)[:, -_FEW:].copy()
        return cls(np.array([n.sum(), w, ww, wr, wrwr, n @ (reward != 0)]), largest, histogram.astype(np.int64))

    def __add__(self, other: Self) -> Self:
        largest = np.sort(np.hstack([self.largest, other.largest]))[:, -_FEW:]
        return type(self)(self.sums + other.sums, largest, self.histogram + other.histogram)

    def warnings(self, unsupported: float = 0.0, *, stabilised: bool = False) -> list[str]:
        """Where batches are `stabilised`, large weights do no harm, and the estimator has warnings of its own."""
        n, w, ww, wr, wrwr, n_rewarded = self.sums
        mean, ess, rewarded, found = w / n, ratio(w**2, ww), min(ratio(wr**2, wrwr), n_rewarded), []
        if ess < max(_LEAST_ESS, _LEAST_ESS_SHARE * n):
            found.append(
                f"The effective sample size is low: the {n:,.0f} rows say only as much of this policy as {ess:,.0f} of "
                "its own would. The interval may be too narrow. Collect more rows, or let the "
                "logging policy explore more."
            )
        if abs(mean - 1) > np.clip(4 * np.sqrt(max(ww / n - mean**2, 0) / n), 0.03, 0.25):
            found.append(
                f"The mean weight is {mean:.3g}, and should be near 1. "
                "The logged propensities may be wrong, or the log may lack actions that the target plays."
            )
        if (
            share := max(ratio(self.largest.sum(1), np.array([w, wr])))
        ) > _DOMINANT_SHARE and n > _FEW / _DOMINANT_SHARE:
            found.append(
                f"A few rows dominate: {_FEW} of them decide {share:.0%} of the estimate. Look at "
                "those rows, or collect more."
            )
        if rewarded < _LEAST_REWARDED:
            found.append(
                f"Too few rewarded rows for the interval: {n_rewarded:,.0f}, "
                f"which once weighted count as {rewarded:,.0f}. "
                "The true value may well lie outside it. Collect more rows."
            )
        found = [] if stabilised else found
        if unsupported > _UNSUPPORTED:
            found.append(
                f"The target puts {unsupported:.1%} of its probability on actions that have no support "
                "under the logging policy, which never tries them. Try them on some traffic before you decide."
            )
        return found


def diagnose(reward: Any, weight: Any, *, target: Any = None, logging: Any = None) -> list[str]:
    """Reasons not to trust estimates from these rows; empty if there are none.

    Given both policies' propensities for all arms, [N, K], it also looks for actions that only the target plays.

    >>> diagnose([1, 0] * 500, [1.0] * 1000)
    []
    """
    _, (reward, weight) = weighted_rows(reward=reward, weight=weight)
    if (target is None) != (logging is None):
        raise ValueError("pass both target and logging, or neither")
    unsupported = 0.0
    if target is not None:
        target, logging = np.broadcast_arrays(np.atleast_2d(target), np.atleast_2d(logging))
        unsupported = float(target.sum(where=logging < NO_SUPPORT)) / len(target)
    return WeightSummary.of(reward, weight).warnings(unsupported)
