"""Normal boxes in one and two dimensions, to rounding, at any correlation and however far out.

Write Y = rho X + s E. Of X and E, integrate numerically over the one that moves the other's limits
slowly: the integrand is then log-concave and smooth but for two kinks, whatever rho is.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp
from numpy.polynomial import legendre

from tsprop_jax._kernels.correlated.boxes import Box, standardised
from tsprop_jax._kernels.special import gaussian, truncated
from tsprop_jax._kernels.special.floats import by_precision, log_zero, minus_product

_PROBES, _ZOOMS = 24, 6  # each zoom can narrow the window 12 times
_STRONG = 0.7  # about 1 / sqrt(2): above this correlation, E moves X's limits more slowly than X moves E's
_MOST_ROUNDING = 2.4e-7  # of 1 - rho ** 2, from two roundings of float32. More than this is taken as meant


def _unexplained(covariance: Array) -> Array:
    """1 - rho ** 2, from a determinant that keeps its digits when rho is near 1."""
    unit = lax.stop_gradient(jnp.ldexp(jnp.ones_like(covariance[0, 0]), -jnp.frexp(jnp.abs(covariance[0, 1]))[1]))
    unit = jnp.where(covariance[0, 1] == 0, lax.stop_gradient(lax.rsqrt(covariance[0, 0] * covariance[1, 1])), unit)
    (a, b), (_, c) = covariance * unit
    product = lax.stop_gradient(a * c)
    return (minus_product(product, b, b) - minus_product(product, a, c)) / (a * c)


def log_probability(box: Box) -> tuple[Array, Array]:
    """Also gives 1 - rho ** 2, which says how near to singular the correlations are."""
    lower, upper, correlation = standardised(box)
    if len(lower) == 1:
        return truncated.log_mass(lower[0], upper[0]), jnp.ones_like(lower[0])
    flip = correlation[0, 1] < 0
    rho = jnp.where(flip, -correlation[0, 1], correlation[0, 1])
    (x_low, y_low), (x_high, y_high) = lower, upper
    y_low, y_high = jnp.where(flip, -y_high, y_low), jnp.where(flip, -y_low, y_high)
    strong = rho > _STRONG
    unexplained = jnp.where(strong, _unexplained(jnp.where(strong, box.covariance, 1)), 1 - rho * rho)
    singular = unexplained <= jnp.minimum(2 * box.grain, _MOST_ROUNDING)
    s = jnp.sqrt(jnp.where(singular, by_precision(rho, 1e-16, 1e-34), unexplained))

    # The outer variable t runs from `first` to `last`; the inner has fixed limits and ones that slide with t.
    far = by_precision(rho, 1e15, 1e150)
    first, last = (gaussian.clip(jnp.where(strong, (y - rho * other) / s, x))
                   for x, y, other in ((x_low, y_low, x_high), (x_high, y_high, x_low)))  # fmt: skip
    divisor = jnp.where(strong, rho, s)
    slide = jnp.where(strong, s, rho) / divisor
    fixed = jnp.where(strong, x_low, -2 * far), jnp.where(strong, x_high, 2 * far)
    sliding = y_low / divisor, y_high / divisor

    def inner(t: Array) -> tuple[Array, Array]:
        return jnp.maximum(fixed[0], sliding[0] - slide * t), jnp.minimum(fixed[1], sliding[1] - slide * t)

    def log_integrand(t: Array) -> Array:
        return gaussian.log_pdf(t) + truncated.log_mass(*inner(t))

    def zoom(_: Array, window: tuple[Array, Array]) -> tuple[Array, Array]:
        spacing = (window[1] - window[0]) / _PROBES
        t = window[0] + (jnp.arange(_PROBES, dtype=rho.dtype)[:, None] + 0.5) * spacing
        height = log_integrand(t)
        matters = height >= height.max(0) - by_precision(t, 20, 38)
        ends = jnp.where(matters, t, jnp.inf).min(0) - spacing, jnp.where(matters, t, -jnp.inf).max(0) + spacing
        return lax.stop_gradient((jnp.maximum(ends[0], window[0]), jnp.minimum(ends[1], window[1])))

    nearest = jnp.clip(0, first, last)
    reach = jnp.abs(jnp.clip(0, *inner(nearest))) + 10
    window = lax.stop_gradient((jnp.maximum(first, nearest - reach), jnp.minimum(last, nearest + reach)))
    left, right = lax.fori_loop(0, _ZOOMS, zoom, window)
    left, right = jnp.where(left <= first, first, left), jnp.where(right >= last, last, right)
    kinks = [jnp.where(strong, (moving - still) / slide, far) for moving, still in zip(sliding, fixed, strict=True)]
    cuts = lax.stop_gradient(jnp.stack([jnp.minimum(*kinks), jnp.maximum(*kinks)]))
    edges = jnp.concatenate(
        [left[None], jnp.where(cuts <= left, left, jnp.where(cuts >= right, right, cuts)), right[None]]
    )
    nodes, weights = (jnp.asarray(x, rho.dtype)[:, None, None] for x in legendre.leggauss(by_precision(rho, 24, 48)))
    half = jnp.diff(edges, axis=0) / 2
    log_terms = log_integrand(edges[:-1] + half * (1 + nodes)) + jnp.log(jnp.where(half > 0, half, 1) * weights)
    log_p = logsumexp(jnp.where(half > 0, log_terms, log_zero(rho)), (0, 1))
    log_p = jnp.where((half > 0).any(0), log_p, log_integrand(left))  # so far out that floats cannot span the window
    return jnp.where(singular & ((y_low >= x_high) | (x_low >= y_high)), log_zero(rho), log_p), unexplained
