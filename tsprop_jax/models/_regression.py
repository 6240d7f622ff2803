"""Bayesian linear and logistic regression, with weights per arm or shared between arms."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from tsprop_jax._arrays import actions, floats, positive
from tsprop_jax._posteriors import LowRankNormal, Normal
from tsprop_jax.models._arms import checked_rewards
from tsprop_jax.models._weights import factored_posterior, with_shared_factor

_NEWTON_STEPS = 100


def sigmoid(logit: np.ndarray) -> np.ndarray:
    """SciPy has it, but would add a quarter of a second to every start of the command."""
    return np.exp(-np.logaddexp(0, -logit))


def inverse_root(precision: np.ndarray) -> np.ndarray:
    """F with F @ F.T the inverse of `precision`, even when collinear features leave it singular to rounding."""
    scale = np.diagonal(precision, axis1=-2, axis2=-1)[..., None] ** -0.5
    values, vectors = np.linalg.eigh(precision * scale * scale.mT)
    return scale * vectors / np.sqrt(np.maximum(values, 1e-14))[..., None, :]


def rows_by_arm(action: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    small = len(action) and 0 <= action.min() and action.max() < 2**15  # NumPy sorts short integers far faster
    order = np.argsort(action.astype(np.int16) if small else action, kind="stable")
    starts = np.flatnonzero(np.r_[True, np.diff(action[order]) != 0][: len(order)])
    return zip(action[order[starts]].tolist(), np.split(order, starts[1:]), strict=False)


@dataclasses.dataclass(frozen=True)
class _Regression:
    mean: np.ndarray  # [K, D], or [D] if shared
    precision: np.ndarray  # with one more axis of D, or of the same shape if diagonal

    def _learn(
        self, mean: np.ndarray, precision: np.ndarray, x: np.ndarray, y: np.ndarray, count: Any = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """The new mean and precision. A row stands for `count` rows with the same `x`, whose mean reward is `y`."""
        raise NotImplementedError

    def _updated(self, features: Any, action: Any, reward: np.ndarray, count: np.ndarray | None = None) -> Self:
        _, (features,) = floats(features=features)
        shared, n_rows, n_features = self.mean.ndim == 1, len(reward), self.mean.shape[-1]
        if features.ndim != 2 + shared or (len(features), features.shape[-1]) != (n_rows, n_features):
            raise ValueError(f"features {features.shape} must be [{n_rows}, {'K, ' * shared}{n_features}]")
        action = actions(action, n_rows, features.shape[1] if shared else len(self.mean))
        count = np.ones(n_rows) if count is None else count
        if shared:
            played = features[np.arange(n_rows), action]
            mean, precision = self._learn(self.mean, self.precision, played, reward, count)
        else:
            mean, precision = self.mean.copy(), self.precision.copy()
            for arm, rows in rows_by_arm(action):
                own = features[rows], reward[rows], count[rows]
                mean[arm], precision[arm] = self._learn(mean[arm], precision[arm], *own)
        return dataclasses.replace(self, mean=mean, precision=precision)

    @property
    def _factor(self) -> np.ndarray:
        return self.precision**-0.5 if self.precision.ndim == self.mean.ndim else inverse_root(self.precision)

    def posterior(self, features: Any, *, exploration: float = 1.0) -> Normal | LowRankNormal:
        """A `Normal` from features [..., D]; with shared weights, a `LowRankNormal` from features [..., K, D]."""
        positive(exploration=exploration)
        xp, (features,) = floats(features=features)
        if features.shape[-1:] != self.mean.shape[-1:]:
            raise ValueError(f"features {features.shape} must end in the model's {self.mean.shape[-1]} features")
        factor = exploration * self._factor
        if self.mean.ndim == 2:
            return factored_posterior(xp, features, self.mean, factor)
        if features.ndim < 2:
            raise ValueError(f"with shared weights, features {features.shape} must be [..., K, D]")
        return with_shared_factor(features, self.mean, factor)


def _prior(n_arms: int | None, n_features: int, variance: Any, *, diagonal: bool) -> tuple[np.ndarray, np.ndarray]:
    positive(n_arms=1 if n_arms is None else n_arms, n_features=n_features, variance=variance)
    precision = 1 / np.full((n_features,) if n_arms is None else (n_arms, n_features), variance, float)
    return np.zeros_like(precision), precision if diagonal else precision[..., None] * np.eye(n_features)


@dataclasses.dataclass(frozen=True)
class LinearRegression(_Regression):
    """reward = weights . features + normal noise. Add a constant feature for an intercept.

    >>> model = LinearRegression.prior(2, 1).update([[1.0]] * 3, [0, 0, 0], [2, 2, 2])
    >>> model.posterior([1.0]).loc.round(6).tolist()
    [1.5, 0.0]
    """

    noise_variance: float = 1.0

    @classmethod
    def prior(cls, n_arms: int | None, n_features: int, *, variance: Any = 1.0, noise_variance: float = 1.0) -> Self:
        """Weights are N(0, `variance`). With `n_arms=None` all arms share them."""
        positive(noise_variance=noise_variance)
        return cls(*_prior(n_arms, n_features, variance, diagonal=False), noise_variance)

    def update(self, features: Any, action: Any, reward: Any) -> Self:
        """`features` is [N, D], or [N, K, D] if weights are shared. The result does not depend on the batching."""
        return self._updated(features, action, checked_rewards(reward, binary=False))

    def _learn(
        self, mean: np.ndarray, precision: np.ndarray, x: np.ndarray, y: np.ndarray, count: Any = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        precision = precision + (x.T * count) @ x / self.noise_variance
        factor = inverse_root(precision)
        return mean + factor @ (factor.T @ (x.T @ (count * (y - x @ mean)))) / self.noise_variance, precision


@dataclasses.dataclass(frozen=True)
class LogisticRegression(_Regression):
    """P(reward = 1) = sigmoid(weights . features), by a Laplace approximation after each batch.

    The posterior is that of the logit, which orders the arms as the probability does.
    """

    @classmethod
    def prior(cls, n_arms: int | None, n_features: int, *, variance: Any = 1.0, diagonal: bool = False) -> Self:
        """`diagonal` keeps variances alone: Algorithm 3 of Chapelle and Li (2011). `n_arms=None` shares the weights."""
        return cls(*_prior(n_arms, n_features, variance, diagonal=diagonal))

    def update(self, features: Any, action: Any, reward: Any) -> Self:
        """`features` is [N, D], or [N, K, D] if weights are shared. Larger batches are approximated better."""
        return self._updated(features, action, checked_rewards(reward, binary=True))

    def _learn(
        self, mean: np.ndarray, precision: np.ndarray, x: np.ndarray, y: np.ndarray, count: Any = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        prior = np.diag(precision) if precision.ndim == 1 else precision

        def loss(weights: np.ndarray) -> float:
            logit = x @ weights
            misfit = (count * (np.logaddexp(0, logit) - y * logit)).sum()
            return misfit + (weights - mean) @ prior @ (weights - mean) / 2

        weights = mean
        for _ in range(_NEWTON_STEPS):
            p = sigmoid(x @ weights)
            curvature = prior + (x.T * (count * p * (1 - p))) @ x
            factor = inverse_root(curvature)
            whitened = factor.T @ (x.T @ (count * (p - y)) + prior @ (weights - mean))
            step, now, length = factor @ whitened, loss(weights), 1.0
            if whitened @ whitened < 1e-13 * max(now, 1):
                return weights - step, np.diag(curvature) if precision.ndim == 1 else curvature
            while loss(weights - length * step) > now + 1e-14 * abs(now) and length > 1e-12:  # separable data overshoot
                length /= 2
            weights = weights - length * step
        raise ValueError("logistic regression did not converge; standardise the features or lower the prior variance")
