"""Tests of values, whose errors name the first bad entry. Every part of the package that takes arrays uses them."""

from typing import Any

import jax
import numpy as np

from tsprop_jax._kernels.correlated import boxes


def is_traced(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer)


class BadValueError(ValueError):
    """Keeps which entries were `good`, so that a reader of logs can name the rows and the column."""

    def __init__(self, name: str, good: np.ndarray, values: Any, demand: str) -> None:
        super().__init__(name, good, values, demand)
        self.name, self.good, self.values, self.demand = name, good, values, demand

    def __str__(self) -> str:
        index = tuple(map(int, np.unravel_index(np.argmin(self.good), self.good.shape)))
        found = "" if self.values is None else f"is {np.broadcast_to(self.values, self.good.shape)[index]}, but "
        return f"{self.name}{list(index) if index else ''} {found}{self.demand}"


def require(name: str, good: Any, values: Any, demand: str) -> None:
    if not np.all(good):
        raise BadValueError(name, np.asarray(good), values, demand)


def check_fits(
    name: str, values: np.ndarray, dtype: np.dtype, ignored: Any = False, *, small_too: bool = False
) -> None:
    size, limits = np.abs(values.astype(np.float64)), np.finfo(dtype)
    outside = ((size > limits.max) & (size < np.inf)) | ((size < limits.tiny) & (size > 0) & small_too)
    require(name, ~outside | ignored, values, f"{dtype} cannot hold that; rescale it or enable jax_enable_x64")


def check_covariance(name: str, matrix: np.ndarray, dtype: np.dtype) -> None:
    """The same test as `boxes.is_covariance`, a little stricter so that it explains every row that one refuses."""
    require(name, np.isfinite(matrix), matrix, "must be finite")
    variance = np.diagonal(matrix, axis1=-2, axis2=-1).astype(np.float64)
    floor = np.maximum(variance.max(-1, keepdims=True) * np.finfo(dtype).eps, np.finfo(dtype).tiny * 1e3)
    scale = np.maximum(variance, floor / boxes.INDEFINITE_SLACK) ** -0.5
    correlation = matrix * scale[..., None] * scale[..., None, :]
    symmetric = np.abs(correlation - correlation.mT) <= 0.9 * boxes.ASYMMETRY_SLACK
    require(name, symmetric, matrix, "its mirror image across the diagonal differs; it must be symmetric")
    definite = np.linalg.eigvalsh(correlation)[..., 0] > -0.5 * boxes.INDEFINITE_SLACK
    require(name, definite, None, "is indefinite; a covariance must be positive semidefinite")
