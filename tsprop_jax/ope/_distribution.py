"""The distribution of the reward under the target policy (Chandak and others, 2021), self-normalised."""

import dataclasses
from typing import Any, Self

import numpy as np

from tsprop_jax.ope._estimators import weighted_rows
from tsprop_jax.ope._formulas import Estimate, with_interval, z_score


@dataclasses.dataclass(frozen=True)
class RewardDistribution:
    """The distinct rewards in order, with the sum of the weights on each and the sum of their squares."""

    rewards: np.ndarray
    weight: np.ndarray
    weight_squared: np.ndarray

    @classmethod
    def _tallied(cls, reward: np.ndarray, weight: np.ndarray, weight_squared: np.ndarray) -> Self:
        rewards, index = np.unique(reward, return_inverse=True)
        return cls(rewards, np.bincount(index, weight), np.bincount(index, weight_squared))

    def __add__(self, other: Self) -> Self:
        return self._tallied(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def cdf(self, reward: float, *, confidence: float = 0.95) -> Estimate:
        """The chance of a reward of at most `reward`."""
        within, total = self.rewards <= reward, self.weight.sum()
        share = self.weight[within].sum() / total
        stderr = np.sqrt(self.weight_squared @ (within - share) ** 2) / total
        estimate = with_interval(share, stderr, total**2 / self.weight_squared.sum(), confidence)
        return estimate._replace(lower=max(estimate.lower, 0.0), upper=min(estimate.upper, 1.0))

    def quantile(self, level: float, *, confidence: float = 0.95) -> Estimate:
        """The least reward whose CDF reaches `level`. The interval inverts the CDF's (Woodruff's method)."""
        if not 0 <= level <= 1:
            raise ValueError(f"level is {level}, but must be from 0 to 1")
        rewards, reached = self.rewards[self.weight > 0], self.weight[self.weight > 0].cumsum()

        def at(share: float) -> Any:
            return rewards[min(np.searchsorted(reached, share * reached[-1] * (1 - 1e-12)), len(rewards) - 1)]

        there, z = self.cdf(at(level)), z_score(confidence)
        spread = np.sqrt(level * (1 - level) / there.ess) if there.stderr == 0 else there.stderr
        lower, upper = at(level - z * spread), at(level + z * spread)
        return Estimate(at(level), (upper - lower) / (2 * z), lower, upper, there.ess)


def reward_distribution(reward: Any, weight: Any) -> RewardDistribution:
    """The counterfactual distribution of the reward, for its `cdf` and `quantile`.

    >>> float(reward_distribution([1, 2, 3], [0.1, 0.1, 2.8]).quantile(0.5).value)
    3.0
    """
    _, (reward, weight) = weighted_rows(reward=reward, weight=weight)
    if not weight.any():
        raise ValueError("every weight is 0: the target never plays a logged action")
    return RewardDistribution._tallied(reward, weight, weight**2)
