"""Sums over rows that belong together, which add up across batches and machines."""

import dataclasses
import math
from typing import Any, Self

import numpy as np

from tsprop_jax.ope._formulas import ratio, z_score

_FEWEST_ROWS = 10
_FEWEST_UNITS = 30  # below this, a few heavy users make the variance too small even with Student's t


def _summed(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not (keys[1:] >= keys[:-1]).all():
        order = np.lexsort(keys.T[::-1])
        keys, values = keys[order], values[:, order]
    starts = np.flatnonzero(np.r_[True, (keys[1:] != keys[:-1]).any(1)][: len(keys)])
    return keys[starts], np.add.reduceat(values, starts, 1)


@dataclasses.dataclass(frozen=True)
class Grouped:
    """For each distinct key, the sums of some named terms.

    Parts are merged only now and then, which keeps that cheap.
    """

    names: tuple[Any, ...]
    parts: tuple[tuple[np.ndarray, np.ndarray], ...]  # keys [group, part of the key], and sums [term, group]

    @classmethod
    def of(cls, keys: list[np.ndarray], terms: dict[Any, np.ndarray], counts: np.ndarray | None = None) -> Self:
        """`counts` says how many rows each row stands for."""
        values = np.array(list(terms.values()), np.float64)
        if counts is not None:
            values *= counts
        return cls(tuple(terms), (_summed(np.stack(keys, 1), values),))

    def __add__(self, other: Self) -> Self:
        both = type(self)(self.names, self.parts + other.parts)
        return both._merged() if sum(len(keys) for keys, _ in both.parts) >= 2 * len(both.parts[0][0]) else both

    def _merged(self) -> Self:
        keys, sums = zip(*self.parts, strict=True)
        return self if len(keys) == 1 else type(self)(self.names, (_summed(np.vstack(keys), np.hstack(sums)),))

    def table(self) -> tuple[np.ndarray, dict[Any, np.ndarray]]:
        """The keys in order, and each term's sums."""
        keys, sums = self._merged().parts[0]
        return keys, dict(zip(self.names, sums, strict=True))

    def pooled(self, small: np.ndarray) -> Self:
        """With one key in place of all those whose first part is among `small`."""
        keys, sums = self._merged().parts[0]
        if len(small) > 1:
            keys = keys.copy()
            keys[np.isin(keys[:, 0], small), 0] = small[0]
            keys, sums = _summed(keys, sums)
        return type(self)(self.names, ((keys, sums),))


def numbered(name: str, labels: Any, n_rows: int) -> np.ndarray:
    """Labels of any kind as whole numbers, in their sorted order."""
    labels = np.asarray(labels)
    if labels.shape != (n_rows,):
        raise ValueError(f"{name} must hold one label for each of the {n_rows} rows, not {labels.shape}")
    try:
        if not (missing := (labels != labels) | (labels == None)).any():  # noqa: E711
            return np.unique(labels, return_inverse=True)[1]
    except TypeError:
        raise ValueError(f"{name} must hold labels of one type, with none missing") from None
    raise ValueError(f"{name}[{missing.argmax()}] is missing")


def effective_count(weight: Any) -> Any:
    return ratio(weight.sum() ** 2, (weight * weight).sum())


def t_score(confidence: float, n_units: float) -> float:
    """Student's quantile at `n_units` - 1 degrees of freedom."""
    z, df = z_score(confidence), n_units - 1
    if df > 1000:  # a series, which saves loading SciPy
        return z + (z**3 + z) / (4 * df) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * df**2)
    from scipy import special

    return float(special.stdtrit(df, (1 + confidence) / 2)) if df > 0.1 else math.inf


def clustered_stderr(influence: Any, n_rows: int, n_units: float) -> Any:
    """From each unit's sum of its rows' centred influences."""
    return ((influence * influence).sum() * n_units / (n_units - 1)) ** 0.5 / n_rows if n_units > 1 else math.inf


def too_few_units(n_units: float, *, single_rows: bool = False) -> list[str]:
    noun, fewest = ("rows", _FEWEST_ROWS) if single_rows else ("units", _FEWEST_UNITS)
    if n_units >= fewest:
        return []
    return [
        f"Once weighted, the evidence comes from only about {n_units:.0f} {noun}, so the interval cannot be trusted. "
        "Collect more, or spread the traffic more evenly."
    ]
