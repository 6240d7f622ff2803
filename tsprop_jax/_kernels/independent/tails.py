"""One arm at one position, to relative accuracy however rare: Eq. 5 in logs, marching out from its peak."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp

from tsprop_jax._kernels.block import Block
from tsprop_jax._kernels.independent.arms import Arms, Family, Tail, flux_gradient
from tsprop_jax._kernels.independent.march import Panel, Point, estimate_error, march, n_nodes
from tsprop_jax._kernels.independent.slates import possible
from tsprop_jax._kernels.special.floats import by_precision, epsilon, log_zero, or_nan

_FLAT_ENOUGH = 8.0  # the peak is found once three probes are within this, in logs; two may only straddle it
_MOST_ZOOMS = 40  # each narrows the search at least 7 times


class _Integrand(NamedTuple):
    log_value: Array
    log_mass_right: Array  # bounds on what is left of the integral beyond a node
    log_mass_left: Array
    rates: Array | None  # how fast log_value grows with x through each other arm's CDF, per unit of its z


def _log_add(a: Array, b: Array) -> Array:
    larger = jnp.maximum(a, b)
    return larger + jnp.log(1 + jnp.exp(jnp.minimum(a, b) - larger))


def _log_counts(log_cdf: Array, log_sf: Array, depth: int) -> Array:
    """log P(exactly l arms exceed x), for l below `depth`."""
    never = jnp.full_like(log_cdf[:1], log_zero(log_cdf))

    def add_arm(counts: Array, arm: tuple[Array, Array]) -> tuple[Array, None]:
        return jnp.maximum(_log_add(counts + arm[0], jnp.concatenate([never, counts[:-1]]) + arm[1]), never), None

    return lax.scan(add_arm, jnp.repeat(never, depth, 0).at[0].set(0), (log_cdf, log_sf))[0]


def _integrand(arms: Arms, tail: Tail, position: Array, depth: int, gradient: bool) -> _Integrand:
    pdf = jnp.exp(tail.log_pdf)
    near = tail.log_pdf + jnp.log(tail.mills)
    far_mass = 1 - pdf * tail.mills
    far = jnp.log(far_mass) - ((far_mass - 1) + pdf * tail.mills)  # log1p, but faster
    log_cdf, log_sf = jnp.where(tail.below, near, far), jnp.where(tail.below, far, near)
    others = jnp.where(arms.played, 0, log_cdf), jnp.where(arms.played, log_zero(pdf), log_sf)

    def exactly(log_cdf: Array, log_sf: Array) -> tuple[Array, Array]:
        if depth == 1:
            return log_cdf.sum(0), log_cdf.sum(0)
        counts, level = _log_counts(log_cdf, log_sf, depth), jnp.arange(depth)[:, None, None]
        return jnp.where(level == position, counts, 0).sum(0), logsumexp(counts, 0, where=level <= position)

    rates = None
    if gradient:
        log_rank, pull, log_at_most = jax.vjp(exactly, *others, has_aux=True)
        is_below, is_above = pull(jnp.ones_like(log_rank))  # each arm's chance of either, given the rank
        hazards = 1 / tail.mills, pdf / far_mass
        rates = is_below * jnp.where(tail.below, *hazards) - is_above * jnp.where(tail.below, *hazards[::-1])
        tied = arms.known & (arms.known & arms.played).any(0)
        rates = jnp.where(arms.played | ~arms.mask | tied, 0, rates)
    else:
        log_rank, log_at_most = exactly(*others)
    own_pdf, own_sf, own_cdf = map(arms.of_played, (tail.log_pdf, log_sf[:, -1:], log_cdf[:, -1:]))
    return _Integrand(own_pdf + log_rank, own_sf[0], own_cdf[0] + log_at_most[-1], rates)


def _outline(arms: Arms, z: Array, position: Array, depth: int) -> Array:
    """Roughly the log of the integrand, for a fraction of its cost to run and to compile."""
    fall, rival = arms.family._outline(arms.shape, z), arms.mask & ~arms.played
    log_cdf, log_sf = jnp.where(rival & (z < 0), fall, 0), jnp.where(rival, jnp.where(z < 0, 0, fall), log_zero(z))
    if depth == 1:
        return arms.of_played(fall) + log_cdf.sum(0)
    counts = _log_counts(log_cdf, log_sf, depth)
    return arms.of_played(fall) + jnp.where(jnp.arange(depth)[:, None, None] == position, counts, 0).sum(0)


def _find_peak(arms: Arms, position: Array, depth: int, wanted: Array) -> tuple[Point, Array]:
    """Zooms in on the integrand's peak, so that the march need not climb to it; returns it and a first step."""
    n_probes = n_nodes(arms.width)
    index = jnp.arange(n_probes)[:, None]
    left = jnp.where(arms.played | (arms.mask & (position > 0)), arms.centre, jnp.inf).min((0, 1))
    right = jnp.where(arms.mask, arms.centre, -jnp.inf).max((0, 1))
    margin = 4 * arms.of_played(arms.width)[0]

    def zoom(state: tuple[Point, Array, Array, Array]) -> tuple[Point, Array, Array, Array]:
        middle, spacing, searching, rounds = state
        offsets = (index - (n_probes - 1) / 2) * spacing
        height = _outline(arms, middle.standardised(arms, offsets), position, depth)
        best, top = height.argmax(0), height.max(0)
        steep = searching & ((top - height <= _FLAT_ENOUGH + 8 * epsilon(top) * jnp.abs(top)).sum(0) < 3)
        middle = middle.moved(jnp.where(searching, (best - (n_probes - 1) / 2) * spacing, 0))
        return lax.stop_gradient((middle, jnp.where(steep, 2 * spacing / (n_probes - 1), spacing), steep, rounds + 1))

    middle = Point(left, jnp.zeros_like(left)).moved((right - left) / 2)
    start = lax.stop_gradient((middle, (right - left + 2 * margin) / (n_probes - 1), wanted, jnp.int32(0)))
    peak, spacing, _, _ = lax.while_loop(lambda state: state[2].any() & (state[3] < _MOST_ZOOMS), zoom, start)
    return peak, 8 * spacing


