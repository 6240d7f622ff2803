"""Runs tiers on concrete arrays on a CPU: on every core, with two compilations a tier whatever the batch size.

XLA keeps loops over small blocks on one core, so chunks of rows go to a pool of threads. A later tier
is compiled only once some row needs it.
"""

import contextlib
import contextvars
import functools
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from tsprop_jax._kernels.special.floats import x64_enabled
from tsprop_jax._runtime.store import stored
from tsprop_jax._runtime.tiers import SMALLEST_BLOCK, Tier, over_blocks

_MOST_BLOCKS, _CHUNK_VALUES = (
    32,
    1 << 19,
)  # in a chunk: enough to hide the cost of a call, and few enough to stay in the cache
_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,  # XLA stops at 256 bits unless asked; harmless without AVX-512
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # the cores are busy with other chunks already
}
_QUICK_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
_quick = contextvars.ContextVar("quick", default=False)
_ALIGNMENT = 64  # bytes; JAX adopts a NumPy buffer without a copy only if it is aligned so


@contextlib.contextmanager
def compiling_quickly(quick: bool = True) -> Iterator[None]:
    """For a small job that runs once: kernels compile in half the time, and run some times slower."""
    token = _quick.set(quick or _quick.get())
    try:
        yield
    finally:
        _quick.reset(token)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ThreadPoolExecutor(cores, thread_name_prefix="tsprop")


@functools.lru_cache(512)
def _compiled(tier: Tier, structure: Any, types: tuple[Any, ...], x64: bool, quick: bool) -> Any:
    def run(n_blocks: Any, *leaves: Any) -> Any:
        return jax.tree.leaves(over_blocks(tier, jax.tree.unflatten(structure, leaves), n_blocks))

    def build() -> Any:
        lowered = jax.jit(run).lower(np.int32(0), *(jax.ShapeDtypeStruct(*x) for x in types))
        try:
            return lowered.compile(_OPTIONS | (_QUICK_OPTIONS if quick else {}))
        except jax.errors.JaxRuntimeError:  # a later XLA may not know an option
            return lowered.compile()

    return stored((tier.function, str(structure), types, x64, quick), build)


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def _as_blocks(rows: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """[row, ...] as the first blocks of [block, ..., row]; the last row fills its block. NumPy does this faster."""
    blocks, (n_whole, n_left) = _aligned(shape, rows.dtype), divmod(len(rows), shape[-1])
    rows_first = np.moveaxis(blocks, -1, 1)
    rows_first[:n_whole] = rows[: len(rows) - n_left].reshape(n_whole, *rows_first.shape[1:])
    if n_left:
        rows_first[n_whole, :n_left], rows_first[n_whole, n_left:] = rows[-n_left:], rows[-1]
    return blocks


def _blocks_per_chunk(leaves: list[np.ndarray], block_rows: int) -> int:
    return min(max(_CHUNK_VALUES // (block_rows * max(x[0].size for x in leaves)), 1), _MOST_BLOCKS)


def _run_tier(tier: Tier, structure: Any, leaves: list[np.ndarray], pending: Any, outputs: list[np.ndarray]) -> None:
    """Fills the `pending` rows of `outputs`. If that is None, it makes the outputs and fills all rows."""
    n_rows, x64 = len(leaves[0]), x64_enabled()
    n_pending = n_rows if pending is None else len(pending)
    block_rows = min(tier.rows, SMALLEST_BLOCK) if n_rows <= SMALLEST_BLOCK else tier.rows
    n_blocks = SMALLEST_BLOCK // block_rows if n_rows <= SMALLEST_BLOCK else _blocks_per_chunk(leaves, block_rows)
    types = tuple(((n_blocks, *x.shape[1:], block_rows), x.dtype) for x in leaves)
    compiled = _compiled(tier, structure, types, x64, _quick.get())
    if not outputs:
        outputs += (_aligned((n_rows, *x.shape[1:-1]), x.dtype) for x in compiled.out_info)
    stride = block_rows * (min(n_blocks, -(-n_pending // (2 * block_rows))) if n_rows > SMALLEST_BLOCK else n_blocks)

    def run_chunk(start: int) -> None:
        count = min(stride, n_pending - start)
        rows, used = (
            slice(start, start + count) if pending is None else pending[start : start + count],
            -(-count // block_rows),
        )
        chunk = [_as_blocks(x[rows], shape) for x, (shape, _) in zip(leaves, types, strict=True)]
        with jax.enable_x64(x64):  # the setting is per thread
            results = compiled(np.int32(used), *chunk)
        for output, result in zip(outputs, results, strict=True):
            output[rows] = np.moveaxis(np.asarray(result)[:used], -1, 1).reshape(-1, *output.shape[1:])[:count]

    if n_pending <= stride:
        run_chunk(0)
    else:
        list(_pool(os.getpid()).map(run_chunk, range(0, n_pending, stride)))


def run_on_host(tiers: tuple[Tier, ...], structure: Any, leaves: list[np.ndarray]) -> list[np.ndarray]:
    outputs: list[np.ndarray] = []  # the last says which rows are settled
    _run_tier(tiers[0], structure, leaves, None, outputs)
    for tier in tiers[1:]:
        if len(pending := np.flatnonzero(~outputs[-1])):
            _run_tier(tier, structure, leaves, pending, outputs)
    return outputs[:-1]
