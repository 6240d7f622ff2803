"""Turns what a caller passes into a broadcast `Block` of the working dtype. The dtype is decided here alone."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tsprop_jax._kernels.block import Block
from tsprop_jax._kernels.special.floats import x64_enabled
from tsprop_jax._posteriors import Posterior
from tsprop_jax._posteriors.base import as_array
from tsprop_jax._runtime.rowwise import is_sharded


def is_traced(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer)


def library(x: Any) -> Any:
    """NumPy for arrays already in this process's memory, since JAX would compile anew for each shape."""
    on_device = isinstance(x, jax.Array) and (is_traced(x) or is_sharded(x) or jax.default_backend() != "cpu")
    return jnp if on_device else np


def working_dtype(arrays: Sequence[Any]) -> np.dtype:
    """JAX's rule, but never below float32. Whole numbers and Python scalars take the others' type."""
    floats = [
        x.dtype
        for x in arrays
        if jnp.issubdtype(x.dtype, jnp.floating) and x.ndim and not getattr(x, "weak_type", False)
    ]
    wide = x64_enabled() and (not floats or any(dtype == np.float64 for dtype in floats))
    return np.dtype(np.float64 if wide else np.float32)


def narrowed(x: Any, dtype: np.dtype, *, keep_lost: bool) -> tuple[Any, Any]:
    """`x` as `dtype`, and what that loses of a concrete array (None if nothing)."""
    if library(x) is jnp:
        return jnp.asarray(x, dtype), None
    x = np.asarray(x)
    if x.dtype == dtype or dtype == np.float64:
        return x.astype(dtype, copy=False), None
    with np.errstate(all="ignore"):
        result = x.astype(dtype)
        lost = (x - result).astype(dtype) if keep_lost else None
    if lost is not None and not np.isfinite(lost).all():
        lost = np.nan_to_num(lost, nan=0, posinf=0, neginf=0)
    return result, lost if lost is not None and lost.any() else None


def broadcast(x: Any, shape: tuple[int, ...]) -> Any:
    return x if x is None or x.shape == shape else library(x).broadcast_to(x, shape)


def common_shape(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(
            " and ".join(f"{name} {shape}" for name, shape in shapes.items()) + " do not broadcast"
        ) from None


def as_index(name: str, value: Any) -> Any:
    index = as_array(name, value)
    if not jnp.issubdtype(index.dtype, jnp.integer) and index.size:
        raise TypeError(f"{name} must hold integers, not {index.dtype}")
    return index


def _int32(index: Any) -> Any:
    if index is None or index.dtype == np.int32:
        return index
    xp, most = library(index), min(2**31 - 1, jnp.iinfo(index.dtype).max) if index.size else 0
    return xp.where((index >= 0) & (index <= most), xp.asarray(index).astype(np.int32), np.int32(-1))


@dataclasses.dataclass(frozen=True)
class Request:
    """One call's arguments, with their shapes checked."""

    posterior: Posterior
    mask: Any = None
    action: Any = None
    position: Any = None

    @classmethod
    def of(cls, posterior: Posterior, mask: Any, action: Any = None, position: Any = None) -> "Request":
        if not isinstance(posterior, Posterior):
            raise TypeError(
                f"expected a posterior such as tsprop_jax.Normal, not {type(posterior).__name__}; "
                "tsprop_jax.interop converts those of other libraries"
            )
        if mask is not None:
            mask = as_array("mask", mask)
            if mask.dtype != bool:
                raise TypeError(f"mask must hold booleans, True where an arm is available, not {mask.dtype}")
            if mask.shape[-1:] not in ((), (1,), posterior.shape[-1:]):
                raise ValueError(f"mask {mask.shape} must end in the posterior's {posterior.shape[-1]} arms")
        indices = (None if x is None else as_index(name, x) for name, x in (("action", action), ("position", position)))
        return cls(posterior, mask, *indices)

    @property
    def family(self) -> Any:
        return type(self.posterior)

    @property
    def n_arms(self) -> int:
        return self.posterior.shape[-1]

    @property
    def policy_batch(self) -> tuple[int, ...]:
        """The batch axes of the posterior and the mask."""
        return common_shape({"the posterior": self.posterior.shape, "mask": np.shape(self.mask)})[:-1]

    @property
    def batch(self) -> tuple[int, ...]:
        shapes = {name: x.shape for name in ("action", "position") if (x := getattr(self, name)) is not None}
        return common_shape({"the posterior's batch axes": self.policy_batch, **shapes})

    def block(self) -> Block:
        batch, arms = self.batch, (self.n_arms,)
        values = [as_array(name, x) for name, x in zip(self.posterior._rules, self.posterior._parameters, strict=True)]
        dtype, parameters, lost = working_dtype(values), [], []
        for name, value in zip(self.posterior._rules, values, strict=True):
            shape = batch + arms * (2 if name == "covariance" else 1)
            value, rest = narrowed(value, dtype, keep_lost=name in self.posterior._placing)
            parameters.append(broadcast(value, shape))
            lost.append(broadcast(rest, shape))
        indices = (broadcast(_int32(x), batch) for x in (self.action, self.position))
        return Block(tuple(parameters), tuple(lost), broadcast(self.mask, batch + arms), *indices)

    def repeats_policies(self, n_cases: int) -> bool:
        """Whether a table of `n_cases` answers for each posterior is much smaller than the batch."""
        return 2 * n_cases * math.prod(self.policy_batch) <= math.prod(self.batch)


def for_each(block: Block, n_batch: int, **indices: np.ndarray) -> Block:
    """Adds a last batch axis along which `block`'s action or position runs through `indices`."""
    (size,) = {len(x) for x in indices.values()}

    def repeat(x: Any) -> Any:
        return broadcast(library(x).expand_dims(x, n_batch), (*x.shape[:n_batch], size, *x.shape[n_batch:]))

    shape = (*block.parameters[0].shape[:n_batch], size)
    filled = {name: np.broadcast_to(x.astype(np.int32), shape) for name, x in indices.items()}
    return jax.tree.map(repeat, block)._replace(**filled)
