"""Runs a kernel over many rows, in blocks: each tier takes only the rows that the ones before left unsettled."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

SMALLEST_BLOCK = 8  # one vector of floats: fewer rows cost the same
_ACCELERATOR_FACTOR = 256  # a CPU block is sized for the cache; an accelerator's, to fill the device


@dataclasses.dataclass(frozen=True, eq=False)
class Tier:
    """`function` maps a block of inputs, rows last, to its outputs and which rows it settled."""

    function: Callable[[Any], tuple[Any, Array]]
    rows: int  # per block, on a CPU
    in_numpy: int = 0  # the most rows times arms for which NumPy is quicker than compiling; 0 if it cannot run there

    def block_rows(self, n_rows: int, platform: str) -> int:
        most = self.rows * (1 if platform == "cpu" else _ACCELERATOR_FACTOR)
        return min(most, -(-n_rows // SMALLEST_BLOCK) * SMALLEST_BLOCK)


@contextlib.contextmanager
def plain_settings() -> Iterator[None]:
    """Kernels are written for JAX's default rules of promotion, whatever the caller has chosen for their own code."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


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


def _retry(tier: Tier, inputs: Any, results: tuple[Any, Array], platform: str) -> tuple[Any, Array]:
    settled = results[1]
    n_rows = len(settled)
    block_rows = tier.block_rows(n_rows, platform)
    n_pending = (~settled).sum(dtype=jnp.int32)

    def redo_all() -> tuple[Any, Array]:
        pending = jnp.nonzero(~settled, size=n_rows)[0]

        def redo(i: Array, results: tuple[Any, Array]) -> tuple[Any, Array]:
            rows = pending[jnp.minimum(i * block_rows + jnp.arange(block_rows), n_pending - 1)]
            new = sweep(tier, jax.tree.map(lambda x: x[rows], inputs), block_rows)
            return jax.tree.map(lambda all_, some: all_.at[rows].set(some), results, new)

        return lax.fori_loop(jnp.int32(0), -(-n_pending // block_rows), redo, results)

    return lax.cond(n_pending > 0, redo_all, lambda: results)


def run_traced(tiers: tuple[Tier, ...], inputs: Any, platform: str) -> Any:
    """All tiers as one JAX computation."""
    n_rows = len(jax.tree.leaves(inputs)[0])
    block_rows = tiers[0].block_rows(n_rows, platform)
    inputs = lax.optimization_barrier(inputs)  # XLA reassociates sums of constants, which undoes compensation
    results = sweep(tiers[0], jax.tree.map(lambda x: pad_rows(x, block_rows), inputs), block_rows)
    results = jax.tree.map(lambda x: x[:n_rows], results)
    for tier in tiers[1:]:
        results = _retry(tier, inputs, results, platform)
    return results[0]
