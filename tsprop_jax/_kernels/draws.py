"""Thompson sampling itself: draw every arm's reward and rank the draws. The block has its batch axes first."""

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


def _rows_last(block: Any, n_batch: int) -> Any:
    return jax.tree.map(lambda x: jnp.moveaxis(x.reshape(-1, *x.shape[n_batch:]), 0, -1), block)


def _factor_of(block: Block) -> Array:
    """A square root of the covariance of differences, as [row, arm, weight]; NaN in a bad row. Rows are last here."""
    loc, covariance, mask, unit = boxes.checked_arms(block)
    valid, pairs = ~jnp.isnan(unit), mask & mask[:, None]
    parts = [covariance] if block.lost[1] is None else [covariance, jnp.where(pairs, block.lost[1], 0)]
    variance = boxes.diagonal(covariance)
    # Only differences matter, and those from the steadiest arm lose the least to rounding.
    steadiest = jnp.arange(len(loc))[:, None] == jnp.where(mask, variance, jnp.inf).argmin(0)
    differences = jnp.where(valid & pairs, sum(boxes.relative_to(steadiest, part) for part in parts), 0)
    scale = jnp.sqrt(jnp.maximum(boxes.diagonal(differences), jnp.finfo(loc.dtype).tiny))
    values, vectors = jnp.linalg.eigh(jnp.moveaxis(differences / scale / scale[:, None], -1, 0))
    factor = vectors * jnp.sqrt(jnp.maximum(values, 0))[:, None] * scale.T[..., None]
    # Copies of one arm must tie exactly, so each takes the noise of the first of them.
    apart = sum((boxes.diagonal(part) - part) + (boxes.diagonal(part)[:, None] - part) for part in parts)
    copies = pairs & (apart <= boxes.rounding_of_differences(block, variance, variance[:, None]))
    return jnp.where(valid[:, None, None], jnp.take_along_axis(factor, copies.argmax(0).T[..., None], 1), jnp.nan)


def _correlated(family: Any, key: Array, block: Block, mask: Array) -> tuple[Array, Array, Array]:
    """A matrix that many rows share is factorised once, for the arms that any of them has."""
    (loc, matrix), (lost_loc, lost) = block.parameters, block.lost
    used = mask.any([i for i, n in enumerate(matrix.shape[:-2]) if n == 1], keepdims=True)
    if "factor" in family._rules:  # differences from one of the arms lose the least to rounding
        factor = (
            matrix - jnp.take_along_axis(matrix, used.argmax(-1)[..., None, None], -2) + (0 if lost is None else lost)
        )
    else:
        distinct = Block((jnp.zeros(used.shape, loc.dtype), matrix), (None, lost), used)
        factor = _factor_of(_rows_last(distinct, loc.ndim - 1)).reshape(matrix.shape)
    noise = (factor * jax.random.normal(key, (*loc.shape[:-1], 1, factor.shape[-1]), loc.dtype)).sum(-1)
    valid = (jnp.isfinite(loc) & jnp.isfinite(noise) | ~mask).all(-1)
    return _rows_last((loc, noise if lost_loc is None else noise + lost_loc, valid), loc.ndim - 1)


def _top_arms(family: Any, key: Array, block: Block, n_positions: int) -> Array:
    """The arms with the largest draws, as [position, row]; -1 in a bad row or past the available arms."""
    (draw_key, tie_key), n_batch = jax.random.split(key), block.parameters[0].ndim - 1
    given = jnp.ones(block.parameters[0].shape, bool) if block.mask is None else block.mask
    mask = _rows_last(given, n_batch)
    if hasattr(family, "_draw"):
        centre, offset, valid = _independent(family, draw_key, _rows_last(block, n_batch), mask)
    else:
        centre, offset, valid = _correlated(family, draw_key, block, given)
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


def actions(family: Any, n_positions: int | None, key: Array, block: Block) -> Array:
    """As [...], or for slates [..., position]."""
    batch = block.parameters[0].shape[:-1]
    arms = _top_arms(family, key, lax.stop_gradient(block), n_positions or 1).T
    return arms.reshape(batch if n_positions is None else (*batch, n_positions))
