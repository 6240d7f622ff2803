"""A contextual bandit whose truth is known, for the demo, the notebooks and the benchmarks."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from tsprop_jax.models._regression import sigmoid


class Played(NamedTuple):
    action: np.ndarray
    reward: np.ndarray
    propensity: np.ndarray


def choose(rng: np.random.Generator, p: np.ndarray) -> np.ndarray:
    """One action for each row of probabilities."""
    return np.minimum((p.cumsum(1) < rng.random((len(p), 1))).sum(1), p.shape[1] - 1)


@dataclasses.dataclass(frozen=True)
class World:
    """Contexts are standard normal, and an arm's chance of a reward is logistic in them."""

    weights: np.ndarray  # [K, D]
    intercept: np.ndarray  # [K]

    @classmethod
    def random(cls, rng: np.random.Generator, n_arms: int, n_features: int) -> Self:
        return cls(rng.normal(size=(n_arms, n_features)) / np.sqrt(n_features), rng.normal(-0.5, 0.5, n_arms))

    def contexts(self, rng: np.random.Generator, n_rows: int) -> np.ndarray:
        return rng.normal(size=(n_rows, self.weights.shape[1]))

    def mean_rewards(self, contexts: np.ndarray) -> np.ndarray:
        return sigmoid(contexts @ self.weights.T + self.intercept)

    def rewards(self, rng: np.random.Generator, contexts: np.ndarray, action: np.ndarray) -> np.ndarray:
        return (rng.random(len(action)) < self.mean_rewards(contexts)[np.arange(len(action)), action]).astype(np.int64)

    def play(self, rng: np.random.Generator, contexts: np.ndarray, p: np.ndarray) -> Played:
        action = choose(rng, p)
        return Played(action, self.rewards(rng, contexts, action), p[np.arange(len(p)), action])


def with_intercept(contexts: np.ndarray) -> np.ndarray:
    return np.hstack([contexts, np.ones((len(contexts), 1))])


def thompson_draws(rng: np.random.Generator, loc: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The actions of a normal Thompson sampler, by NumPy alone, so that they can vouch for our propensities."""
    return rng.normal(loc, scale).argmax(1)
