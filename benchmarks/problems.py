"""Rows that all differ, in float32, and SciPy's slow answers for the first few."""

import numpy as np

from tests import exact


def normal(n_rows: int, n_arms: int = 10) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """loc, scale, and an action that the policy played."""
    rng, shape = np.random.default_rng(0), (n_rows, n_arms)
    loc, scale = rng.normal(0, 0.7, shape).astype(np.float32), (0.1 ** rng.random(shape)).astype(np.float32)
    return loc, scale, rng.normal(loc, scale).argmax(1).astype(np.int32)


def catalogue(n_rows: int, n_arms: int = 500) -> tuple[np.ndarray, np.ndarray]:
    """loc and scale of a trained ranker, under which a few dozen arms have a chance."""
    rng, shape = np.random.default_rng(0), (n_rows, n_arms)
    return rng.normal(size=shape).astype(np.float32), (0.2 * 0.15 ** rng.random(shape)).astype(np.float32)


def student_t(n_rows: int) -> tuple[np.ndarray, ...]:
    df = 4 * 250 ** np.random.default_rng(1).random((n_rows, 10))
    return df.astype(np.float32), *normal(n_rows)[:2]


def beta(n_rows: int, n_arms: int = 10, fewest: int = 100, most: int = 100_000) -> tuple[np.ndarray, np.ndarray]:
    rng, shape = np.random.default_rng(0), (n_rows, n_arms)
    trials = (fewest * (most / fewest) ** rng.random(shape)).astype(int)
    clicks = rng.binomial(trials, rng.uniform(0.02, 0.06, shape))
    return (1 + clicks).astype(np.float32), (1 + trials - clicks).astype(np.float32)


def truth(family: str, *parameters: np.ndarray, n_rows: int = 40, depth: int = 1) -> np.ndarray:
    slates = np.array([exact.slate(family, row, depth) for row in zip(*(x[:n_rows] for x in parameters), strict=True)])
    return slates[..., 0] if depth == 1 else slates


def played(p: np.ndarray, action: np.ndarray) -> np.ndarray:
    return p[np.arange(len(p)), action[: len(p)]]