def log_propensity(family: Family, block: Block, *, depth: int, gradient: bool) -> tuple[Any, Array]:
    """log P(the played arm is at its position) and, if asked, its gradient. Settles positions below `depth`."""
    arms = Arms(family, block, gradient=gradient, known_rewards=True)
    position = jnp.zeros(arms.valid.shape, jnp.int32) if block.position is None else block.position
    can_happen = (possible(arms, position[None]) & arms.played).any((0, 1))
    settled = (position < depth) | ~can_happen | ~arms.valid
    wanted = arms.valid & can_happen & settled
    tolerance = by_precision(arms.width, 3e-7, 1e-11)
    # A narrow arm turns neglected mass into a gradient up to a million times as large.
    log_negligible = math.log(tolerance * (1e-4 if gradient else 0.1))
    own_width = arms.of_played(arms.width)

    def panel(z: Array, weight: Array, total: Any) -> Panel:
        integrand = _integrand(arms, arms.tail(z), position, depth, gradient)
        log_terms = integrand.log_value + jnp.log(weight / own_width)
        shift = lax.stop_gradient(jnp.maximum(total[0], log_terms.max(0)))
        terms, earlier = jnp.exp(log_terms - shift), jnp.exp(total[0] - shift)
        slopes = [] if integrand.rates is None else flux_gradient(arms, z, integrand.rates / arms.width * terms)
        mass, *slopes = (old * earlier + new.sum(-2) for old, new in zip(total[1:], [terms, *slopes], strict=True))
        noise = (20 * epsilon(mass) * shift) ** 2  # rounding in the logs looks like an unresolved integrand
        floor = shift + jnp.log(mass) + log_negligible
        error = estimate_error(terms) / (mass * (tolerance + noise))
        return Panel((shift, mass, *slopes), error, integrand.log_mass_right <= floor, integrand.log_mass_left <= floor)

    peak, length = _find_peak(arms, position, depth, wanted)
    nothing: tuple[Array, ...] = (jnp.full_like(length, log_zero(length)), jnp.zeros_like(length))
    nothing += tuple(jnp.zeros_like(x) for x in block.parameters if gradient)
    (shift, mass, *slopes), converged = march(
        arms, panel, nothing, start=peak, length=length, wanted=wanted, levels=depth
    )
    log_p = jnp.where(can_happen, jnp.minimum(shift + jnp.log(mass), 0), -jnp.inf)
    result = log_p, tuple(jnp.where(can_happen, slope / mass, 0) for slope in slopes)
    return or_nan(arms.valid & converged, result), settled
