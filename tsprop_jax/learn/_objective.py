"""What training maximises: off-policy estimates as pure, differentiable functions of a posterior."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tsprop_jax._posteriors import Posterior
from tsprop_jax._propensity.api import log_propensity, log_weight_numerator, propensities, rough_slate
from tsprop_jax._runtime.settings import plainly

ESTIMATORS = ("ips", "snips", "beta_ips", "doubly_robust")
LOG_NEVER = -1e4  # stands in for log 0, so that an impossible action has weight 0 and gradient 0
_BASELINE_RIDGE = 1e-3  # a variance of weights below which the baseline falls back on the mean reward


class Log(NamedTuple):
    """Logged rows. Every array has the rows first."""

    features: Any  # any pytree, or None; passed to the policy
    action: Any
    reward: Any
    log_propensity: Any  # under the logging policy
    position: Any = None
    mask: Any = None
    predicted: Any = None  # [N, K]: a reward model's predictions, for "doubly_robust"
    log_start: Any = None  # log propensity under the starting policy, for the divergence penalty


def exploration(posterior: Posterior, *, mask: Any = None) -> Array:
    """How often the policy plays other than its most likely arm, averaged over rows: 0 is greedy."""
    return Objective()._exploration(posterior, mask)


@dataclasses.dataclass(frozen=True)
class Objective:
    """An estimate of a policy's value, less penalties. Call it with a posterior and the rows; maximise it.

    Attributes:
        estimator: "ips", "snips", "beta_ips" or "doubly_robust".
        max_weight: cuts importance weights.
        variance_penalty: subtracts this many standard errors.
        divergence_penalty: subtracts this multiple of KL(policy || start), estimated from `Log.log_start`.
        rtol: a relative error that is good enough for correlated arms, such as 0.03. It makes them far faster.

    >>> import tsprop_jax as tp
    >>> log = Log(None, jnp.array([0, 1]), jnp.array([1.0, 0.0]), jnp.log(jnp.array([0.5, 0.5])))
    >>> round(float(Objective("ips")(tp.Normal([1.0, 0.0], 1.0), log)), 3)
    0.76
    """

    estimator: str = "beta_ips"
    max_weight: float | None = dataclasses.field(default=None, kw_only=True)
    variance_penalty: float = dataclasses.field(default=0.0, kw_only=True)
    divergence_penalty: float = dataclasses.field(default=0.0, kw_only=True)
    rtol: float | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.estimator not in ESTIMATORS:
            raise ValueError(f"estimator must be one of {', '.join(ESTIMATORS)}, not {self.estimator!r}")
        if (
            not (self.max_weight is None or self.max_weight > 0)
            or not min(self.variance_penalty, self.divergence_penalty) >= 0
        ):
            raise ValueError("max_weight must be positive, and the penalties cannot be negative")

    def _log_propensity(self, posterior: Posterior, log: Log) -> Array:
        function = log_propensity if self.rtol is None else log_weight_numerator
        return function(posterior, log.action, position=log.position, mask=log.mask, rtol=self.rtol)

    def _exploration(self, posterior: Posterior, mask: Any) -> Array:
        return 1 - rough_slate(posterior, 1, mask, self.rtol)[..., 0].max(-1).mean()

    @plainly
    def moments(self, posterior: Posterior, log: Log) -> Array:
        """The means that the objective is a function of. Those of equal batches average to the whole log's."""
        p = propensities(posterior, mask=log.mask) if self.estimator == "doubly_robust" else None
        return self._moments(self._log_propensity(posterior, log), p, log)

    def _moments(self, log_p: Array, p: Array | None, log: Log) -> Array:
        """From the played arm's log propensity and, for "doubly_robust", every arm's propensity."""
        log_p = jnp.maximum(log_p, LOG_NEVER)
        reward, log_weight = jnp.asarray(log.reward, log_p.dtype), log_p - log.log_propensity
        weight = jnp.exp(log_weight if self.max_weight is None else jnp.minimum(log_weight, jnp.log(self.max_weight)))
        gain, divergence = weight * reward, jnp.zeros_like(weight)
        if self.estimator == "doubly_robust":
            if log.predicted is None or log.position is not None:
                raise ValueError("doubly_robust needs Log.predicted, and does not take positions")
            own = jnp.take_along_axis(jnp.asarray(log.predicted), jnp.asarray(log.action)[:, None], 1)[:, 0]
            gain = (p * log.predicted).sum(-1) + weight * (reward - own)
        if self.divergence_penalty:
            if log.log_start is None:
                raise ValueError("divergence_penalty needs Log.log_start")
            log_start = jnp.maximum(log.log_start, LOG_NEVER)
            # p log(p / q) - p + q is never negative, and sums over the arms to the divergence.
            divergence = jnp.exp(log_weight) * (log_p - log_start - 1) + jnp.exp(log_start - log.log_propensity)
        return jnp.stack([weight, gain, weight**2, weight * gain, gain**2, reward, divergence]).mean(-1)

    def _from_moments(self, moments: Array, n_rows: int) -> Array:
        weight, gain, weight_squared, product, gain_squared, reward, divergence = moments
        weight_variance, covariance = weight_squared - weight**2, product - weight * gain
        value, baseline, normaliser = gain, jnp.zeros_like(gain), jnp.ones_like(gain)
        if self.estimator == "snips":
            normaliser = jnp.maximum(weight, jnp.finfo(weight.dtype).tiny ** 0.4)
            value = baseline = gain / normaliser
        elif self.estimator == "beta_ips":
            # Centred moments, not ope's mean(w² - w), which can cross 0 while the policy is near the logging one.
            baseline = (covariance + _BASELINE_RIDGE * reward) / (weight_variance + _BASELINE_RIDGE)
            value = gain + baseline * (1 - weight)
        if self.variance_penalty:
            variance = gain_squared - gain**2 - 2 * baseline * covariance + baseline**2 * weight_variance
            value -= self.variance_penalty * jnp.sqrt(jnp.maximum(variance, 1e-20) / n_rows) / normaliser
        return value - self.divergence_penalty * divergence

    def _at(self, moments: Array, overall: Array, n_rows: int) -> Array:
        return self._from_moments(lax.stop_gradient(overall - moments) + moments, n_rows)

    @plainly
    def __call__(
        self, posterior: Posterior, log: Log, *, overall: Array | None = None, n_rows: int | None = None
    ) -> Array:
        """The objective on `log`.

        A ratio's gradient on a minibatch is biased. To remove that, pass the whole log's `moments` (or a
        running mean of recent batches') as `overall`, and its length as `n_rows`: minibatch gradients
        then average to the whole log's.
        """
        moments, n_rows = self.moments(posterior, log), n_rows or len(log.reward)
        return self._from_moments(moments, n_rows) if overall is None else self._at(moments, overall, n_rows)
