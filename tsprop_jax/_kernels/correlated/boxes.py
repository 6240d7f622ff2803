"""Turns questions about correlated normals into one form: P(lower < X < upper) for X with mean 0."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tsprop_jax._kernels.block import Block
from tsprop_jax._kernels.correlated import precision
from tsprop_jax._kernels.special import gaussian
from tsprop_jax._kernels.special.floats import by_precision, epsilon, log_zero

# How far below 0 an eigenvalue of a correlation matrix may be: as far as storing it in float32 can put it.
INDEFINITE_SLACK = 2e-5
ASYMMETRY_SLACK = 1e-4
# A side under this many roundings of its ends is widened to that many, which places them to 1 part in 2,000.
_THINNEST_SIDE = 2000


class Box(NamedTuple):
    """Every variance is positive. Rows are on the last axis."""

    lower: Array
    upper: Array
    covariance: Array
    log_factor: Array  # multiplies the answer: a tie's share, or 0 for an impossible event
    valid: Array
    grain: Any = 0.0  # the relative rounding of the covariance, as the caller gave it
    rounding: Any = (0.0, 0.0)  # the errors that rounding the limits may have made: relative, and absolute


def diagonal(matrix: Array) -> Array:
    return jnp.moveaxis(jnp.diagonal(matrix, axis1=0, axis2=1), -1, 0)


def _identity(like: Array) -> Array:
    return jnp.eye(len(like), dtype=like.dtype)[..., None]


def is_definite(matrix: Array) -> Array:
    """Whether each matrix is positive definite: Gaussian elimination meets only positive pivots."""

    def eliminate(i: Array, rest: Array) -> Array:
        return rest - rest[i] * rest[i][:, None] / jnp.where(rest[i, i] > 0, rest[i, i], jnp.nan)

    return jnp.isfinite(lax.fori_loop(0, len(matrix), eliminate, lax.stop_gradient(matrix))).all((0, 1))


def is_covariance(matrix: Array) -> Array:
    """Whether each matrix is finite, symmetric and positive semidefinite, up to rounding."""
    matrix = lax.stop_gradient(matrix)
    variance = diagonal(matrix)
    # Variances that are only the rounding of larger ones have no meaningful correlations.
    floor = jnp.maximum(variance.max(0) * epsilon(matrix), jnp.finfo(matrix.dtype).tiny * 1e3)
    scale = lax.rsqrt(jnp.maximum(variance, floor / INDEFINITE_SLACK))
    correlation = matrix * scale * scale[:, None]
    symmetric = (jnp.abs(correlation - correlation.swapaxes(0, 1)) <= ASYMMETRY_SLACK).all((0, 1))
    return symmetric & is_definite(correlation + INDEFINITE_SLACK * _identity(matrix))


def _box(lower: Array, upper: Array, covariance: Array, random: Array, log_factor: Array, valid: Array) -> Box:
    """Replaces variables that are not `random`, and bad rows, by independent ones with no limits."""
    random &= valid
    covariance = jnp.where(
        random & random[:, None], (covariance + covariance.swapaxes(0, 1)) / 2, _identity(covariance)
    )
    return Box(jnp.where(random, lower, -jnp.inf), jnp.where(random, upper, jnp.inf), covariance, log_factor, valid)


def _are_copies(correlation: Array, box: Box) -> Array:
    return 1 - jnp.abs(correlation) < 4 * jnp.maximum(epsilon(correlation), box.grain)


def standardised(box: Box) -> tuple[Array, Array, Array]:
    """Finite limits in standard deviations, and the correlation matrix."""
    scale = 1 / jnp.sqrt(diagonal(box.covariance))
    far = by_precision(scale, 1e15, 1e150)

    def limit(x: Array) -> Array:
        return jnp.where(jnp.isinf(x), jnp.sign(x) * far, gaussian.clip(jnp.where(jnp.isinf(x), 0, x) * scale))

    correlation = box.covariance * scale * scale[:, None]
    copies = _are_copies(correlation, box)  # away from a cusp, the slope in their correlation is 0
    return limit(box.lower), limit(box.upper), jnp.where(copies, lax.stop_gradient(correlation), correlation)


def has_cusp(box: Box) -> Array:
    """Whether two variables are copies, up to sign, and share a limit. The probability has no derivative there."""
    lower, upper, correlation = standardised(box)
    copies = _are_copies(correlation, box) & (_identity(lower) == 0)
    gaps = (
        jnp.where(jnp.abs(x) < 40, x, jnp.nan) - correlation * y[:, None]
        for x in (lower, upper)
        for y in (lower, upper)
    )
    return (copies & (jnp.abs(jnp.stack(list(gaps))) < 30 * jnp.maximum(epsilon(lower), box.grain) ** 0.5).any(0)).any(
        (0, 1)
    )


def _resolved(lower: Array, upper: Array, width: Array, covariance: Array) -> tuple[Array, Array, Array, Any]:
    """Widens any side too thin for floats to place its ends. Also gives the log factor that undoes that, and errors.

    The density is all but constant across such a side, unless another variable is nearly its copy.
    """
    variance = lax.stop_gradient(diagonal(covariance))
    finite = jnp.isfinite(width) & (width > 0) & (variance > 0)
    spread, middle = (
        jnp.sqrt(jnp.where(finite, variance, 1)),
        jnp.where(finite, lower, 0) / 2 + jnp.where(finite, upper, 0) / 2,
    )
    grain = 4 * epsilon(lower) * jnp.abs(lax.stop_gradient(middle))
    alone = ((covariance**2 < 0.98 * variance * variance[:, None]) | (covariance == 0) | (_identity(lower) == 1)).all(0)
    half = _THINNEST_SIDE / 2 * grain
    thin = finite & alone & (width < 2 * half) & (2 * half < 0.01 * spread)
    lower, upper = jnp.where(thin, middle - half, lower), jnp.where(thin, middle + half, upper)
    log_factor = jnp.log(jnp.where(thin, width, 1) / jnp.where(thin, 2 * half, 1)).sum(0)
    share = jnp.where(finite, grain / jnp.where(thin, 2 * half, jnp.where(finite, width, 1)), 0)
    lost = jnp.where(share > 0.5, 3 * grain / spread * jnp.exp(gaussian.log_pdf(middle / spread)), 0)
    return lower, upper, log_factor, lax.stop_gradient((jnp.minimum(share, 1).sum(0), lost.max(0)))


def cdf_box(block: Block, wide: bool) -> Box:
    """From the parameters (x, mean, covariance) and perhaps a lower limit. `wide` makes it float64."""
    grain, is_valid = precision.grain(block, 2), is_covariance(block.parameters[2])
    block = precision.widened(block) if wide else block
    x, mean, covariance, *given_lower = block.parameters
    lost = [0 if part is None else part for part in block.lost]
    upper = (x - mean) + (lost[0] - lost[1])
    lower = (given_lower[0] - mean) + (lost[3] - lost[1]) if given_lower else jnp.full_like(x, -jnp.inf)
    valid = (jnp.isfinite(mean) & ~jnp.isnan(upper) & ~jnp.isnan(lower)).all(0) & is_valid
    random = diagonal(covariance) > 0
    log_factor, rounding = jnp.zeros_like(x[0]), (0.0, 0.0)
    if given_lower:
        lower, upper, log_factor, rounding = _resolved(
            lower, upper, (x - given_lower[0]) + (lost[0] - lost[3]), covariance
        )
    happens = jnp.where(random, lower < upper, (lower <= 0) & (upper >= 0)).all(0)
    box = _box(lower, upper, covariance, random & happens, jnp.where(happens, log_factor, log_zero(x)), valid)
    return box._replace(grain=grain, rounding=rounding)


def relative_to(chosen: Array, covariance: Array) -> Array:
    """The covariance of every arm's reward less that of the `chosen` one, subtracting like from like."""
    with_chosen = jnp.where(chosen[:, None], covariance, 0).sum(0)
    own = jnp.where(chosen, with_chosen, 0).sum(0)
    return (covariance - with_chosen) - (with_chosen - own)[:, None]


