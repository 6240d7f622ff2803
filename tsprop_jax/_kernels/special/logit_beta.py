"""The Beta distribution on the logit scale, measured from its mode in units of `width`.

The same few operations serve parameters from 0.01 to 1e10, and all of them can be differentiated
in alpha and beta. Near the middle the CDF is a Chebyshev series, made once per arm by integrating
the density. Outside it is the continued fraction of DiDonato and Morris (1992, Algorithm 708), which
there converges in a number of terms that does not grow with the parameters. The three pieces of mass
add up to the normaliser, so no log-gamma function is needed.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from tsprop_jax._kernels.independent.arms import Tail
from tsprop_jax._kernels.special.floats import by_precision, epsilon, polynomial

_HALF_WINDOW = 2.5  # in widths. Wider needs more Chebyshev terms; narrower, a longer continued fraction
_WIDTH_PADDING = 3.0  # added to each parameter: however flat an arm, its density turns within about one logit


class Shape(NamedTuple):
    alpha: Array
    beta: Array
    width: Array
    middle: Array  # of the window
    log_total: Array
    left_mass: Array  # P(z is left of the window)
    right_mass: Array  # P(z is in the window or right of it)
    series: Array  # Chebyshev coefficients, on a new first axis, of the mass from the window's left edge


def exp_and_excess(u: Array) -> tuple[Array, Array]:
    """exp(u), and exp(u) - 1 - u without cancellation."""
    near = by_precision(u, 1.0, 0.15)
    exp, small = jnp.exp(u), jnp.clip(u, -near, near)
    series = polynomial([1 / math.factorial(n + 2) for n in range(9)], small)
    return exp, jnp.where(jnp.abs(u) < near, small * small * series, exp - 1 - u)


def _log1p(x: Array) -> Array:
    """For x >= 0. XLA's own is not vectorised. This reads `x` through quotients alone, which XLA does not repeat."""
    near = by_precision(x, 0.5, 0.05)
    u, inverse = jnp.minimum(x, near) / (2 + x), 1 / (1 + x)
    return jnp.where(
        inverse > 1 / (1 + near), u * polynomial([2 / (2 * n + 1) for n in range(5)], u * u), -jnp.log(inverse)
    )


def _kernel(alpha: Array, beta: Array, d: Array) -> tuple[Array, Array, Array, Array]:
    """At `d` logits from the mode: log(density / its peak), that log's slope, the reward, and 1 - reward."""
    total = alpha + beta
    p, q = alpha / total, beta / total
    cap = by_precision(d, 60.0, 300.0)  # past this exponent the log density is a straight line
    (down, down_excess), (up, up_excess) = (exp_and_excess(jnp.minimum(u, cap)) for u in (-p * d, q * d))
    excess = q * down_excess + p * up_excess
    log_density = -total * (_log1p(excess) + jnp.maximum(jnp.maximum(-p * d, q * d) - cap, 0))
    scale = 1 / (1 + excess)
    gap = jnp.where(jnp.abs(d) < 1, down_excess - up_excess - d, down - up)
    return log_density, alpha * q * (gap / (1 + excess)), p * up * scale, q * down * scale


def _tail_ratio(a: Array, b: Array, x: Array, slope: Array) -> Array:
    """I_x(a, b) over the logit-scale density, for x well below the mean. `slope` is a - (a + b) x."""
    terms = by_precision(x, 9, 28)  # at the window's edge and the largest counts, errors of 1e-5 and 2e-10

    def level(i: Array, rest: Array) -> Array:
        m = jnp.asarray(terms - i, x.dtype)
        before, after = a + (2 * m - 1), a + (2 * m + 1)
        inverse = 1 / (before * after)  # one division serves both
        shared = m * ((b - m) * x) * (after * inverse)
        denominator = m + shared + (a + m) * (before * inverse) * (slope + 1 + m * (2 - x))
        return shared * ((a + (m - 1)) * (after * inverse)) * ((a + b + (m - 1)) * x) / (denominator + rest)

    # A loop, not unrolled: it compiles in a third of the time.
    return 1 / (a / (a + 1) * (slope + 1) + lax.fori_loop(0, terms, level, jnp.zeros_like(x)))


