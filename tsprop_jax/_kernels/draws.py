"""Thompson sampling itself: draw every arm's reward and rank the draws. Rows are on the last axis."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from tsprop_jax._kernels.block import Block
from tsprop_jax._kernels.correlated import boxes
from tsprop_jax._kernels.special.floats import two_sum


def _independent(family: Any, key: Array, block: Block, mask: Array) -> tuple[Array, Array, Array]:
    accepted = family._accepts(block.parameters)
    parameters = tuple(jnp.where(accepted, x, 1) for x in block.parameters)
    standard = family._standardise(
        parameters, tuple(jnp.zeros_like(parameters[0]) if x is None else x for x in block.lost)
    )
    return standard.centre, standard.low + family._draw(key, parameters), (accepted | ~mask).all(0)


def _correlated(key: Array, block: Block) -> tuple[Array, Array, Array]:
    loc, covariance, mask, unit = boxes.checked_arms(block)
    valid, pairs = ~jnp.isnan(unit), mask & mask[:, None]
    parts = [covariance] if block.lost[1] is None else [covariance, jnp.where(pairs, block.lost[1], 0)]
    variance = boxes.diagonal(covariance)
    # Only differences matter, and those from the steadiest arm lose the least to rounding.
    steadiest = jnp.arange(len(loc))[:, None] == jnp.where(mask, variance, jnp.inf).argmin(0)
    differences = jnp.where(valid & pairs, sum(boxes.relative_to(steadiest, part) for part in parts), 0)
    scale = jnp.sqrt(jnp.maximum(boxes.diagonal(differences), jnp.finfo(loc.dtype).tiny))
    values, vectors = jnp.linalg.eigh(jnp.moveaxis(differences / scale / scale[:, None], -1, 0))
    weights = jnp.sqrt(jnp.maximum(values, 0)) * jax.random.normal(key, values.shape, values.dtype)
    noise = (vectors * weights[:, None]).sum(-1).T * scale
    # Copies of one arm must tie exactly, so each takes the noise of the first of them.
    apart = sum((boxes.diagonal(part) - part) + (boxes.diagonal(part)[:, None] - part) for part in parts)
    copies = pairs & (apart <= boxes.rounding_of_differences(block, variance, variance[:, None]))
    noise = jnp.take_along_axis(noise, copies.argmax(0), 0)
    return loc, noise if block.lost[0] is None else noise + block.lost[0], valid


def _low_rank(key: Array, block: Block, mask: Array) -> tuple[Array, Array, Array]:
    (loc, factor), (lost_loc, lost_factor) = block.parameters, block.lost
    valid = (jnp.isfinite(loc) & jnp.isfinite(factor).all(1) | ~mask).all(0)
    # Only differences matter, and those from one of the arms lose the least to rounding. Copies still tie exactly.
    factor = factor - jnp.take_along_axis(factor, mask.argmax(0)[None, None], 0)
    weights = jax.random.normal(key, factor.shape[1:], factor.dtype)
    noise = ((factor if lost_factor is None else factor + lost_factor) * weights).sum(1)
    return loc, noise if lost_loc is None else noise + lost_loc, valid


def top_arms(family: Any, key: Array, block: Block, n_positions: int) -> Array:
    """The arms with the largest draws, as [position, row]; -1 in a bad row or past the available arms."""
    draw_key, tie_key = jax.random.split(key)
    mask = jnp.ones(block.parameters[0].shape, bool) if block.mask is None else block.mask
    if hasattr(family, "_draw"):
        centre, offset, valid = _independent(family, draw_key, block, mask)
    else:
        centre, offset, valid = (
            _low_rank(draw_key, block, mask) if "factor" in family._rules else _correlated(draw_key, block)
        )
    ranks = (*two_sum(centre, offset), jax.random.uniform(tie_key, centre.shape, centre.dtype))
    if n_positions == 1:
        best = mask
        for rank in ranks:
            best &= rank == jnp.where(best, rank, -jnp.inf).max(0)
        order = best.argmax(0)[None].astype(jnp.int32)
    else:
        arms = lax.broadcasted_iota(jnp.int32, mask.shape, 0)
        order = lax.sort((~mask, *(-rank for rank in ranks), arms), dimension=0, num_keys=4)[-1][:n_positions]
    return jnp.where(valid & (jnp.arange(n_positions)[:, None] < mask.sum(0)), order, -1)
