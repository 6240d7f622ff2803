"""Models without features."""

import dataclasses
from typing import Any, Self

import numpy as np

from tsprop_jax._arrays import actions, floats, positive
from tsprop_jax._checks import require
from tsprop_jax._posteriors import Beta, Normal


def checked_rewards(reward: Any, *, binary: bool) -> np.ndarray:
    _, (reward,) = floats(reward=reward)
    if reward.ndim != 1:
        raise ValueError(f"reward must hold one number per row, not {reward.shape}")
    if binary:
        require("reward", (reward >= 0) & (reward <= 1), reward, "this model needs rewards from 0 to 1")
    return reward


@dataclasses.dataclass(frozen=True)
class BetaBernoulli:
    """Each arm has its own chance of a reward of 1.

    >>> BetaBernoulli.prior(2).update([0, 0, 1], [1, 1, 0]).alpha.tolist()
    [3.0, 1.0]
    """

    alpha: np.ndarray
    beta: np.ndarray

    @classmethod
    def prior(cls, n_arms: int, *, alpha: Any = 1.0, beta: Any = 1.0) -> Self:
        positive(n_arms=n_arms, alpha=alpha, beta=beta)
        return cls(np.full(n_arms, alpha, float), np.full(n_arms, beta, float))

    def update(self, action: Any, reward: Any) -> Self:
        reward, n_arms = checked_rewards(reward, binary=True), len(self.alpha)
        action = actions(action, len(reward), n_arms)
        return type(self)(
            self.alpha + np.bincount(action, reward, n_arms), self.beta + np.bincount(action, 1 - reward, n_arms)
        )

    def posterior(self, *, exploration: float = 1.0) -> Beta:
        """`exploration` divides both counts by its square, which keeps each arm's mean."""
        positive(exploration=exploration)
        return Beta(self.alpha / exploration**2, self.beta / exploration**2)


@dataclasses.dataclass(frozen=True)
class NormalArms:
    """Each arm has its own mean reward, seen through normal noise of known variance."""

    mean: np.ndarray
    precision: np.ndarray
    noise_variance: float

    @classmethod
    def prior(cls, n_arms: int, *, mean: Any = 0.0, variance: Any = 1.0, noise_variance: float = 1.0) -> Self:
        positive(n_arms=n_arms, variance=variance, noise_variance=noise_variance)
        return cls(np.full(n_arms, floats(mean=mean)[1][0]), 1 / np.full(n_arms, variance, float), noise_variance)

    def update(self, action: Any, reward: Any) -> Self:
        reward, n_arms = checked_rewards(reward, binary=False), len(self.mean)
        action = actions(action, len(reward), n_arms)
        precision = self.precision + np.bincount(action, minlength=n_arms) / self.noise_variance
        surprise = np.bincount(action, reward - self.mean[action], n_arms) / self.noise_variance
        return type(self)(self.mean + surprise / precision, precision, self.noise_variance)

    def posterior(self, *, exploration: float = 1.0) -> Normal:
        positive(exploration=exploration)
        return Normal(self.mean, exploration / np.sqrt(self.precision))