def checked_arms(block: Block) -> tuple[Array, Array, Array, Array]:
    """`loc` and `covariance` with masked arms zeroed, the mask, and the covariance's unit, NaN in bad rows."""
    loc, spread = block.parameters
    mask = jnp.ones(loc.shape, bool) if block.mask is None else block.mask
    loc = jnp.where(mask, loc, 0)
    valid = jnp.isfinite(loc).all(0) & mask.any(0)
    if spread.ndim == loc.ndim:  # independent arms
        spread = jnp.where(mask, spread, 0)
        valid &= (jnp.isfinite(spread) & (spread >= 0)).all(0)
        unit = lax.stop_gradient(jnp.where(spread.max(0) > 0, spread.max(0), 1))  # squares must not underflow
        return loc, (spread / unit) ** 2 * _identity(loc), mask, jnp.where(valid, unit, jnp.nan)
    spread = jnp.where(mask & mask[:, None], spread, 0)
    return loc, spread, mask, jnp.where(valid & is_covariance(spread), 1, jnp.nan).astype(loc.dtype)


def rounding_of_differences(block: Block, variance: Array, other: Array) -> Array:
    """Below this, the variance of a difference of two arms is only rounding: they are copies."""
    grain = precision.grain(block, 1) if block.parameters[1].ndim == 3 else epsilon(block.parameters[1])
    return 2 * grain * lax.stop_gradient(variance + other)


