import jax
import numpy as np
import pytest
from scipy import optimize, special

import tsprop_jax as tp
from tsprop_jax import models

RNG = np.random.default_rng(0)
X, ACTION = RNG.normal(size=(300, 3)), RNG.integers(2, size=300)
Y = X @ [1.0, -2.0, 0.5] + RNG.normal(size=300)
CLICK = (Y > 0) * 1.0


def test_arms_are_conjugate_and_an_arm_with_no_data_keeps_its_prior():
    beta = models.BetaBernoulli.prior(3).update([0, 0], [1, 0]).update([1], [1]).posterior(exploration=2)
    assert (beta.alpha.tolist(), beta.beta.tolist()) == ([0.5, 0.5, 0.25], [0.5, 0.25, 0.25])
    normal = models.NormalArms.prior(2, variance=4, noise_variance=2).update([0], [3]).update([0], [7]).posterior()
    np.testing.assert_allclose([normal.loc, normal.scale**2], [[4, 0], [0.8, 4]])


def test_linear_regression_in_batches_is_the_textbook_posterior():
    model = models.LinearRegression.prior(3, 3, variance=2, noise_variance=0.5)
    for rows in np.array_split(np.arange(300), 4):
        model = model.update(X[rows], ACTION[rows], Y[rows])
    covariance = np.linalg.inv(np.eye(3) / 2 + 2 * X[ACTION == 1].T @ X[ACTION == 1])
    posterior = model.posterior(X[0], exploration=3)
    assert posterior.loc[1] == pytest.approx(X[0] @ covariance @ (2 * X[ACTION == 1].T @ Y[ACTION == 1]))
    np.testing.assert_allclose(posterior.scale[1:] ** 2, [9 * X[0] @ covariance @ X[0], 18 * X[0] @ X[0]])


@pytest.mark.parametrize("diagonal", [False, True])
def test_logistic_regression_is_the_laplace_approximation(diagonal):
    model = models.LogisticRegression.prior(1, 3, variance=5, diagonal=diagonal).update(X, 0 * ACTION, CLICK)
    mode = optimize.minimize(lambda w: np.sum(np.logaddexp(0, X @ w) - CLICK * (X @ w)) + w @ w / 10, np.zeros(3)).x
    p = special.expit(X @ mode)
    hessian = X.T @ (X * (p * (1 - p))[:, None]) + np.eye(3) / 5
    np.testing.assert_allclose(model.mean[0], mode, atol=1e-4)
    np.testing.assert_allclose(model.precision[0], np.diag(hessian) if diagonal else hessian, rtol=1e-3)


@pytest.mark.parametrize("kind", [models.LinearRegression, models.LogisticRegression])
def test_separable_data_and_collinear_features(kind):
    features = 1e4 * np.c_[X[:, 0], X[:, 0], 2 * X[:, 0]]
    posterior = kind.prior(2, 3, variance=1e6).update(features, ACTION, X[:, 0] > 0).posterior(features)
    assert np.isfinite(posterior.scale).all() and (np.sign(posterior.loc[:, 0]) == np.sign(X[:, 0])).mean() > 0.98


def test_shared_weights_give_the_joint_distribution():
    features = RNG.normal(size=(300, 4, 2))
    played = features[np.arange(300), ACTION]
    posterior = models.LinearRegression.prior(None, 2).update(features, ACTION, Y).posterior(features[0])
    covariance = np.linalg.inv(np.eye(2) + played.T @ played)
    own = models.shared_posterior(features[0], covariance @ played.T @ Y, covariance)
    assert isinstance(posterior, tp.MultivariateNormal)
    for found in (posterior, own):
        np.testing.assert_allclose(found.loc, features[0] @ covariance @ played.T @ Y)
        np.testing.assert_allclose(found.covariance, features[0] @ covariance @ features[0].T)


def test_errors():
    with pytest.raises(ValueError, match=r"reward\[0\] is 2"):
        models.BetaBernoulli.prior(2).update([0], [2])
    with pytest.raises(ValueError, match=r"action\[0\] is 2"):
        models.NormalArms.prior(2).update([2], [1])
    with pytest.raises(ValueError, match="indefinite"):
        models.shared_posterior(np.eye(2), [0, 0], [[1, 2], [2, 1]])


@pytest.mark.parametrize("bad", [np.array([[1.0, -1], [1, 1]]), np.array([[[1.0, 2], [2, 1]], np.eye(2)])])
def test_under_jit_what_is_no_covariance_gives_nan(bad):
    assert np.isnan(jax.jit(models.per_arm_posterior)(np.array([[0.1, 1.0]]), np.eye(2), bad).scale).tolist() == [
        [True, False]
    ]
    assert np.isnan(jax.jit(models.shared_posterior)(np.eye(2), np.ones(2), bad[0]).factor).all()
