"""Tests whether logged actions could have come from the propensities said to have produced them."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from tsprop_jax._arrays import actions, floats, rows
from tsprop_jax._checks import require

LEVEL = 1e-3  # a right policy is called wrong less often than this
SPREAD = "Is a variance being passed as a scale, or the reverse?"
_RARE = 1e-3  # of a uniform share
_MIXINGS = (0.002, 0.01, 0.05, 0.25)  # shares of uniform choices, which starved arms show long before the others do
_LEAST_KNOWN, _SLACK = 1e-5, 0.02  # room for the absolute and the relative error of our own propensities
_MISMATCHED_SHARE = 0.05  # of the rows, or of one arm's total weight
_DRAWS, _STANDARD_ERRORS = (1000, 4000), 4  # room for a logged propensity that was simulated or rounded
_SELDOM = 0.1  # of the rows. One odd row must not condemn a policy for an arm that is offered in fewer
_LEAST_FACTOR = 1.25  # between two weights that count as different


class Agreement(NamedTuple):
    agrees: bool
    p_value: float  # an upper bound, so a right policy's is not uniform but larger
    findings: list[str]


def _bennett(excess: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A two-sided tail bound for sums of terms within 1 of their means. It holds for tiny counts too."""
    excess, variance = np.abs(excess), variance + 1e-3  # the propensities have errors of their own
    return 2 * np.exp(excess - (variance + excess) * np.log1p(excess / variance))


