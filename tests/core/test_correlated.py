"""Genz's method."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import tsprop_jax as tp
from tests import exact
from tests.shared import cases, needs_reference, oracle


def factor_model(rng, n):
    loc, loading, scale = rng.normal(0, 0.6, n), rng.normal(0, 0.5, n), rng.uniform(0.4, 1, n)
    return loc, loading, scale, np.outer(loading, loading) + np.diag(scale**2)


def limits(values, missing):
    return np.array([missing if x is None else float(x) for x in values])


@needs_reference
@pytest.mark.parametrize("case", cases("gaussian"), ids=lambda x: x["name"])
def test_reference_cases_of_arms(case):
    p = tp.propensities(getattr(tp, case["family"])(**case["parameters"]), method="qmc")
    np.testing.assert_allclose(p, case["propensities"], rtol=0, atol=2e-4)


@needs_reference
@pytest.mark.parametrize("case", cases("mvn_cdf"), ids=lambda x: x["name"])
def test_reference_cases_of_the_cdf(case):
    lower = None if case["lower"] is None else limits(case["lower"], -np.inf)
    result = tp.mvn_cdf(limits(case["x"], np.inf), case["mean"], case["cov"], lower=lower)
    assert abs(result.value - case["value"]) <= min(2e-4, 0.02 * case["value"] + 1e-38)


@needs_reference
def test_rank_two_matches_the_oracle():
    rng = np.random.default_rng(0)
    loc, factor = rng.normal(0, 0.5, (12, 5)), rng.normal(size=(12, 5, 2))
    truth = [oracle().rank_two(*row) for row in zip(loc, factor, strict=True)]
    np.testing.assert_allclose(
        tp.propensities(tp.MultivariateNormal(loc, factor @ factor.mT)), truth, rtol=0, atol=2e-4
    )


def test_one_factor_arms_and_their_draws():
    loc, loading, scale, covariance = factor_model(np.random.default_rng(0), 5)
    truth = exact.one_factor(loc, loading, scale)
    np.testing.assert_allclose(tp.propensities(tp.MultivariateNormal(loc, covariance)), truth, rtol=0, atol=2e-4)
    drawn = tp.sample(jax.random.key(0), tp.MultivariateNormal(np.tile(loc, (50_000, 1)), covariance))
    assert stats.chisquare(np.bincount(drawn), truth / truth.sum() * 50_000).pvalue > 1e-3


def test_rare_actions_have_relative_accuracy():
    loc, scale = exact.random_rows("Normal", 12, seed=4)
    loc[:, 0], scale[:, 0] = loc[:, 1:].max(1) - np.linspace(0, 7, 12), 1
    truth = [exact.normal_log_propensity(*row, 0) for row in zip(loc, scale, strict=True)]
    shifted_alike = tp.MultivariateNormal(loc, scale[..., None] ** 2 * np.eye(5) + 0.5)
    np.testing.assert_allclose(tp.log_propensity(shifted_alike, 0), truth, rtol=0, atol=0.02)
    np.testing.assert_allclose(tp.log_propensity(tp.Normal(loc, scale), 0, method="qmc"), truth, rtol=0, atol=0.02)


def test_duplicated_arms_split_and_an_arm_between_others_never_wins():
    features = np.array([[1.0], [1.0], [0.0], [-1.0], [0.5]])
    posterior = tp.MultivariateNormal(0.3 * features[:, 0], features @ features.T)
    up = stats.norm.cdf(0.3)
    np.testing.assert_allclose(tp.propensities(posterior), [up / 2, up / 2, 0, 1 - up, 0], atol=2e-4)
    slopes = jax.grad(lambda x: tp.log_propensity(x, 3))(posterior)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(slopes))


def test_the_reported_error_covers_the_true_one():
    rng = np.random.default_rng(1)
    models = [factor_model(rng, 6) for _ in range(200)]
    upper = rng.normal(1, 0.7, (200, 6))
    lower = np.where(rng.random((200, 6)) < 0.3, upper - rng.uniform(1, 3, (200, 6)), -np.inf)
    truth = [exact.one_factor_box(*box, *model[1:3]) for *box, model in zip(lower, upper, models, strict=True)]
    result = tp.mvn_cdf(upper, 0, [model[3] for model in models], lower=lower)
    error = np.abs(result.value - np.array(truth))
    assert error.max() < 2e-4 and (error <= result.error).mean() >= 0.95 and np.median(result.error / error) < 10


def test_one_and_two_dimensions_are_near_exact(x64):
    rho = np.array([-1, -0.999999, -0.95, -0.3, 0, 0.6, 0.93, 0.999999, 1])
    orthant = tp.mvn_cdf(np.zeros(2), 0, np.eye(2) + rho[:, None, None] * (1 - np.eye(2)))
    np.testing.assert_allclose(orthant.value, 0.25 + np.arcsin(rho) / (2 * np.pi), rtol=0, atol=1e-12)
    x = np.array([-100, -5, 0.3, 4])
    np.testing.assert_allclose(tp.mvn_cdf(2 * x[:, None], 0, [[4.0]]).log_value, special.log_ndtr(x), rtol=1e-11)


@pytest.mark.optimised
def test_a_tolerance_is_met_or_the_caller_is_told():
    covariance = (np.eye(3) + 1) / 2
    with jax.enable_x64(True):
        assert tp.mvn_cdf(np.zeros(3), 0, covariance, tolerance=1e-7).value == pytest.approx(0.25, abs=1e-7)
    with pytest.warns(RuntimeWarning, match="not tolerance"):
        assert tp.mvn_cdf(np.zeros(3), 0, covariance, tolerance=1e-9).error > 1e-9


def test_keys_change_the_points_and_no_key_does_not():
    def value(key=None):
        return float(tp.mvn_cdf(np.zeros(4), 0, (np.eye(4) + 1) / 2, key=key).value)

    assert value() == value() != value(jax.random.key(1)) == pytest.approx(0.2, abs=2e-4)


def test_derivatives_of_the_cdf():
    mean, loading, scale, _ = factor_model(np.random.default_rng(2), 4)
    point = np.array([mean - 1.5, mean + 0.6, np.zeros(4), loading, scale])

    def ours(x):
        return tp.mvn_cdf(x[1], x[2], x[3] * x[3][:, None] + np.eye(4) * x[4] ** 2, lower=x[0]).value

    truth = exact.differences(lambda x: exact.one_factor_box(x[0] - x[2], x[1] - x[2], x[3], x[4]), point, 1e-3)
    assert np.abs(jax.grad(ours)(point) - truth).max() < 0.01 * np.abs(truth).max()


def test_derivatives_of_correlated_arms():
    row = exact.random_rows("Normal", 1, seed=2)[:, 0]
    truth = exact.differences(lambda x: np.log(exact.propensities("Normal", *x)[0]), row)
    ours = jax.grad(lambda x: tp.log_propensity(tp.MultivariateNormal(x[0], np.eye(5) * x[1] ** 2 + 0.3), 0))(row)
    assert np.abs(ours - truth).max() < 0.01 * np.abs(truth).max()


@pytest.mark.parametrize("loading", [0.5, 30.0], ids=["apart", "near copies"])
@pytest.mark.filterwarnings("ignore:mvn_cdf reached an error")
def test_a_box_with_a_very_thin_side(loading):
    width, scale = 10.0 ** -np.arange(2, 11), np.ones(6)
    lower = np.tile([1.3, -1, -np.inf, -np.inf, -1, -np.inf], (9, 1))
    upper = np.c_[1.3 + width, np.full((9, 5), 2.0)]
    found = tp.mvn_cdf(upper, 0, loading**2 + np.eye(6), lower=lower)
    truth = np.array([exact.one_factor_box(*box, loading * scale, scale) for box in zip(lower, upper, strict=True)])
    assert (np.abs(found.value - truth) <= found.error).all()
    assert found.value == pytest.approx(truth, rel=0.02, abs=0)


def test_a_thin_region_between_opposite_variables():
    width = 10.0 ** -np.arange(3, 11)
    found = tp.mvn_cdf(np.c_[2 + width, np.full(8, -2)], 0, [[1, -1], [-1, 1]])
    assert found.value == pytest.approx(stats.norm.pdf(2 + width / 2) * width, rel=1e-4, abs=0)
