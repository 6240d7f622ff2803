"""Sums a function of the arms' densities and CDFs over the nodes of a grid (see `plan`).

A Normal arm's CDF is a cheap polynomial, so each row takes only as many nodes as it needs. Other families' CDFs
are dear, so they come from the densities: on a grid that resolves an arm, one fixed matrix turns its density at the
nodes into its mass right of each node. Those CDFs are accurate in absolute terms only.

A row that needs more than `most_nodes` is given up.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tsprop_jax._kernels.backend import once, schedule, xp
from tsprop_jax._kernels.independent.arms import Arms, Tails
from tsprop_jax._kernels.independent.cumulative import GROUP, from_the_right
from tsprop_jax._kernels.independent.plan import Grid
from tsprop_jax._kernels.special.floats import by_precision

_PER_STEP = 4  # nodes in one turn of a CPU's loop: fewer pays more overhead, more wastes nodes on rounding up
_FAR_RIGHT = 1e3  # the z at which an arm that is left out is held
_LOG_LEAST = -46.0  # of a density, so that it can be divided by


class Nodes(NamedTuple):
    """The arms at some nodes. An arm that is left out lies below them all."""

    rate: Array  # 1 over a node's weight. XLA computes a product again for each use, but a quotient once
    pdf: Array
    cdf: Array
    sf: Array  # the chance of a larger draw
    own_pdf: Array | None  # the played arm's
    velocities: list[Array]  # as in `Tails.velocities`


def _directly(arms: Arms, grid: Grid, included: Array, one_arm: bool, fine: bool) -> Callable[[Array, Array], Nodes]:
    origin, per_width = xp.where(included, grid.origin, _FAR_RIGHT), xp.where(included, 1 / arms.width, 0)
    own: Any = (
        jax.tree.map(lambda x: arms.of_played(x)[None], (arms.shape, grid.origin, 1 / arms.width)) if one_arm else ()
    )
    tails = Tails(arms)

    def at(x: Array, rate: Array) -> Nodes:
        pdf, mass, below = arms.family._bulk(arms.shape, origin + x * per_width)
        velocities = tails.velocities(grid.origin + x * (1 / arms.width)) if arms.tangents else []
        own_pdf = arms.family._bulk(own[0], own[1] + x * own[2])[0][0] if one_arm else None
        if not fine:
            cdf = once(xp.where(below, mass, 1 - mass))
            return Nodes(rate, pdf, cdf, 1 - cdf, own_pdf, velocities)
        signed = once(xp.where(below, -mass, mass))
        cdf, sf = once((xp.where(signed < 0, -signed, 1 - signed), xp.where(signed <= 0, 1 + signed, signed)))
        return Nodes(rate, pdf, cdf, sf, own_pdf, velocities)

    return at


def _from_densities(arms: Arms, grid: Grid, included: Array, one_arm: bool, x: Array, rate: Array) -> Nodes:
    z, weight, per_width = grid.origin + x * once(1 / arms.width), once(1 / rate), once(included / arms.width)
    pdf = once(xp.exp(xp.maximum(arms.family._log_pdf(arms.shape, z), _LOG_LEAST)))
    sf = once(xp.minimum(from_the_right(pdf * weight) * per_width, 1 - by_precision(x, 2.0**-24, 2.0**-53)))
    velocities = []
    for tangent in arms.tangents:
        score = jax.jvp(lambda shape: arms.family._log_pdf(shape, z), (arms.shape,), (tangent.shape,))[1]
        reshaping = from_the_right(jnp.where(pdf > 2 * math.exp(_LOG_LEAST), pdf * score, 0) * weight) / pdf
        velocities.append(once(tangent.centre + z * tangent.width + reshaping))
    own_pdf = arms.of_played(pdf) if one_arm else None
    return Nodes(rate, pdf * included if one_arm or arms.masked else pdf, 1 - sf, sf, own_pdf, velocities)


def sum_nodes(x: Array) -> Array:
    """On a CPU, unrolled in groups, so that the sum joins the work before it in one vector loop."""
    if schedule() != "cpu":
        return x.sum(-2)
    if x.shape[-2] <= GROUP:
        return functools.reduce(operator.add, jnp.unstack(x, axis=-2))
    return once(sum_nodes(x.reshape(*x.shape[:-2], -1, GROUP, x.shape[-1]))).sum(-2)


def _in_steps(grid: Grid, usable: Array, terms: Callable[[Array, Array], Any]) -> Any:
    """Each row takes as many nodes as it needs itself, so that its answer does not depend on the other rows."""
    n_nodes, step = jnp.where(usable, grid.n_nodes, 0), grid.length / grid.n_nodes

    @jax.jit  # so that finding the shapes and filling the loop share one trace
    def at_step(i: Array) -> Any:
        index = jnp.arange(_PER_STEP, dtype=step.dtype)[:, None] + (_PER_STEP * i).astype(step.dtype)
        x, rate = grid.nodes(index, step)
        return jax.tree.map(sum_nodes, terms(x, jnp.where(index < n_nodes, rate, jnp.inf)))

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(at_step, jnp.int32(0)))
    n_steps = jnp.ceil(n_nodes.max() / _PER_STEP).astype(jnp.int32)
    return lax.fori_loop(jnp.int32(0), n_steps, lambda i, total: jax.tree.map(jnp.add, total, at_step(i)), zeros)


def integrate(
    arms: Arms, grid: Grid, terms: Callable[[Nodes], Any], most_nodes: int, *, fine: bool, one_arm: bool = False
) -> tuple[Any, Array]:
    """The sum over nodes of `terms`, a pytree of [..., node, row] arrays, and the rows that had nodes enough.

    With `one_arm`, the played arm is left out of the others, and its density is `own_pdf`.
    Unless `fine`, a Normal arm's `sf` is merely 1 - `cdf`, which is faster.
    """
    usable, included = grid.n_nodes <= most_nodes, arms.mask & ~arms.played if one_arm else arms.mask
    if arms.family._from_densities:
        at: Any = functools.partial(_from_densities, arms, grid, included, one_arm)
    else:
        at = _directly(arms, grid, included, one_arm, fine)
        if schedule() == "cpu":
            return _in_steps(grid, usable, lambda x, rate: terms(at(x, rate))), usable[0]
    x, rate = once(grid.nodes(xp.arange(most_nodes, dtype=arms.width.dtype)[:, None], grid.length / most_nodes))
    return jax.tree.map(sum_nodes, terms(at(x, rate))), usable[0]
