"""The goodness-of-fit test that every adapter must pass."""

import numpy as np
from scipy import stats

import tsprop_jax as tp

DRAWS = 20_000
RNG = np.random.default_rng(0)
X, ACTION = RNG.normal(size=(24, 2)), np.arange(24) % 3
REWARD = (RNG.random(24) < 0.5).astype(int)
CONTEXT = np.array([[0.8, -0.4]])


def assert_plays(posterior, chosen):
    """`chosen` holds the indices of the arms that the library played."""
    p = np.asarray(tp.propensities(posterior), float).ravel()
    counts, likely = np.bincount(np.ravel(chosen), minlength=len(p)), p > 1e-3
    assert counts.sum() == DRAWS and likely.sum() > 1
    assert stats.chisquare(counts[likely], p[likely] / p[likely].sum() * counts[likely].sum()).pvalue > 1e-4
    assert counts[~likely].sum() <= 3 * DRAWS * p[~likely].sum() + 5
