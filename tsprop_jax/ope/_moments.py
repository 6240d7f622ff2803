"""Means and covariances of per-row terms that merge across batches without cancellation."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any, Self

import numpy as np

_SLAB = 2048  # rows factorised at once, so that they stay in the cache


def _root(table: np.ndarray) -> Any:
    return np.linalg.qr(table, mode="r")


@dataclasses.dataclass(frozen=True)
class Moments:
    """Keeps the R of a QR factorisation of the centred terms. Unlike a covariance matrix, it gives the
    variance of a nearly cancelling combination, such as a paired difference, to full precision."""

    names: tuple[Hashable, ...]
    n_rows: int
    mean: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, terms: Mapping[Any, np.ndarray], counts: np.ndarray | None = None) -> Self:
        """`counts` says how many rows each row stands for."""
        table = np.array(list(terms.values()), np.float64)
        mean, n_rows = np.average(table, 1, counts), table.shape[1] if counts is None else int(counts.sum())
        table -= mean[:, None]
        if counts is not None:
            table *= np.sqrt(counts)
        slabs = [_root(table[:, i : i + _SLAB].T) for i in range(0, table.shape[1], _SLAB)]
        return cls(tuple(terms), n_rows, mean, _root(np.vstack(slabs)))

    def __add__(self, other: Self) -> Self:
        n_rows, gap = self.n_rows + other.n_rows, other.mean - self.mean
        between = gap * np.sqrt(self.n_rows * other.n_rows / n_rows)
        root = _root(np.vstack([self.root, other.root, between]))
        return type(self)(self.names, n_rows, self.mean + gap * (other.n_rows / n_rows), root)

    def stderr(self, slopes: Mapping[Any, float]) -> float:
        """Of the mean of the terms' combination with these `slopes`."""
        spread = np.linalg.norm(self.root @ [slopes.get(name, 0.0) for name in self.names])
        return float(spread / np.sqrt(self.n_rows * (self.n_rows - 1))) if self.n_rows > 1 else np.inf