def _total(counts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Over the rows. A matrix product would start threads that then take the cores from the kernels."""
    return np.einsum("n,n...->...", counts, values)


def _placed(values: np.ndarray, places: Sequence[int], n_arms: int) -> np.ndarray:
    found = np.zeros((*values.shape[:-1], n_arms))
    found[..., places] = values
    return found


@dataclasses.dataclass(frozen=True)
class _Comparison:
    """Of a logged propensity with ours. A weight is one over the propensity.

    The logged one may be rounded or simulated. So arrays have an entry for each of `_DRAWS`, and count only the rows
    that differ by more than a simulation with so many draws would.
    """

    n_far: float  # rows
    n_round: np.ndarray  # [2]: rows whose logged propensity has at most four decimals, and the other rows
    gaps: np.ndarray  # [draws, 2, arm]: by how much our weights pass the logged ones, and fall short of them
    factor: np.ndarray  # [draws]: the largest between the two weights of a row

    @classmethod
    def of(
        cls,
        played: np.ndarray,
        logged: np.ndarray,
        even: np.ndarray,
        action: np.ndarray,
        counts: np.ndarray,
        n_arms: int,
    ) -> Self:
        """`even` is each row's 1/K. A logged propensity that equals it gets no room for a simulation."""
        usable, ours = (logged > 0) & (logged <= 1), np.maximum(played, _LEAST_KNOWN)
        theirs = np.where(usable, np.maximum(logged, _LEAST_KNOWN), ours)
        is_round = np.abs(theirs * 1e4 - np.round(theirs * 1e4)) < 1e-3
        noise = _STANDARD_ERRORS * np.sqrt(ours * np.abs(1 - ours) / _DRAWS[0])
        room = np.maximum(0.05 * played + 0.03 * np.sqrt(played), noise * (is_round & (np.abs(logged - even) > 1e-4)))
        n_far = _total(counts, np.abs(logged - played) > room)
        n_round = np.array([_total(counts, usable & x) for x in (is_round, ~is_round)])
        rows = np.flatnonzero((factor := np.maximum(ours / theirs, theirs / ours)) > _LEAST_FACTOR)
        ours, theirs, cell = ours[rows], theirs[rows], action[rows] + n_arms * (ours[rows] > theirs[rows])
        deviance = 2 * (theirs * np.log(theirs / ours) - theirs + ours)  # Poisson's, for each draw
        beyond, gap = np.outer(_DRAWS, deviance) > _STANDARD_ERRORS**2, counts[rows] * np.abs(1 / ours - 1 / theirs)
        gaps = np.array([np.bincount(cell, gap * x, 2 * n_arms).reshape(2, n_arms) for x in beyond])
        return cls(float(n_far), n_round, gaps, (factor[rows] * beyond).max(1, initial=1))

    def __add__(self, other: Self) -> Self:
        gaps, factor = self.gaps + other.gaps, np.maximum(self.factor, other.factor)
        return type(self)(self.n_far + other.n_far, self.n_round + other.n_round, gaps, factor)

    def findings(self, n_rows: float, n_offered: np.ndarray, labels: Sequence[Any]) -> Iterator[tuple[str, int | None]]:
        """Each comes with the index of its causes, if it needs them."""
        if self.n_far > _MISMATCHED_SHARE * n_rows:
            yield (
                f"The logged propensity is far from this policy's in {self.n_far / n_rows:.0%} of rows. "
                "Was a constant such as 1/K logged, or the propensity of another posterior?",
                None,
            )
        draws = int(self.n_round.argmax())  # round numbers are the sign of a rough column
        # The weights of an arm's plays should add up to the number of rows that offered it.
        gaps, whole = self.gaps[draws], np.maximum(n_offered, _SELDOM * n_rows)
        shares = np.c_[gaps / whole, gaps.sum(1) / n_offered.sum()]
        if shares.sum(0).max() > _MISMATCHED_SHARE:
            too_small = int(shares[:, (arm := int(shares.sum(0).argmax()))].argmax())
            whose = f"For arm {labels[arm]!r}" if arm < len(labels) else "Over all arms"
            yield (
                f"This policy's weights differ from those of the logged propensity by a factor of up to "
                f"{self.factor[draws]:,.1f}. {whose} they are too {'small' if too_small else 'large'}, "
                f"by {shares[too_small, arm]:,.0%} of the total weight.",
                too_small,
            )


@dataclasses.dataclass(frozen=True)
class ActionTally:
    """Observed sums, with their means and variances if the propensities are right. Tallies add up."""

    n_rows: float
    overall: np.ndarray  # [3, 2]: of the played arm's propensity, and of how often a rare arm was played
    by_arm: np.ndarray  # [4, K]: of each arm's plays; then the number of rows that offered it
    log_ratios: np.ndarray  # how much likelier the actions are with each of `_MIXINGS` than with none
    comparison: _Comparison | None

    @classmethod
    def of(
        cls,
        p: np.ndarray,
        action: np.ndarray,
        logged: np.ndarray | None,
        counts: np.ndarray | None = None,
        available: np.ndarray | None = None,
        arms: np.ndarray | None = None,
        *,
        n_arms: int,
    ) -> Self:
        """A row stands for `counts` decisions, among the columns of `p` [N, K] that are `available`.

        Each column is an arm, unless `arms` [N, K] says which of the `n_arms` it holds in each row.
        """
        counts, every_row = np.ones(len(p)) if counts is None else np.asarray(counts, float), np.arange(len(p))
        available = np.ones(p.shape, bool) if available is None else available

        def of_arms(values: np.ndarray) -> np.ndarray:
            if arms is None:
                return _total(counts, values)
            return np.bincount(arms.ravel(), (counts[:, None] * values).ravel(), n_arms)

        played, action = p[every_row, action], action if arms is None else arms[every_row, action]
        n_available, squares = np.maximum(np.count_nonzero(available, 1), 1), p * p
        rare = _RARE / n_available
        sharpness, on_rare = np.einsum("nk->n", squares), _total(counts, p * (p < rare[:, None])).sum()
        overall = [
            [_total(counts, played), _total(counts, played < rare)],
            [_total(counts, sharpness), on_rare],
            [_total(counts, np.maximum(np.einsum("nk,nk->n", squares, p) - sharpness**2, 0)), on_rare],
        ]
        due = of_arms(p)
        by_arm = [np.bincount(action, counts, n_arms), due, np.maximum(due - of_arms(squares), 0), of_arms(available)]
        weight = 1 / (n_available * (played * (1 + _SLACK) + _LEAST_KNOWN))  # of an even split
        log_ratios = np.array([_total(counts, np.log1p(x * (weight - 1))) for x in _MIXINGS])
        comparison = None if logged is None else _Comparison.of(played, logged, 1 / n_available, action, counts, n_arms)
        return cls(counts.sum(), np.array(overall), np.array(by_arm), log_ratios, comparison)

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.n_rows + other.n_rows,
            self.overall + other.overall,
            self.by_arm + other.by_arm,
            self.log_ratios + other.log_ratios,
            self.comparison and other.comparison and self.comparison + other.comparison,
        )

    def renumbered(self, places: Sequence[int], n_arms: int) -> Self:
        """With its arms at those `places` among more of them."""
        comparison = self.comparison and dataclasses.replace(
            self.comparison, gaps=_placed(self.comparison.gaps, places, n_arms)
        )
        return dataclasses.replace(self, by_arm=_placed(self.by_arm, places, n_arms), comparison=comparison)

    def _tests(self, labels: Sequence[Any]) -> Iterator[tuple[float, str, int | None]]:
        """Each one's p-value, its finding, and the index of its causes."""
        (sharp, rare), by_arm = (_bennett(x[0] - x[1], x[2]) for x in (self.overall, self.by_arm))
        seen, due = self.overall[:2, 0] / self.n_rows
        finding = (
            f"The log explores {'more' if seen < due else 'less'} than this policy: played actions have "
            f"a mean propensity of {seen:.3f}, where {due:.3f} is due."
        )
        yield sharp, finding, int(seen >= due)
        # A mean of likelihood ratios has mean 1, so by Markov's inequality it passes 1 / p with a chance below p.
        log_ratio = np.logaddexp.reduce(self.log_ratios) - np.log(len(_MIXINGS))
        finding = "The log plays unlikely arms more often than this policy would, so their weights are too large."
        yield np.exp(-max(log_ratio, 0)), finding, 0
        seen, due = self.overall[:2, 1]
        yield rare, f"Nearly impossible actions were played {seen:,.0f} times, where {due:.2g} are due.", 0
        seen, due = self.by_arm[:2, (arm := int(by_arm.argmin()))]
        finding = f"Arm {labels[arm]!r} was played {seen:,.0f} times, where {due:,.0f} are due."
        yield by_arm[arm] * len(by_arm), finding, None

    def verdict(self, labels: Sequence[str] | None = None, causes: tuple[str, str] = (SPREAD, SPREAD)) -> Agreement:
        """`causes` are what to ask of a log that explores more than the policy, and of one that explores less."""
        names = range(self.by_arm.shape[1]) if labels is None else labels
        tests = list(self._tests(names))
        found = [(text, cause) for p_value, text, cause in tests if p_value * len(tests) < LEVEL]
        found += self.comparison.findings(self.n_rows, self.by_arm[3], names) if self.comparison else []
        asked = next((i for i, (_, cause) in enumerate(found) if cause is not None), None)
        findings = [f"{text} {causes[cause or 0]}" if i == asked else text for i, (text, cause) in enumerate(found)]
        return Agreement(not findings, float(min(min(x[0] for x in tests) * len(tests), 1)), findings)


def check_actions(propensities: Any, action: Any, *, logged: Any = None) -> Agreement:
    """Whether `action` [N] agrees with `propensities` ([N, K] or [K]), and those with the `logged` ones [N].

    >>> check_actions([0.5, 0.5], [0] * 900 + [1] * 100).agrees
    False
    """
    _, (p,) = floats(propensities=propensities)
    n_rows = len(np.atleast_1d(action))
    if not n_rows or p.ndim not in (1, 2) or p.shape[:-1] not in ((), (n_rows,)):
        raise ValueError(f"propensities {p.shape} must be [K] or [N, K] for N = {n_rows} actions, and N at least 1")
    require("propensities", p >= 0, p, "a probability cannot be negative")
    require("propensities", np.abs(p.sum(-1) - 1) < 1e-2, None, "does not add up to 1")
    if logged is not None:
        _, (logged, _) = rows(logged=logged, action=action)
    n_arms = p.shape[-1]
    p, action = np.broadcast_to(p, (n_rows, n_arms)), actions(action, n_rows, n_arms)
    return ActionTally.of(p, action, logged, n_arms=n_arms).verdict()
