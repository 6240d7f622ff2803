"""Derivatives, against finite differences of SciPy's answers."""

import jax
import numpy as np
import pytest
from scipy import stats

import tsprop_jax as tp
from tests import exact
from tests.core.test_accuracy import two_of
from tests.shared import pairs


def close(ours, truth, share):
    for mine, theirs in zip(jax.tree.leaves(ours), truth, strict=True):
        assert np.abs(mine - theirs).max() <= share * np.abs(theirs).max()


@pairs(["Normal", "Beta", "Gamma", "StudentT"], usual="Normal32 Normal64 Beta32 StudentT32")
def test_log_propensity(family, double):
    row = exact.random_rows(family, 1, seed=2)[:, 0]
    action = int(np.argsort(exact.propensities(family, *row))[-2])
    truth = exact.differences(lambda x: np.log(exact.propensities(family, *x)[action]), row)
    close(jax.grad(tp.log_propensity)(getattr(tp, family)(*row), action), truth, 1e-6 if double else 1e-3)


@pytest.mark.parametrize(
    "family, depth",
    [("Normal", 1), ("Normal", 3), *(pytest.param("Beta", x, marks=pytest.mark.thorough) for x in (1, 2))],
)
def test_all_arms_forward_and_reverse(family, depth):
    row = exact.random_rows(family, 1, seed=2)[:, 0]
    rng = np.random.default_rng(0)
    weights, direction = rng.normal(size=(5, depth)), rng.normal(size=row.shape) * row
    truth = exact.differences(lambda x: (exact.slate(family, x, depth) * weights).sum(), row)

    def value(x):
        return (tp.slate_propensities(getattr(tp, family)(*x), depth) * weights).sum()

    close(list(jax.grad(value)(row)), truth, 1e-3)
    assert jax.jvp(value, (row,), (direction,))[1] == pytest.approx((truth * direction).sum(), rel=2e-3)


@pytest.mark.thorough
def test_beta_arms_whose_tails_reach_hundreds_of_logits():
    """With beta 1, arms win in proportion to alpha."""
    alpha = np.array([0.01, 0.03, 0.02, 0.05, 0.015])
    slope = jax.grad(tp.log_propensity)(tp.Beta(alpha, np.ones(5)), 1)
    close(slope.alpha, [(np.arange(5) == 1) / alpha - 1 / alpha.sum()], 1e-3)
    assert np.isfinite(jax.grad(tp.log_propensity)(tp.Beta(alpha, alpha[::-1]), 1).beta).all()


def test_a_later_position():
    row = exact.random_rows("Normal", 1, seed=2)[:, 0]
    action = int(exact.slate("Normal", row, 3)[:, 2].argmax())
    truth = exact.differences(lambda x: np.log(exact.slate("Normal", x, 3)[action, 2]), row)
    close(jax.grad(lambda x: tp.log_propensity(x, action, position=2))(tp.Normal(*row)), truth, 1e-3)


@pytest.mark.parametrize("n_arms", [2, 3])
def test_two_arms_however_rare_or_unlike(double, n_arms):
    ratio, gap = (x.ravel() for x in np.meshgrid([1e-6, 1e-3, 0.1, 1, 30, 1e6], [-30, -6, -3, 0.5, 2]))
    spread = np.hypot(1, ratio)
    loc, scale = np.c_[gap * spread, 0 * gap], np.c_[ratio, np.ones_like(ratio)]
    hazard = (np.exp(stats.norm.logpdf(gap) - stats.norm.logcdf(gap)) / spread)[:, None]
    truth = np.hstack([hazard * [1, -1], -hazard * (gap / spread)[:, None] * scale])
    posterior, mask = two_of(n_arms, loc, scale)
    slopes = jax.grad(lambda x: tp.log_propensity(x, 0, mask=mask).sum())(posterior)
    ours = np.hstack([x[:, :2] for x in jax.tree.leaves(slopes)])
    assert (np.abs(ours - truth).max(1) <= (1e-6 if double else 1e-3) * np.abs(truth).max(1)).all()


def test_two_arms_at_both_positions():
    row, weights = np.array([[0.3, -0.2], [0.5, 1.5]]), np.array([[1.0, -2.0], [0.5, 3.0]])

    def value(x):
        return (tp.slate_propensities(tp.Normal(*x), 2) * weights).sum()

    truth = exact.differences(lambda x: (exact.slate("Normal", x, 2) * weights).sum(), row)
    close(list(jax.grad(value)(row)), truth, 1e-4)
    close(list(jax.jacfwd(value)(row)), truth, 1e-4)
    truth = exact.differences(lambda x: np.log(exact.slate("Normal", x, 2)[0, 1]), row)
    close(jax.grad(lambda x: tp.log_propensity(x, 0, position=1))(tp.Normal(*row)), truth, 1e-4)
    certain = tp.Normal([[1.0, 1.0], [1.0, 2.0], [0.0, np.nan]], [[0.0, 0.0], [0.0, 0.0], [1.0, np.nan]])
    slopes = jax.grad(lambda x: tp.log_propensity(x, 0, mask=~np.isnan(certain.loc)).sum())(certain)
    assert not np.any(jax.tree.leaves(slopes))


def test_masked_and_known_arms_have_finite_gradients():
    posterior = tp.Normal([0.0, 0.5, np.nan, -1.0, 0.0], [1.0, 0.0, np.nan, 0.0, 1.0])
    mask = np.array([True, True, False, True, False])
    slope = jax.grad(lambda x: tp.log_propensity(x, 0, mask=mask))(posterior)
    hazard = stats.norm.pdf(0.5) / stats.norm.sf(0.5)
    np.testing.assert_allclose(slope.loc, [hazard, -hazard, 0, 0, 0], atol=1e-4)
    np.testing.assert_allclose(slope.scale, [hazard / 2, 0, 0, 0, 0], atol=1e-4)
    impossible = jax.grad(lambda x: tp.log_propensity(x, 3, mask=mask))(posterior)
    assert not np.any(jax.tree.leaves(impossible))


@pytest.mark.parametrize("others", [[], [-20.0]], ids=["two arms", "on the grid"])
def test_second_derivatives(others):
    hessian = jax.hessian(lambda loc: tp.log_propensity(tp.Normal(loc, 0.5**0.5), 0))(np.r_[0.3, 0, others])[:2, :2]
    hazard = stats.norm.pdf(0.3) / stats.norm.cdf(0.3)
    np.testing.assert_allclose(hessian, -hazard * (hazard + 0.3) * np.array([[1, -1], [-1, 1]]), rtol=1e-3)


def test_a_masked_posterior_that_many_rows_share():
    def total(loc):
        return tp.log_propensity(tp.Normal(loc, 1.0), np.zeros(20, int), mask=np.ones(2, bool)).sum()

    np.testing.assert_allclose(jax.grad(total)(np.zeros(2, np.float32)), np.array([20, -20]) / np.pi**0.5, rtol=1e-5)
