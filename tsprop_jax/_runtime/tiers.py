"""Runs a kernel over many rows, in blocks: each tier takes only the rows that the ones before left unsettled."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from tsprop_jax._kernels.backend import Schedule, scheduled
from tsprop_jax._runtime.process import n_cores

SMALLEST_BLOCK = 8  # one vector of floats: fewer rows cost the same
_ACCELERATOR_FACTOR = 256  # a CPU block is sized for the cache; an accelerator's, to fill the device
_ACCELERATOR_VALUES = 1 << 29  # in a block's largest working array
_SPLIT_FACTOR, _LEAST_BLOCKS = 4, 4  # under `jit` a CPU's blocks are this much larger, if the rows fill this many
_RETRIED_SHARE = 16  # a later tier's blocks are this much smaller than they could be, since it gets few rows


@dataclasses.dataclass(frozen=True, eq=False)
class Tier:
    """`function` maps a block of inputs, rows last, to its outputs and which rows it settled."""

    function: Callable[[Any], tuple[Any, Array]]
    rows: int  # per block, on a CPU
    in_numpy: int = 0  # the most rows times arms for which NumPy is quicker than compiling; 0 if it cannot run there
    on_cpu: bool = True  # False for a small grid, where a CPU's next tier takes only the nodes that a row needs
    size: int = 0  # the numbers in one row's largest working array when all nodes are taken at once, if known

    @property
    def accelerator_rows(self) -> int:
        """Per block."""
        return fitting(_ACCELERATOR_VALUES, self.size, 1 << 20) if self.size else self.rows * _ACCELERATOR_FACTOR


def fitting(budget: int, per_row: int, most: int = 256) -> int:
    """The power of two of rows whose working arrays come to about `budget` numbers."""
    return min(most, 1 << max(budget // per_row, 1).bit_length() - 1)


def over_blocks(tier: Tier, blocks: Any, n_blocks: Any = None) -> tuple[Any, Array]:
    """One tier over the first `n_blocks` of `blocks`. Inputs and results are [block, ..., row]."""
    n_all = len(jax.tree.leaves(blocks)[0])
    if n_all == 1:
        return jax.tree.map(lambda x: x[None], tier.function(jax.tree.map(lambda x: x[0], blocks)))

    @jax.jit  # so that finding the shapes and filling the loop share one trace
    def run(i: Any) -> Any:
        return tier.function(jax.tree.map(lambda x: x[i], blocks))

    def store(i: Array, results: Any) -> Any:
        return jax.tree.map(lambda all_, one: lax.dynamic_update_index_in_dim(all_, one, i, 0), results, run(i))

    results = jax.tree.map(lambda x: jnp.zeros((n_all, *x.shape), x.dtype), jax.eval_shape(run, jnp.int32(0)))
    return lax.fori_loop(jnp.int32(0), jnp.int32(n_all if n_blocks is None else n_blocks), store, results)


def sweep(tier: Tier, inputs: Any, block_rows: int) -> tuple[Any, Array]:
    """One tier over `inputs`, whose rows are first and fill whole blocks."""
    # Transposed once, outside the loop: inside it XLA would gather the columns anew for every use.
    blocks = jax.tree.map(lambda x: jnp.moveaxis(x.reshape(-1, block_rows, *x.shape[1:]), 1, -1), inputs)
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 1).reshape(-1, *x.shape[1:-1]), over_blocks(tier, blocks))


def pad_rows(x: Array, multiple: int) -> Array:
    return jnp.pad(x, [(0, -len(x) % multiple)] + [(0, 0)] * (x.ndim - 1), mode="edge")


def _retry(tier: Tier, inputs: Any, results: tuple[Any, Array], block_rows: int) -> tuple[Any, Array]:
    """`results`, with the rows that they leave unsettled computed again by `tier`."""
    settled = results[1]
    pending, n_pending = jnp.nonzero(~settled, size=len(settled))[0], (~settled).sum(dtype=jnp.int32)

    def redo(i: Array, results: tuple[Any, Array]) -> tuple[Any, Array]:
        rows = pending[jnp.minimum(i * block_rows + jnp.arange(block_rows), n_pending - 1)]
        new = sweep(tier, jax.tree.map(lambda x: x[rows], inputs), block_rows)
        return jax.tree.map(lambda all_, some: all_.at[rows].set(some), results, new)

    return lax.fori_loop(jnp.int32(0), -(-n_pending // block_rows), redo, results)


def _unless_settled(redo: Callable[[tuple[Any, Array]], Any], results: tuple[Any, Array]) -> tuple[Any, Array]:
    return lax.cond(results[1].all(), lambda x: x, redo, results)


def _in_small_blocks(tiers: Sequence[Tier], inputs: Any, n_rows: int) -> Any:
    """For a CPU: each block stays in the processor's cache."""

    def block_rows(tier: Tier) -> int:
        return min(tier.rows, -(-n_rows // SMALLEST_BLOCK) * SMALLEST_BLOCK)

    size = block_rows(tiers[0])
    # A direct call gives each core whole blocks. Here XLA splits each operation between the cores instead, and waits
    # for them all, so operations must be larger. That suits a tier of plain array arithmetic, as NumPy could run.
    if tiers[0].in_numpy and n_cores() > 1 and n_rows >= _LEAST_BLOCKS * _SPLIT_FACTOR * size:
        size *= _SPLIT_FACTOR
    results = jax.tree.map(
        lambda x: x[:n_rows], sweep(tiers[0], jax.tree.map(lambda x: pad_rows(x, size), inputs), size)
    )
    for tier in tiers[1:]:
        results = _unless_settled(functools.partial(_retry, tier, inputs, block_rows=block_rows(tier)), results)
    return results[0]


def _in_large_blocks(tiers: Sequence[Tier], inputs: Any, n_rows: int) -> Any:
    """For an accelerator: few launches, and one branch to all the later tiers. Memory is that of one block."""
    n_blocks = -(-n_rows // tiers[0].accelerator_rows)
    size = -(-n_rows // n_blocks)

    @jax.jit  # so that finding the shapes and filling the loop share one trace
    def block(start: Array) -> Any:
        rows = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size), inputs)

        def later(results: tuple[Any, Array]) -> tuple[Any, Array]:
            for tier in tiers[1:]:
                results = _retry(tier, rows, results, min(max(tier.accelerator_rows // _RETRIED_SHARE, 1), size))
            return results

        results = sweep(tiers[0], rows, size)
        return (_unless_settled(later, results) if tiers[1:] else results)[0]

    def store(i: Array, results: Any) -> Any:
        start = jnp.minimum(i * size, n_rows - size)  # the last block overlaps the one before, so nothing is padded
        return jax.tree.map(
            lambda all_, one: lax.dynamic_update_slice_in_dim(all_, one, start, 0), results, block(start)
        )

    if n_blocks == 1:
        return block(jnp.int32(0))
    empty = jax.tree.map(lambda x: jnp.zeros((n_rows, *x.shape[1:]), x.dtype), jax.eval_shape(block, jnp.int32(0)))
    return lax.fori_loop(jnp.int32(0), jnp.int32(n_blocks), store, empty)


def run_traced(tiers: Sequence[Tier], inputs: Any, way: Schedule) -> Any:
    """All tiers as one JAX computation."""
    n_rows = len(jax.tree.leaves(inputs)[0])
    inputs = lax.optimization_barrier(inputs)  # XLA reassociates sums of constants, which undoes compensation
    with scheduled(way):
        if way == "cpu":
            return _in_small_blocks([tier for tier in tiers if tier.on_cpu], inputs, n_rows)
        return _in_large_blocks(tiers, inputs, n_rows)
