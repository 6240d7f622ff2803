import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import special

import tsprop_jax as tp
from tests import exact
from tsprop_jax import learn
from tsprop_jax._runtime import stages
from tsprop_jax._runtime.stages import staged
from tsprop_jax.learn import _measures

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
    assert len(traces) == 2 * 4 and all(traces)  # to check the log, to start the moments, for looks, and for steps


@pytest.mark.thorough
def test_both_measures_give_the_closed_forms_gradient():
    """Of two arms' weighted reward and exploration. The third arm is masked."""
    log, params = uniform_log(90), np.array([[0.4, -0.2, 5.0], [0.1, -0.3, 0.2]], np.float32)
    log = log._replace(mask=np.tile([True, True, False], (90, 1)))

    def truth(x):
        first = special.ndtr((x[0, 0] - x[0, 1]) / np.hypot(*np.exp(x[1, :2])))
        return (3 * np.array([first, 1 - first, 0])[log.action] * log.reward).mean() + (1 - first)

    for kind in _measures.ByAllArms, _measures.ByPlayedArm:

        def total(x, rows, kind=kind):
            moments, exploration = kind(normal, learn.Objective()).for_step(x, rows)
            return moments[1] + exploration()

        value, slope = staged(jax.value_and_grad(total))(params, log)
        assert value == pytest.approx(truth(params), abs=1e-5)
        np.testing.assert_allclose(slope, exact.differences(truth, params, 1e-4), atol=1e-4)


@pytest.mark.thorough
def test_a_start_that_never_plays_the_logged_actions_gets_relative_accuracy():
    """Every weight is far below the absolute error of a propensity, and SNIPS divides by their mean."""
    action, start = np.arange(400) % 2, np.array([[-9.0, -9.0, 0.0], [0.0, 0.0, 0.0]])
    log = learn.Log(None, action, 1.0 * action, np.full(400, np.log(0.5)))
    result = learn.train(normal, start, log, objective=learn.Objective("snips"), min_exploration=0, max_steps=40)
    chances = np.exp([exact.normal_log_propensity(result.params[0], np.exp(result.params[1]), x) for x in (0, 1)])
    assert result.history[0].held_out == pytest.approx(0.5, abs=0.15) and chances[1] / chances.sum() > 0.99
    assert result.best.held_out == pytest.approx(chances[1] / chances.sum(), abs=0.005)


@pytest.mark.thorough
def test_rows_that_one_program_leaves_unsettled_get_the_later_tiers(monkeypatch):
    function = staged(lambda scale: tp.propensities(tp.Normal(np.array([0.0, 1, -50]), scale))[1], joined_after=0)
    for scale in np.array([[1, 1, 1], [0, 1, 1], [1, 2, 1]], np.float32):  # only the last tier takes a known reward
        assert function(scale) == pytest.approx(special.ndtr(1 / np.hypot(*scale[:2])), abs=2e-6)
    monkeypatch.setattr(stages, "on_one_cpu", lambda _: False)  # as on an accelerator
    monkeypatch.setattr(stages, "_run_stages", None)
    assert function(np.array([0, 2, 1], np.float32)) == pytest.approx(special.ndtr(0.5), abs=2e-6)


@pytest.mark.parametrize("rtol", [None, 0.03])
def test_an_action_that_the_policy_lacks_is_named(rtol):
    log = uniform_log()
    log.action[7] = 3
    with pytest.raises(ValueError, match=r"action\[7\] is 3"):
        learn.train(normal, np.zeros((2, 3)), log, objective=learn.Objective(rtol=rtol))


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