def _outside(alpha: Array, beta: Array, d: Array, below: Array) -> tuple[Array, Array]:
    log_density, slope, x, y = _kernel(alpha, beta, d)
    mirror: Any = functools.partial(jnp.where, below)
    return log_density, _tail_ratio(mirror(alpha, beta), mirror(beta, alpha), mirror(x, y), mirror(slope, -slope))


@functools.cache
def _integration_rule(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev points on the window, and the matrix from values there to the series of their integral."""
    points = chebyshev.chebpts1(n)
    to_series = np.linalg.inv(chebyshev.chebvander(points, n - 1))
    return _HALF_WINDOW * points, chebyshev.chebint(to_series, lbnd=-1, scl=_HALF_WINDOW)


def width_of(alpha: Array, beta: Array) -> Array:
    return jnp.sqrt(1 / (alpha + _WIDTH_PADDING) + 1 / (beta + _WIDTH_PADDING))


def shape(alpha: Array, beta: Array) -> Shape:
    width = width_of(alpha, beta)
    middle = (jnp.log1p(1 / alpha) - jnp.log1p(1 / beta)) / width
    points, matrix = (jnp.asarray(x, alpha.dtype) for x in _integration_rule(by_precision(alpha, 18, 32)))
    column = (-1,) + (1,) * alpha.ndim

    def add_point(i: Array, series: Array) -> Array:  # XLA makes scalar code of this as one matrix product
        return series + matrix[:, i].reshape(column) * jnp.exp(_kernel(alpha, beta, (middle + points[i]) * width)[0])

    series = lax.fori_loop(0, len(points), add_point, jnp.zeros((len(matrix), *alpha.shape), alpha.dtype))
    side = jnp.array([-_HALF_WINDOW, _HALF_WINDOW], alpha.dtype).reshape(column)
    log_density, ratio = _outside(alpha, beta, (middle + side) * width, side < 0)
    left, right = jnp.exp(log_density) * ratio / width
    right = right + series.sum(0)
    total = left + right
    return Shape(alpha, beta, width, middle, jnp.log(total), left / total, right / total, series / total)


def log_bound(arm: Shape, z: Array) -> Array:
    """Chernoff's bound on the log of the mass beyond z."""
    return _kernel(arm.alpha, arm.beta, z * arm.width)[0]


def tail(arm: Shape, z: Array) -> Tail:
    t = (z - arm.middle) / _HALF_WINDOW
    below, inside = t < 0, jnp.abs(t) < 1
    log_density, ratio = _outside(arm.alpha, arm.beta, z * arm.width, below)
    log_pdf = log_density - arm.log_total
    t = jnp.clip(t, -1, 1)
    latest, previous = arm.series[-1], jnp.zeros_like(t)
    for i in range(len(arm.series) - 2, 0, -1):  # Clenshaw's recurrence
        latest, previous = (arm.series[i] - previous) + 2 * t * latest, latest
    passed = (arm.series[0] - previous) + t * latest
    mass = jnp.where(below, arm.left_mass + passed, arm.right_mass - passed)
    return Tail(log_pdf, jnp.where(inside, mass, ratio) / jnp.where(inside, jnp.exp(log_pdf), arm.width), below)


def log_gamma_draw(key: Array, concentration: Array) -> Array:
    """log(G / concentration) for G ~ Gamma(concentration)."""
    # Rejection sampling's acceptance test is off by eps * concentration, Wilson and Hilferty's cube by
    # 0.005 / concentration. Switch where both are far below what any simulation can see.
    large = concentration > 0.1 / math.sqrt(epsilon(concentration))
    small, spread = jnp.where(large, 1, concentration), 1 / (9 * jnp.where(large, concentration, 1e3))
    exact_key, normal_key = jax.random.split(key)
    noise = jax.random.normal(normal_key, concentration.shape, concentration.dtype)
    exact = jax.random.loggamma(exact_key, small, dtype=small.dtype) - jnp.log(small)
    return jnp.where(large, 3 * jnp.log1p(noise * jnp.sqrt(spread) - spread), exact)
