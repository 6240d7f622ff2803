"""Rows built to defeat the fast kernels, and each way of running them."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import tsprop_jax as tp
from tests import exact, grouped, search
from tests.core.test_accuracy import FAMILIES, promised
from tests.shared import pairs
from tsprop_jax._kernels import backend
from tsprop_jax._kernels.special import logit_density, saddlepoint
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


@pytest.mark.parametrize("family", FAMILIES)
def test_the_searchs_own_answers_match_scipy(family):
    groups, sizes = exact.random_rows(family, 1, n_arms=3)[:, 0], [1, 3, 2]
    truth = exact.slate(family, groups.repeat(sizes, 1), 3)
    np.testing.assert_allclose(grouped.slate(family, groups, sizes, 3).repeat(sizes, 0), truth, rtol=0, atol=1e-12)


# Rows that once broke a promise: a family, its groups' parameters, and their sizes. The first arm is the one played.
FOUND = {
    "one beside a crowd": ("Normal", [[1.25, 0], [0.5, 1]], [1, 99]),
    "one beside a thousand": ("Normal", [[1.75, 0], [0.375, 1]], [1, 999]),
    "a Beta cold start": ("Beta", [[14, 2], [60, 30]], [1, 99]),
    "narrow beside wide": ("Normal", [[0, 1, -9], [1e-6, 1, 1]], [1, 1, 1]),
    "narrow among wide": ("Normal", [[-0.3, 0.6, 0.2, -0.1], [1e-6, 0.9, 0.3, 0.5]], [1, 1, 1, 2]),
    "narrow and tied, far from 0": (
        "Normal",
        [[4.979353, 4.951997, 4.966496, 4.979353, 4.979353], [8.8e-8, 0.018, 0.0212, 5.48e-8, 8.12e-8]],
        [1, 1, 1, 1, 2],
    ),
    "a rival that hardly bends the log": (
        "Normal",
        [[3.3737216, -0.5105, 3.373743, 3.43007, 7.342], [3.416e-5, 4.481, 4.699e-5, 2.211e-5, 4.586]],
        [1, 1, 1, 1, 1],
    ),
    "a crowd that rounds one way": (
        "Normal",
        [[-2.023038, -13.1413, -14.6402, -9.16632], [7.323e-5, 5.512, 5.242, 1.602327]],
        [1, 1, 1, 54],
    ),
    "a sum that rounds one way": ("Normal", [[-0.6906189, -0.7054716], [4.03822e-4, 4.274204e-3]], [1, 59]),
    "a lopsided integrand": (
        "Normal",
        [[-1.569046, -2.131704, -22.16667, -4.474775, -6.062159], [0.350385, 0.622974, 6.783937, 0.732274, 2.330761]],
        [1, 23, 24, 11, 1],
    ),
}


@pytest.mark.parametrize("name", FOUND)
def test_rows_that_were_once_missed(name, double):
    family, parameters, sizes = FOUND[name]
    row = np.array(parameters, np.float32).astype(float), np.array(sizes)
    with search.scheduled("numpy"):
        shares = search.Judge(family, sum(sizes), double).shares([row], None)
    assert max(x.max() for x in shares.values()) <= 1, shares


def test_a_crowd_in_the_compiled_grid():
    """Its check is a loop of its own, which NumPy does not run."""
    lead, scale = (x.ravel() for x in np.meshgrid([1, 1.25, 1.5, 2], [0.375, 0.5, 0.625]))
    truth = [grouped.slate("Normal", [[x, 0], [y, 1]], [1, 99], 1)[0, 0] for x, y in zip(lead, scale, strict=True)]
    posterior = tp.Normal(np.c_[lead, np.zeros((12, 99))], np.c_[scale, np.ones((12, 99))])
    np.testing.assert_allclose(np.exp(tp.log_propensity(posterior, 0)), truth, rtol=0, atol=2e-6)


@pairs(FAMILIES, usual="")
def test_a_short_search_finds_nothing(family, double):
    with search.scheduled("numpy"):
        found = search.hunt(search.Judge(family, 8, double), 4, np.random.default_rng(5))
    assert all(share <= 1 for share, _ in found.values()), found


def test_no_chance_is_below_0_or_above_1():
    """CDFs that are summed from densities can stray past their limits by rounding."""
    with host.one_off():
        p = tp.slate_propensities(tp.Beta(np.float32([12, 20, 28, 176]), np.float32([565, 914, 990, 1303])), 2)
    assert p.min() >= 0 and p.max() <= 1


@pytest.mark.parametrize("alpha, beta", [(1, 1), (1, 1e6), (1e5, 1), (3, 100), (1e3, 2), (30, 30), (1e6, 1e7)])
def test_saddlepoint_tails_keep_their_bound(alpha, beta):
    z = np.sinh(np.linspace(-6, 4, 500, dtype=np.float32))
    with backend.scheduled("numpy"), np.errstate(all="ignore"):
        arm = logit_density.shape(np.float32([alpha]), np.float32([beta]))
        x = np.log(alpha / beta) + z.astype(float) * arm.width
        cdf = np.where(
            x < 0, special.betainc(alpha, beta, special.expit(x)), special.betaincc(beta, alpha, special.expit(-x))
        )
        error = np.abs(saddlepoint.tail(arm, z).log_chances()[0] - np.log(cdf))
        assert (error <= saddlepoint.error(arm, z) + 5e-6 * np.maximum(1, -np.log(cdf)))[cdf > 1e-250].all()


@pytest.mark.parametrize("family", ["Beta", "Gamma"])
def test_rare_actions_with_few_counts_and_many(family):
    rows = [
        (np.array([[clicks, 2 * rival, rival], [100 * clicks, 20 * rival, 15 * rival]], float), np.array([1, 1, 3]))
        for clicks in (1, 30, 3000)
        for rival in (0.5, 1, 3, 10, 100)
    ]
    with search.scheduled("numpy"):
        assert search.Judge(family, 5, False).shares(rows, None)["first position"].max() <= 1


@pytest.mark.thorough
def test_a_rare_action_behind_a_thousand_like_arms():
    """Their rounding once looked like an integrand that no panel could resolve."""
    groups, sizes = np.float32([[-6.9001637, -4.3981085], [1.5367352, 2.6069446]]), [1, 999]
    with host.one_off():
        log_p = tp.log_propensity(tp.Normal(*groups.repeat(sizes, 1)), 0, position=np.arange(3))
    np.testing.assert_allclose(log_p, np.log(grouped.slate("Normal", groups.astype(float), sizes, 3)[0]), atol=1e-3)
