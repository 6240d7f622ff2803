"""A standard normal cut to an interval: its mass, moments and quantiles, all in logs."""

import jax.numpy as jnp
from jax import Array

from tsprop_jax._kernels.special import gaussian
from tsprop_jax._kernels.special.floats import by_precision, log_zero


def _leaning_left(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Mirrors an interval whose middle is right of 0, so that both CDFs keep their digits."""
    lower, upper = gaussian.clip(lower), gaussian.clip(upper)
    mirrored = lower + upper > 0
    return jnp.where(mirrored, -upper, lower), jnp.where(mirrored, -lower, upper), mirrored


def _narrow(a: Array, b: Array) -> Array:
    """Where a difference of CDFs is worse than a series about the middle."""
    return (b - a) * (1 - a) < by_precision(a, 5e-2, 2e-3)


def _log_masses(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """The logs of Phi(a), Phi(b) and their difference."""
    log_a, log_b, narrow = gaussian.log_cdf(a), gaussian.log_cdf(b), _narrow(a, b)
    width, middle = jnp.where(narrow & (b > a), b - a, 1), jnp.where(narrow, (a + b) / 2, 0)
    share = 1 - jnp.exp(jnp.where(narrow, -1, jnp.minimum(log_a - log_b, -1e-4)))
    series = gaussian.log_pdf(middle) + width**2 * (middle**2 - 1) / 24
    log_mass = jnp.log(jnp.where(narrow, width, share)) + jnp.where(narrow, series, log_b)
    return log_a, log_b, jnp.where(b > a, log_mass, log_zero(a))


def log_mass(lower: Array, upper: Array) -> Array:
    return _log_masses(*_leaning_left(lower, upper)[:2])[2]


def moments(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The mean, and 1 less the variance."""
    a, b, mirrored = _leaning_left(lower, upper)
    ratio = jnp.exp(jnp.minimum(gaussian.log_cdf(a) - gaussian.log_cdf(b), -1e-4))
    at_a, at_b = gaussian.reverse_hazard(a) * ratio / (1 - ratio), gaussian.reverse_hazard(b) / (1 - ratio)
    mean = jnp.where(_narrow(a, b), (a + b) / 2, at_a - at_b)
    shrinkage = jnp.where(_narrow(a, b), 1, at_a * (mean - a) + at_b * (b - mean))
    return jnp.where(mirrored, -mean, mean), jnp.clip(shrinkage, 0, 1 - 1e-6)


def draw_between(lower: Array, upper: Array, u: Array) -> tuple[Array, Array]:
    """The `u` quantile, and the log mass of the interval."""
    a, b, mirrored = _leaning_left(lower, upper)
    u = jnp.where(mirrored, 1 - u, u)
    log_a, log_b, log_between = _log_masses(a, b)
    cdf_b, share = jnp.exp(log_b), u + (1 - u) * jnp.exp(jnp.minimum(log_a - log_b, 0))
    low_half = cdf_b * share < 0.5
    beyond = jnp.maximum(1 - cdf_b * share, (1 - u) * 1e-3)
    z = gaussian.lower_quantile(jnp.log(jnp.where(low_half, share, beyond)) + jnp.where(low_half, log_b, 0))
    return jnp.where(low_half ^ mirrored, z, -z), log_between
