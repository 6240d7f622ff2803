"""The standard normal distribution, with relative accuracy in the tails.

JAX's own `log_ndtr` and `ndtri` lose their gradients far out, and are slower. The polynomials
here are fitted to SciPy's functions on first use, so there are no tables to trust.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from tsprop_jax._kernels.special.floats import by_precision, polynomial

LOG_SQRT_2PI = math.log(2 * math.pi) / 2
_MILLS_PIVOT = 4.0  # the z that maps to the middle of the fitted interval; 4 needs the fewest terms
_BULK_FITTED = 6.5  # covers the reach of every float32 grid
_LEAST_P, _CENTRAL_PIVOT = 1e-12, 2.5  # of the float32 quantile, and where its polynomial is centred
_BULK_CLIPPED = 8.0  # a tail of 6e-16: as good as 0 in float32


@functools.cache
def _mills_fit(degree: int) -> list[float]:
    from scipy import special

    def scaled(u: Any) -> Any:
        z = _MILLS_PIVOT * (1 + u) / (1 - u)
        return (z + _MILLS_PIVOT) * special.erfcx(z / math.sqrt(2)) * math.sqrt(math.pi / 2)

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, degree)).tolist()


@functools.cache
def _bulk_fits() -> tuple[list[Any], list[Any]]:
    from scipy import special

    z = _BULK_FITTED * (1 - np.cos(np.linspace(0, np.pi, 400))) / 2
    tail = special.ndtr(-z)
    weight = np.maximum(tail, 1e-3) ** 0.35  # favours the centre, where relative error is absolute error
    root, hazard = (2 * tail) ** (-1 / 16), np.exp(-z * z / 2 - LOG_SQRT_2PI) / tail
    fits = (Polynomial.fit(z, y, degree, w=weight / y).convert().coef for y, degree in ((root, 10), (hazard, 9)))
    return next(fits).tolist(), next(fits).tolist()


@functools.cache
def _quantile_fit() -> list[Any]:
    from scipy import special

    def shortfall(w: np.ndarray) -> np.ndarray:
        return w**-2 + special.ndtri_exp(-(w**-4) / 2)

    # p from 1/2 down to exp(-5e7), as a function of w = (-2 log p) ** (-1/4).
    fit = Chebyshev.interpolate(shortfall, 15, domain=[0.01, math.log(4) ** -0.25])
    return fit.convert(kind=Polynomial, domain=[0, 1]).coef.tolist()


@functools.cache
def _central_fit() -> list[Any]:
    """The quantile over 2 p - 1, as a function of sqrt(1 - log(p (1 - p))), after Giles (2010)."""
    from scipy import special

    z = -special.ndtri(_LEAST_P) * np.linspace(1e-3, 1, 500)
    p = special.ndtr(-z)
    root = np.sqrt(1 - np.log(p * (1 - p))) - _CENTRAL_PIVOT
    return Polynomial.fit(root, z / (1 - 2 * p), 11, w=p**0.3).convert().coef.tolist()


def clip(z: Array) -> Array:
    """Keeps z squared, summed over arms, from overflowing."""
    limit = by_precision(z, 1e15, 1e150)
    return jnp.clip(z, -limit, limit)


def log_pdf(z: Array) -> Array:
    return -z * z / 2 - LOG_SQRT_2PI


def mills(z: Array) -> Array:
    """Mills' ratio: the mass beyond |z| over the density at z."""
    t = 1 / (jnp.abs(z) + _MILLS_PIVOT)
    return polynomial(_mills_fit(by_precision(z, 9, 20)), 1 - 2 * _MILLS_PIVOT * t) * t


def bulk(z: Array) -> tuple[Array, Array]:
    """The density, and the mass beyond |z|. In float32 neither needs an exponential, and both stop falling at 8."""
    if by_precision(z, False, True):
        pdf = jnp.exp(log_pdf(clip(z)))
        return pdf, pdf * mills(z)
    root, hazard = _bulk_fits()
    distance = jnp.minimum(jnp.abs(z), _BULK_CLIPPED)
    tail = 0.5 / polynomial(root, distance) ** 16
    return tail * polynomial(hazard, distance), tail


@jax.custom_jvp
def cdf(z: Array) -> Array:
    """To absolute accuracy, as `bulk` is."""
    tail = bulk(z)[1]
    return jnp.where(z < 0, tail, 1 - tail)


@cdf.defjvp
def _cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    return cdf(*primals), jnp.exp(log_pdf(clip(*primals))) * tangents[0]


@jax.custom_jvp
def quantile(p: Array) -> Array:
    """Stops falling at p = 1e-12 in float32, and at 1e-30 in float64."""
    nearer = jnp.maximum(jnp.minimum(p, 1 - p), by_precision(p, _LEAST_P, 1e-30))
    if by_precision(p, False, True):
        return jnp.where(p < 0.5, 1, -1) * lower_quantile(jnp.log(nearer))
    return (2 * p - 1) * polynomial(_central_fit(), jnp.sqrt(1 - jnp.log(nearer * (1 - nearer))) - _CENTRAL_PIVOT)


@quantile.defjvp
def _quantile_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    z = quantile(*primals)
    return z, jnp.exp(-log_pdf(z)) * tangents[0]


@jax.custom_jvp
def log_cdf(z: Array) -> Array:
    z = clip(z)
    ratio, log_density = mills(z), log_pdf(z)
    return jnp.log(jnp.where(z < 0, ratio, 1 - ratio * jnp.exp(log_density))) + jnp.where(z < 0, log_density, 0)


def reverse_hazard(z: Array) -> Array:
    """The density over the CDF."""
    z = clip(z)
    ratio, pdf = mills(z), jnp.exp(log_pdf(z))
    return jnp.where(z < 0, 1, pdf) / jnp.where(z < 0, ratio, 1 - ratio * pdf)


@log_cdf.defjvp
def _log_cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    return log_cdf(*primals), reverse_hazard(*primals) * tangents[0]


@jax.custom_jvp
def lower_quantile(log_p: Array) -> Array:
    """The z with log_cdf(z) = log_p, for p up to 1/2."""
    radius = jnp.sqrt(-2 * log_p)
    z = polynomial(_quantile_fit(), 2 * jnp.sqrt(1 / radius) - 1) - radius  # XLA's rsqrt is scalar code
    if by_precision(z, False, True):  # one Newton step squares the fit's error
        ratio = mills(z)
        z = z - (log_pdf(z) + jnp.log(ratio) - log_p) * ratio
    return z


@lower_quantile.defjvp
def _lower_quantile_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    z = lower_quantile(*primals)
    return z, mills(z) * tangents[0]