class Differences(NamedTuple):
    """Every arm's reward less the played arm's."""

    margin: Array  # by how much the played arm's mean is ahead
    covariance: Array
    arm_rounding: Array  # of each arm's own variance, as the caller gave it
    rounding: Array  # of the variances of the differences. Below this, two arms are copies
    rival: Array
    random: Array  # the rivals that are not copies of the played arm
    available: Array  # whether the played arm is
    valid: Array


def differences(block: Block, wide: bool) -> Differences:
    """`wide` computes them in float64."""
    action = block.action
    assert action is not None
    loc, covariance, mask, unit = checked_arms(block)
    arm_rounding = rounding_of_differences(block, diagonal(covariance), jnp.zeros_like(loc))
    if wide:
        block = precision.widened(block)
        loc, covariance = checked_arms(block)[:2]
    played = jnp.equal(jnp.arange(len(loc))[:, None], action)

    def lead(x: Array) -> Array:
        return jnp.where(played, x, 0).sum(0) - x

    margin, relative = lead(loc), relative_to(played, covariance)
    if block.lost[0] is not None:
        margin += lead(jnp.where(mask, block.lost[0], 0))
    if block.lost[1] is not None and block.parameters[1].ndim == 3:
        relative += relative_to(played, jnp.where(mask & mask[:, None], block.lost[1], 0))
    rival, valid = mask & ~played, ~jnp.isnan(unit) & played.any(0)
    rounding = 2 * arm_rounding + lead(arm_rounding)
    random, available = rival & (diagonal(relative) > rounding), (mask & played).any(0)
    margin /= jnp.where(valid, unit, 1)
    return Differences(margin, relative, arm_rounding, rounding, rival, random, available, valid)


def winning_box(block: Block, wide: bool) -> Box:
    """The paper's Eq. 6, for any covariance: the played arm wins if every other reward less its own is below 0."""
    margin, covariance, _, rounding, rival, random, available, valid = differences(block, wide)
    grain = lax.stop_gradient(jnp.where(random, rounding / diagonal(covariance), 0).max(0) / 2)
    index, action = jnp.arange(len(margin))[:, None], jnp.asarray(block.action)
    happens = available & ~(rival & ~random & (margin < 0)).any(0)
    n_tied = 1 + (rival & ~random & (margin == 0)).sum(0).astype(margin.dtype)
    log_factor = jnp.where(happens, -jnp.log(n_tied), log_zero(margin))

    def others(x: Array) -> Array:
        before = (index[:-1] < action).reshape(len(x) - 1, *(1,) * (x.ndim - 2), -1)
        return jnp.where(before, x[:-1], x[1:])

    random &= happens
    if len(margin) > 1:
        margin, random, covariance = others(margin), others(random), others(others(covariance).swapaxes(0, 1))
    return _box(jnp.full_like(margin, -jnp.inf), margin, covariance, random, log_factor, valid)._replace(grain=grain)
