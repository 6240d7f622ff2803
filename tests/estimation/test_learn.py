import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import tsprop_jax as tp
from tests import exact
from tsprop_jax import learn

MEANS = np.array([0.2, 0.7, 0.3])


def uniform_log(n=4000, seed=0):
    rng = np.random.default_rng(seed)
    action = rng.integers(3, size=n)
    return learn.Log(None, action, (rng.random(n) < MEANS[action]) * 1.0, np.full(n, -np.log(3)))


def normal(params, _):
    return tp.Normal(params[0], jnp.exp(params[1]))


def beta(params, _):
    return tp.Beta(jnp.exp(params[0] + 1), jnp.exp(params[1] + 1))


def correlated(params, _):
    return tp.MultivariateNormal(params[0], jnp.diag(jnp.exp(2 * params[1])) + 0.5)


@pytest.mark.parametrize("estimator", ["ips", "snips", "beta_ips", "doubly_robust"])
def test_gradients_match_finite_differences(estimator, x64):
    log = uniform_log(60)._replace(predicted=np.tile([0.1, 0.5, 0.4], (60, 1)), log_start=np.full(60, -1.0))
    objective = learn.Objective(estimator, max_weight=1.2, variance_penalty=0.5, divergence_penalty=0.1)
    params = np.array([[0.3, -0.2, 0.0], [0.1, -0.3, 0.2]])

    def value(x):
        return objective(normal(x, None), log)

    np.testing.assert_allclose(jax.grad(value)(params), exact.differences(value, params, 1e-4), rtol=0, atol=1e-7)


@pytest.mark.parametrize("estimator", ["snips", "beta_ips"])
def test_minibatch_gradients_average_to_the_whole_logs(estimator, x64):
    log, objective, params = (
        uniform_log(120),
        learn.Objective(estimator),
        np.array([[0.9, -0.2, 0.0], [0.1, -0.3, 0.2]]),
    )
    overall = objective.moments(normal(params, None), log)
    batches = [jax.tree.map(lambda x, i=i: x[i::3], log) for i in range(3)]
    parts = [
        jax.grad(lambda x, part=part: objective(normal(x, None), part, overall=overall, n_rows=120))(params)
        for part in batches
    ]
    whole = exact.differences(lambda x: objective(normal(x, None), log), params, 1e-4)
    np.testing.assert_allclose(np.mean(parts, 0), whole, rtol=0, atol=1e-7)


@pytest.mark.parametrize("policy", [normal, *(pytest.param(x, marks=pytest.mark.thorough) for x in (beta, correlated))])
def test_training_finds_the_best_arm_and_keeps_exploring(policy):
    result = learn.train(policy, np.zeros((2, 3)), uniform_log(), max_steps=160)
    drawn = jax.vmap(lambda key: tp.sample(key, policy(result.params, None)))(
        jax.random.split(jax.random.key(0), 20_000)
    )
    assert 0.75 < (drawn == 1).mean() < 0.91
    assert result.best.exploration == pytest.approx(float((drawn != 1).mean()), abs=0.01)


@pytest.mark.parametrize("policy", [pytest.param(beta, marks=pytest.mark.thorough), correlated])
def test_training_other_posteriors_without_a_floor(policy):
    result = learn.train(
        policy, np.zeros((2, 3)), uniform_log(), max_steps=40, min_exploration=0, optimizer=optax.adam(0.1)
    )
    assert result.best.held_out == pytest.approx(MEANS[1], abs=0.07)


@pytest.mark.thorough
def test_training_is_seeded_traces_once_and_survives_rare_actions():
    traces = []

    def policy(params, features):
        traces.append(isinstance(params, jax.core.Tracer))
        return normal(params, features)

    start = np.array([[0.0, 0.0, -14.0], [0.0, 0.0, 0.0]])
    assert exact.normal_log_propensity(start[0], np.ones(3), 2) < np.log(1e-30)
    first, second = (
        learn.train(policy, start, uniform_log(), optimizer=optax.sgd(0.1), max_steps=80) for _ in range(2)
    )
    assert first.history == second.history and first.best.held_out > first.history[0].held_out + 0.1
    assert sum(traces) == 4  # in each run's one trace, for the objective and for the floor


def test_a_non_finite_loss_names_its_cause():
    with pytest.raises(learn.NonFiniteError, match=r"scale\[\d\] is -") as caught:
        learn.train(lambda x, _: tp.Normal(x[0], x[1]), np.ones((2, 3)), uniform_log(), optimizer=optax.adam(3.0))
    assert np.isfinite(caught.value.result.params).all()


@pytest.mark.parametrize("name", ["polyak_sgd", pytest.param("momo", marks=pytest.mark.thorough), "lbfgs"])
def test_optimisers_that_use_the_loss(name):
    action = np.arange(2000) % 2
    log = learn.Log(None, action, 5.0 + action, np.full(2000, np.log(0.5)))
    optimizer = getattr(optax, name, None) or getattr(optax.contrib, name)

    def train():
        return learn.train(
            lambda x, _: tp.Normal(x, 1.0), np.zeros(2), log, optimizer=optimizer(), min_exploration=0, max_steps=40
        )

    if name == "lbfgs":
        with pytest.raises(ValueError, match="optax.lbfgs"):
            train()
    else:
        assert np.diff(train().params) > 2
