import numpy as np
import pytest
from scipy import sparse

import tsprop_jax as tp
from tests.peers.fit import ACTION, CONTEXT, DRAWS, REWARD, X, assert_plays
from tsprop_jax import interop

bb = pytest.importorskip("bayesianbandits")

LEARNERS = {
    "normal": lambda: bb.NormalRegressor(1.0, 1.0),
    "empirical Bayes": lambda: bb.EmpiricalBayesNormalRegressor(),
    "glm": lambda: bb.BayesianGLM(1.0, link="logit"),
    "normal-inverse-gamma": lambda: bb.NormalInverseGammaRegressor(a=1.0, b=1.0),
}


def trained(agent, x=X, n_arms=3):
    for arm in range(n_arms):
        agent.select_for_update(arm).update(x[ACTION == arm], REWARD[ACTION == arm])
    return agent


def per_arm(make, policy=None, **options):
    return bb.ContextualAgent(
        [bb.Arm(i, learner=make(), **options) for i in range(3)], policy or bb.ThompsonSampling(), random_seed=0
    )


def shared(learner):
    from sklearn.preprocessing import FunctionTransformer

    learner = bb.LearnerPipeline(
        [("square", FunctionTransformer(lambda x: np.c_[x[:, :2] * x[:, 2:], (x[:, 2] - 1) ** 2]))], learner
    )
    arms = [bb.Arm(i) for i in range(3)]
    return bb.LipschitzContextualAgent(arms, bb.ThompsonSampling(), bb.ArmColumnFeaturizer(), learner, random_seed=0)


def pulls(agent, context=CONTEXT):
    """One at a time, since the rows of one call share their draw."""
    return [agent.pull(context)[0] for _ in range(DRAWS)]


def choices(agent, context=CONTEXT):
    """The same sampler and the same choice as `pull`, with all draws made at once."""
    draws = np.array([arm.sample(context, DRAWS) for arm in agent.arms])
    return [arm.action_token for arm in agent.policy.select(draws, agent.arms, agent.rng)]


@pytest.mark.parametrize("name", LEARNERS)
def test_a_learner_for_each_arm_and_one_never_updated(name):
    agent = trained(per_arm(LEARNERS[name]), n_arms=2)
    assert_plays(interop.posterior(agent, CONTEXT), choices(agent))


def test_sparse_precision():
    agent = trained(per_arm(lambda: bb.NormalRegressor(1.0, 1.0, sparse=True)), sparse.csc_array(X))
    assert_plays(interop.posterior(agent, sparse.csc_array(CONTEXT)), choices(agent, sparse.csc_array(CONTEXT)))


@pytest.mark.parametrize(
    "make, reward",
    [
        (lambda: bb.GammaRegressor(1.0, 2.0), None),
        (lambda: bb.DirichletClassifier({0: 2.0, 1: 1.0}), lambda x: x[..., 1]),
    ],
)
def test_agents_without_context(make, reward):
    arms = [bb.Arm(i, reward_function=reward, learner=make()) for i in range(3)]
    agent = bb.Agent(arms, bb.ThompsonSampling(), random_seed=0)
    for arm in range(2):
        agent.select_for_update(arm).update(REWARD[ACTION == arm])
    assert agent.pull()[0] in range(3)
    assert_plays(interop.posterior(agent), choices(agent, np.ones((1, 1))))


def test_one_learner_for_all_arms_correlates_them():
    agent = trained(shared(bb.NormalRegressor(1.0, 1.0)))
    posterior = interop.posterior(agent, CONTEXT)
    assert isinstance(posterior, tp.MultivariateNormal)
    assert_plays(posterior, pulls(agent))


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: per_arm(LEARNERS["normal"], reward_function=np.negative), "custom reward_function"),
        (lambda: per_arm(LEARNERS["normal"], bb.UpperConfidenceBound()), "UpperConfidenceBound"),
        (lambda: per_arm(lambda: bb.DirichletClassifier({0: 1.0, 1: 1.0})), "picks one class"),
        (lambda: shared(LEARNERS["normal-inverse-gamma"]()), "NormalInverseGammaRegressor"),
        (lambda: per_arm(lambda: bb.BayesianGLM(1e-6, link="logit")), "saturates"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(interop.UnsupportedError, match=words):
        interop.posterior(make(), CONTEXT[:, :1] if "class" in words else CONTEXT)


def test_ties_and_a_reward_function_that_uses_its_context_are_refused():
    with pytest.raises(interop.UnsupportedError, match="ties by the arms' order"):
        interop.posterior(trained(per_arm(LEARNERS["normal"])), 0 * CONTEXT)

    def reward(samples, X=None):
        return samples[..., 1] * (1 if X is None else X[:, 0])

    agent = per_arm(lambda: bb.DirichletClassifier({0: 1, 1: 1}), reward_function=reward)
    with pytest.raises(interop.UnsupportedError, match="reward_function"):
        interop.posterior(agent, np.array([[-1]]))
