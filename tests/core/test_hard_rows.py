"""Rows built to defeat the fast kernels, and each way of running them."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import tsprop_jax as tp
from tests import exact
from tests.core.test_accuracy import FAMILIES, promised
from tests.shared import pairs
from tsprop_jax._runtime import compiling, host

pytestmark = pytest.mark.optimised


def assert_promises(family, row, truth, double, arms):
    """`truth` is [arm, position], for the `arms` alone."""
    posterior = getattr(tp, family)(*row)
    slate = np.asarray(tp.slate_propensities(posterior, 3))[..., arms, :]
    np.testing.assert_allclose(slate, truth, rtol=0, atol=promised(family, double))
    log_p = np.moveaxis(
        tp.log_propensity(posterior, np.reshape(arms, (-1, 1, 1)), position=np.arange(3)[:, None]), -1, 0
    )
    likely = truth > 1e-6
    np.testing.assert_allclose(np.exp(log_p)[likely], truth[likely], rtol=1e-3)


@pairs(["Normal", "StudentT"], usual="")
def test_a_narrow_arm_at_each_positions_edge(family, double):
    loc, narrow = np.array([3, 1.5, 0, -0.5, 0.25]), 2.0 ** -np.arange(2, 20, 2)[:, None]
    rows = np.array(np.broadcast_arrays(8.0, loc, np.where(np.arange(5) < 3, narrow, 1.0)))[family == "Normal" :]
    truth = np.array([exact.slate(family, row, 3) for row in rows.swapaxes(0, 1)])
    assert_promises(family, rows, truth, double, np.arange(5))


def leader_and_crowd(gap, n):
    """Each position's chance for one standard normal arm, and for each of n others that lie `gap` lower."""
    x = np.linspace(-12, 12, 4801)[:, None]
    above, position = special.ndtr(-x - gap), np.arange(3)
    leader = stats.norm.pdf(x) * stats.binom.pmf(position, n, above)
    leader = leader.sum(0) * 0.005
    return leader, (1 - leader) / n


@pairs(["Normal"], usual="")
def test_hundreds_of_small_threats_add_up(family, double):
    """The crowd is narrow in turn, so that it fits the fewest slots, more of them, or none."""
    cases = [(gap, n) for gap in (0.0, 3.0, 5.5, 7.0, 8.5) for n in (40, 150, 399)]
    loc = np.array([np.r_[0, np.full(n, -gap), np.full(399 - n, -100.0)] for gap, n in cases])
    truth = np.array([leader_and_crowd(*case) for case in cases])
    assert_promises(family, (loc, 1.0), truth, double, [0, 1])


@pairs(FAMILIES, usual="Normal32 Normal64 Beta32 Beta64 Gamma32 StudentT32")
def test_a_small_job_compiles_nothing_and_keeps_the_promises(family, double):
    rows = exact.random_rows(family, 12, seed=4)
    truth = np.array([exact.slate(family, row, 3) for row in rows.swapaxes(0, 1)])
    before = compiling.compiled.cache_info()
    with host.one_off():
        assert_promises(family, rows, truth, double, np.arange(5))
        assert tp.propensities(getattr(tp, family)(*rows)).dtype == jax.dtypes.canonicalize_dtype(float)
    assert compiling.compiled.cache_info() == before
