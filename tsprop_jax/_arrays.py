"""Helpers for the parts that compute in NumPy float64 when they can, and in JAX when they must."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tsprop_jax._checks import require
from tsprop_jax._posteriors.base import as_array


def floats(**named: Any) -> tuple[Any, list[Any]]:
    """NumPy and float64 arrays, checked to be finite; or, if any is traced, `jax.numpy` and JAX arrays."""
    arrays = {name: as_array(name, x) for name, x in named.items()}
    if any(isinstance(x, jax.core.Tracer) for x in arrays.values()):
        return jnp, [jnp.asarray(x, float) if not jnp.issubdtype(x.dtype, jnp.floating) else x for x in arrays.values()]
    wide = {name: np.asarray(x, np.float64) for name, x in arrays.items()}
    for name, x in wide.items():
        require(name, np.isfinite(x), x, "must be finite")
    return np, list(wide.values())


def rows(**named: Any) -> tuple[Any, list[Any]]:
    """`floats`, for arrays that each hold one number per logged row."""
    xp, arrays = floats(**named)
    if len({x.shape for x in arrays}) > 1 or arrays[0].ndim != 1 or not arrays[0].size:
        shapes = ", ".join(f"{name} {x.shape}" for name, x in zip(named, arrays, strict=True))
        raise ValueError(f"expected one number per row, and at least one row, but the shapes are {shapes}")
    return xp, arrays


def actions(action: Any, n_rows: int, n_arms: int) -> np.ndarray:
    action = np.asarray(action)
    if action.shape != (n_rows,) or (n_rows and not np.issubdtype(action.dtype, np.integer)):
        raise ValueError(f"action must be {n_rows} integers, one per row, not {action.dtype} {action.shape}")
    require(
        "action", (action >= 0) & (action < n_arms), action, f"with {n_arms} arms it must be from 0 to {n_arms - 1}"
    )
    return action.astype(np.intp)


def positive(**named: Any) -> None:
    for name, value in named.items():
        require(name, (np.asarray(value) > 0) & np.isfinite(value), value, "must be positive and finite")
