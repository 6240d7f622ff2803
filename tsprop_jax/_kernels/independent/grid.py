"""The paper's Eq. 5 on one graded grid that all arms share: the fast path, for first positions.

The largest draw lies right of an edge L, and every narrow arm that matters sits close to L. So the nodes
are x = L + s (exp(t) - 1) with t evenly spaced, and the midpoint rule in t converges exponentially.
Each kernel also says which rows it vouches for. The others go on to the adaptive kernels.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tsprop_jax._kernels.block import Block
from tsprop_jax._kernels.independent.arms import FEW_ARMS, Arms, Family, sum_arms
from tsprop_jax._kernels.special.floats import by_precision, or_nan

NODES_PER_STEP = 4  # fewer pays more loop overhead, more wastes nodes on rounding up
_KNEE = 4.0  # s, in widths of the narrowest arm: the grid is even up to here and geometric beyond
_SHOULDER = 3.0  # an arm needs its finest spacing about this many widths right of its centre


class _Accuracy(NamedTuple):
    reach: float  # the grid covers tails down to those of a normal at this many deviations
    density: float  # nodes per width, at the arm that needs the most
    crowding: float  # n like arms make the maximum sharper: that many more nodes per log n
    threshold: float  # all arms: the largest |sum - 1| accepted. One arm: the smallest probability accepted
    most_nodes: int  # a row that needs more would stall its block


# Densities and crowding come from the Fourier transform of the integrand on thousands of random rows:
# they keep the aliasing error under a quarter of the promised error.
_ALL_ARMS = _Accuracy(5.3, 0.88, 0.45, 3e-6, 160), _Accuracy(7.1, 1.35, 0.55, 5e-11, 320)
_ONE_ARM = _Accuracy(6.3, 0.88, 0.45, 1e-5, 160), _Accuracy(8.3, 1.35, 0.55, 1e-7, 320)


class _Grid(NamedTuple):
    origin: Array  # each arm's z at L
    knee: Array
    step: Array
    n_nodes: Array
    usable: Array
    log_rarest: Array


def _left_edge(arms: Arms, offset: Array, reach: float) -> Array:
    """Moves the edge right to where the product of all CDFs, not just the least, stops being negligible."""

    def fall(x: Array) -> Array:
        shares = jnp.where(arms.mask, arms.family._fall(arms.shape, (x - offset) / arms.width, reach), 0)
        if not jax.tree.leaves(arms.shape):
            return shares.sum(0)
        return (jnp.ones(arms.n_arms, x.dtype) @ shares[:, 0])[None]  # a sum fused with so much work is scalar code

    def newton(_: Any, x: Array) -> Array:  # the function is convex, so no step passes the root
        value, slope = jax.jvp(fall, (x,), (jnp.ones_like(x),))
        return x - jnp.maximum(value - 1, 0) / slope

    return lax.fori_loop(0, 2, newton, jnp.zeros_like(offset[0]))


def _plan(arms: Arms, accuracy: _Accuracy, *, one_arm: bool) -> _Grid:
    n_available = arms.mask.sum(0).astype(arms.width.dtype)
    reach = math.sqrt(accuracy.reach**2 + 2 * math.log(max(arms.n_arms / 10, 1)))
    left, right = arms.family._span(arms.shape, reach, arms.width)

    def largest(x: Array) -> Array:
        return jnp.where(arms.mask, x, -jnp.inf).max(0)

    # Subtract in two stages: the first edge is only as fine as the floats around the centres.
    offset = (arms.centre - lax.stop_gradient(largest(arms.centre + left * arms.width))) + arms.low
    offset -= lax.stop_gradient(largest(offset + left * arms.width))
    offset -= lax.stop_gradient(_left_edge(arms, offset, reach))

    end = offset + right * arms.width
    matters = arms.mask & (end > 0)
    knee = _KNEE * jnp.where(matters, arms.width, jnp.inf).min(0)
    need = jnp.where(
        matters, jnp.maximum((knee + offset) / arms.width + _SHOULDER + jnp.maximum(right - reach, 0), 0), 0
    )
    most = need.max(0)
    crowd = jnp.minimum(((need / most) ** 8).sum(0), n_available)
    step = 1 / (accuracy.density * most * (1 + accuracy.crowding * jnp.log(crowd)))
    n_nodes = jnp.log(1 + jnp.maximum(arms.of_played(end) if one_arm else largest(end), 0) / knee) / step
    log_rarest = largest(jnp.broadcast_to(arms.family._log_rarest(arms.shape), end.shape))
    usable = (n_nodes <= accuracy.most_nodes) & ~arms.known.any(0) & (log_rarest < 0)
    knee, step, n_nodes = lax.stop_gradient((knee, step, jnp.where(usable, n_nodes, 0)))
    return _Grid(-offset / arms.width, knee, step, n_nodes, usable[0], log_rarest[0])


def _integrate(arms: Arms, grid: _Grid, terms: Callable[[Array, Array], Any]) -> Any:
    """Sums `terms(z, rate)`, a pytree of arrays with the nodes on their last axis but one, over the grid.

    `rate` is 1 over a node's weight. XLA computes a product again for each arm that uses it, but a quotient once.
    """
    per_width = 1 / arms.width
    first = jnp.arange(NODES_PER_STEP, dtype=per_width.dtype)[:, None] + 0.5

    def at_step(i: Any) -> Any:
        index = first + NODES_PER_STEP * i
        growth = jnp.exp(index * grid.step)
        rate = jnp.where(index < grid.n_nodes + 0.5, 1 / (grid.knee * grid.step * growth), jnp.inf)
        values = terms(grid.origin + grid.knee * (growth - 1) * per_width, rate)
        return jax.tree.map(lambda x: functools.reduce(jnp.add, jnp.unstack(x, axis=-2)), values)

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(at_step, 0))
    n_steps = jnp.ceil(grid.n_nodes.max() / NODES_PER_STEP).astype(jnp.int32)
    return lax.fori_loop(0, n_steps, lambda i, total: jax.tree.map(jnp.add, total, at_step(i)), zeros)


def _product(factors: Array, mass: Array, is_complement: Array) -> Array:
    """The product over arms of `factors`, some of which are `1 - mass`, rounded."""
    if len(factors) <= FEW_ARMS:  # past that, a plain product of CDFs near 1 also rounds away too much
        return functools.reduce(jnp.multiply, jnp.unstack(factors))  # a fused `prod` would be scalar code
    return jnp.exp((jnp.log(factors) - jnp.where(is_complement, (factors - 1) + mass, 0)).sum(0))


def _hazards(arms: Arms, z: Array) -> tuple[Array, Array]:
    """f_k / F_k for each arm, and the product of every F_j. Their product is the integrand of Eq. 5."""
    pdf, mass, below = arms.bulk(z)
    cdf = jnp.where(below, mass, 1 - mass)
    return pdf / cdf, _product(cdf, mass, ~below)


def propensities(family: Family, block: Block) -> tuple[Array, Array]:
    """P(arm k has the largest draw) as [arm, 1, row], and which rows are settled."""
    arms = Arms(family, block)
    accuracy = by_precision(arms.width, *_ALL_ARMS)
    grid = _plan(arms, accuracy, one_arm=False)

    def terms(z: Array, rate: Array) -> Array:
        hazard, product = _hazards(arms, z)
        return hazard * (product / rate)

    p = _integrate(arms, grid, terms)[:, None] / arms.width
    total = p.sum((0, 1))
    settled = grid.usable & (jnp.abs(total - 1) < accuracy.threshold)
    return or_nan(arms.valid, jnp.minimum(p / total, 1)), settled | ~arms.valid


def propensities_derivative(family: Family, inputs: tuple[Block, Any], *, transpose: bool) -> tuple[Any, Array]:
    """The Jacobian of `propensities` times parameter tangents, or its transpose times a cotangent.

    Arms k and j trade probability at the rate f_k f_j prod(other F) (v_k - v_j), which is symmetric.
    """
    block, given = inputs
    arms = Arms(family, block, gradient=True)
    grid = _plan(arms, by_precision(arms.width, *_ONE_ARM), one_arm=False)

    def terms(z: Array, rate: Array) -> Any:
        hazard, product = _hazards(arms, z)
        hazard /= arms.width

        def trade(v: Array) -> Array:
            v = jnp.where(arms.mask, v, 0)
            return hazard * (product / rate) * (v * sum_arms(hazard) - sum_arms(v * hazard))

        if transpose:
            return tuple(trade(given) * v for v in arms.velocities(z))
        return trade(sum((t[:, None] * v for t, v in zip(given, arms.velocities(z), strict=True)), jnp.zeros_like(z)))

    total = _integrate(arms, grid, terms)
    # An arm's trade with itself cancels only to rounding, which matters when it is much the narrowest.
    alike = arms.width.max(0, where=arms.mask, initial=0) < by_precision(arms.width, 1e2, 1e4) * grid.knee
    total = or_nan(arms.valid, total if transpose else total[:, None])
    return total, (grid.usable & alike[0]) | ~arms.valid


def log_propensity(family: Family, block: Block, *, gradient: bool) -> tuple[Any, Array]:
    """log P(the played arm has the largest draw) and, if asked, its gradient in each parameter."""
    arms = Arms(family, block, gradient=gradient)
    accuracy = by_precision(arms.width, *_ONE_ARM)
    grid, per_width = _plan(arms, accuracy, one_arm=True), 1 / arms.width

    def terms(z: Array, rate: Array) -> Any:
        if not gradient and not jax.tree.leaves(arms.shape):  # so simple that all of it fits in one fast loop
            pdf, tail, below = arms.bulk(z)
            factors = jnp.where(arms.played, pdf, jnp.where(below, tail, 1 - tail))
            return _product(factors, tail, ~below & ~arms.played) / rate, []
        hazard, product = _hazards(arms, z)
        mass = sum_arms(jnp.where(arms.played, hazard, 0)) * product / rate
        # `flux_gradient`, with the played arm's share apart, so that it is not computed for every arm.
        velocities = arms.velocities(z) if gradient else []
        traded = sum_arms(hazard * jnp.where(arms.played, 0, per_width)) * mass
        return mass, [(traded * sum_arms(jnp.where(arms.played, v, 0)), hazard * mass * v) for v in velocities]

    total, slopes = _integrate(arms, grid, terms)
    p = total / arms.of_played(arms.width)[0]
    settled = grid.usable & (p > jnp.maximum(accuracy.threshold, jnp.exp(grid.log_rarest)))
    if block.position is not None:
        settled &= block.position == 0
    result = (
        jnp.minimum(jnp.log(p), 0),
        tuple(jnp.where(arms.played[:, 0], own, -lost * per_width[:, 0]) / total for own, lost in slopes),
    )
    return or_nan(arms.valid, result), settled | ~arms.valid
