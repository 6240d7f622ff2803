"""Names the cause of a bad value. Kernels turn bad rows into NaN, so a good concrete call never pays for this."""

import warnings
from typing import Any

import numpy as np

from tsprop_jax._kernels.correlated import boxes
from tsprop_jax._propensity.inputs import Request, is_traced, library, working_dtype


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


def check_values(request: Request) -> None:
    """Raises for the first bad value among the arguments that are concrete."""
    posterior, n_arms = request.posterior, request.n_arms
    for name in ("action", "position"):
        if (index := getattr(request, name)) is not None and not is_traced(index):
            index = np.asarray(index)
            require(
                name, (index >= 0) & (index < n_arms), index, f"with {n_arms} arms it must be from 0 to {n_arms - 1}"
            )
    if is_traced(request.mask):
        return
    mask = np.asarray(True if request.mask is None else request.mask)
    require("mask", mask.any(-1) if mask.ndim else mask, None, "leaves no arm available")
    dtype = working_dtype([np.asarray(x) if np.isscalar(x) else x for x in posterior._parameters])
    for (name, rule), value in zip(posterior._rules.items(), posterior._parameters, strict=True):
        if is_traced(value):
            continue
        value = np.asarray(value)
        used = np.atleast_1d(mask)[..., None] & np.atleast_1d(mask)[..., None, :] if name == "covariance" else mask
        require(name, rule.holds(value) | ~used, value, f"must be {rule.wording}")
        check_fits(name, value, dtype, ~used, small_too=name not in ("loc", "covariance"))
        if name == "covariance":
            check_covariance(name, np.where(used, value, 0), dtype)


def has_nan(result: Any) -> bool:
    xp = library(result)
    return not is_traced(result) and bool(result.size and xp.isnan(xp.asarray(result).max()))


def warn_of_nan(result: Any, n_batch: int, advice: str) -> None:
    bad = np.isnan(np.asarray(result)).any(tuple(range(n_batch, result.ndim)))
    first = f", first at {list(map(int, np.argwhere(bad)[0]))}" if n_batch else ""
    message = f"{bad.sum()} of {bad.size} rows missed the promised accuracy and are NaN{first}; {advice}"
    warnings.warn(message, RuntimeWarning, stacklevel=4)
