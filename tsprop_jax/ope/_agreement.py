"""Tests whether logged actions could have come from the propensities said to have produced them."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from tsprop_jax._arrays import actions, floats, rows
from tsprop_jax._checks import require

LEVEL = 1e-3  # a right policy is called wrong less often than this
SPREAD = "Is a variance being passed as a scale, or the reverse?"
_RARE = 1e-3  # of a uniform share
_MISMATCHED_SHARE = 0.05


class Agreement(NamedTuple):
    agrees: bool
    p_value: float  # an upper bound, so a right policy's is not uniform but larger
    findings: list[str]


def _bennett(excess: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A two-sided tail bound for sums of terms within 1 of their means. It holds for tiny counts too."""
    excess, variance = np.abs(excess), variance + 1e-3  # the propensities have errors of their own
    return 2 * np.exp(excess - (variance + excess) * np.log1p(excess / variance))


@dataclasses.dataclass(frozen=True)
class ActionTally:
    """Observed sums, with their means and variances if the propensities are right. Tallies add up."""

    n_rows: int
    overall: np.ndarray  # [3, 2]: of the played arm's propensity, and of how often a rare arm was played
    by_arm: np.ndarray  # [3, K]: of each arm's plays
    n_mismatched: int  # rows whose logged propensity is far from ours

    @classmethod
    def of(cls, p: np.ndarray, action: np.ndarray, logged: np.ndarray | None) -> Self:
        played, rare = p[np.arange(len(p)), action], _RARE / max(p.shape[1], 1)
        sharpness, on_rare = (p**2).sum(1), p.sum(1, where=p < rare)
        overall = [
            [played.sum(), (played < rare).sum()],
            [sharpness.sum(), on_rare.sum()],
            [np.maximum((p**3).sum(1) - sharpness**2, 0).sum(), on_rare.sum()],
        ]
        by_arm = [np.bincount(action, minlength=p.shape[1]), p.sum(0), np.maximum(p * (1 - p), 0).sum(0)]
        # Room for propensities that were rounded, or simulated with 10,000 draws.
        mismatched = 0 if logged is None else (np.abs(logged - played) > 0.05 * played + 0.03 * np.sqrt(played)).sum()
        return cls(len(p), np.array(overall), np.array(by_arm), int(mismatched))

    def __add__(self, other: Self) -> Self:
        width = max(self.by_arm.shape[1], other.by_arm.shape[1])
        ours, theirs = (np.pad(x.by_arm, ((0, 0), (0, width - x.by_arm.shape[1]))) for x in (self, other))
        return type(self)(
            self.n_rows + other.n_rows,
            self.overall + other.overall,
            ours + theirs,
            self.n_mismatched + other.n_mismatched,
        )

    def verdict(self, labels: Sequence[str] | None = None, causes: tuple[str, str] = (SPREAD, SPREAD)) -> Agreement:
        """`causes` are what to ask of a log that explores more than the policy, and of one that explores less."""
        (sharp, rare), by_arm = (3 * _bennett(x[0] - x[1], x[2]) for x in (self.overall, self.by_arm))
        worst, findings = int(by_arm.argmin()), []
        if sharp < LEVEL:
            seen, due = self.overall[:2, 0] / self.n_rows
            findings.append(
                f"The log explores {'more' if seen < due else 'less'} than this policy: played actions have "
                f"a mean propensity of {seen:.3f}, where {due:.3f} is due. {causes[int(seen >= due)]}"
            )
        if rare < LEVEL:
            findings.append(
                f"Nearly impossible actions were played {self.overall[0, 1]:,.0f} times, "
                f"where {self.overall[1, 1]:.2g} are due."
            )
        if (arm := by_arm[worst] * len(by_arm)) < LEVEL:
            name = worst if labels is None else labels[worst]
            findings.append(
                f"Arm {name!r} was played {self.by_arm[0, worst]:,.0f} times, "
                f"where {self.by_arm[1, worst]:,.0f} are due."
            )
        if self.n_mismatched > _MISMATCHED_SHARE * self.n_rows:
            findings.append(
                f"The logged propensity is far from this policy's in {self.n_mismatched / self.n_rows:.0%} of rows. "
                "Was a constant such as 1/K logged, or the propensity of another posterior?"
            )
        return Agreement(not findings, float(min(sharp, rare, arm, 1)), findings)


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
    return ActionTally.of(
        np.broadcast_to(p, (n_rows, p.shape[-1])), actions(action, n_rows, p.shape[-1]), logged
    ).verdict()
