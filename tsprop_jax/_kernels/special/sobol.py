"""Scrambled Sobol points, made a chunk at a time from a small table."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

_CHUNK_BITS = 10
CHUNK = 1 << _CHUNK_BITS  # points per chunk


@functools.cache
def _tables(n_dimensions: int, most_chunks: int) -> tuple[np.ndarray, np.ndarray]:
    """The first chunk as [dimension, point], and what each bit of a chunk's number XORs onto it."""
    from scipy.stats import qmc

    sequence = qmc.Sobol(n_dimensions, bits=32, rng=np.random.default_rng(0))
    first, basis = (sequence.random_base2(_CHUNK_BITS) * 2.0**32).astype(np.uint32), []
    for bit in range((most_chunks - 1).bit_length()):
        if skipped := (CHUNK << bit) - sequence.num_generated:
            sequence.fast_forward(skipped)
        basis.append((sequence.random(1)[0] * 2.0**32).astype(np.uint32) ^ first[0])
    return first.T, np.array(basis)


def _mix(x: Array) -> Array:
    """MurmurHash3's finaliser."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def chunk(number: Array, seed: Array, n_dimensions: int, most_chunks: int, dtype: DTypeLike) -> Array:
    """Points inside the open unit cube, as [dimension, CHUNK]. `seed` shifts their digits."""
    first, basis = _tables(n_dimensions, most_chunks)
    used = (number >> jnp.arange(len(basis), dtype=number.dtype)) & 1 == 1
    offset = jnp.bitwise_xor.reduce(jnp.where(used[:, None], basis, 0), axis=0)
    offset ^= _mix(_mix(seed) + jnp.arange(n_dimensions, dtype=jnp.uint32))
    digits = 23 if jnp.finfo(dtype).bits == 32 else 31
    bits = ((first ^ offset[:, None]) >> (32 - digits)).astype(jnp.int32)
    return (bits.astype(dtype) + 0.5) * 2.0**-digits
