import numpy as np
import pytest

import tsprop_jax as tp
from tests.peers.fit import ACTION, CONTEXT, DRAWS, REWARD, X, assert_plays
from tsprop_jax import interop, ope

policies, estimators = pytest.importorskip("obp.policy"), pytest.importorskip("obp.ope")


def trained(policy):
    for x, action, reward in zip(X, ACTION, REWARD, strict=True):
        policy.update_params(action, reward, *[x[None]] * hasattr(policy, "dim"))
    return policy


def test_bernoulli_ts():
    policy = trained(policies.BernoulliTS(3, random_state=0))
    assert_plays(interop.posterior(policy), [policy.select_action() for _ in range(DRAWS)])


@pytest.mark.parametrize(
    "make, family",
    [
        (lambda: policies.LinTS(2, 3, random_state=0), tp.Normal),
        (lambda: policies.LogisticTS(2, 3, random_state=np.random.RandomState(0)), tp.Normal),
        (lambda: policies.LogisticTS(2, 3, alpha_=8.0, random_state=0), tp.MultivariateNormal),
    ],
)
def test_contextual_policies(make, family):
    policy = trained(make())
    posterior = interop.posterior(policy, CONTEXT)
    assert isinstance(posterior, family)
    assert_plays(posterior, [policy.select_action(CONTEXT) for _ in range(DRAWS)])


def test_other_policies_are_refused():
    with pytest.raises(interop.UnsupportedError, match="LinUCB"):
        interop.posterior(policies.LinUCB(2, 3), CONTEXT)


def test_its_estimators_agree_with_ours(x64):
    rng, policy = np.random.default_rng(0), trained(policies.LinTS(2, 3, len_list=2))
    action, position, model = rng.integers(3, size=500), rng.integers(2, size=500), rng.random((500, 3, 2))
    logged = {
        "action": action,
        "position": position,
        "reward": rng.integers(2, size=500),
        "pscore": rng.uniform(0.2, 0.5, 500),
    }
    feedback = logged | {"context": rng.normal(size=(500, 2)), "n_actions": 3}
    dist, read = interop.action_dist(policy, feedback), interop.read_bandit_feedback(feedback)
    weight, rows = read.weights(interop.posterior(policy, read.context)), np.arange(500)
    ours = {
        estimators.InverseProbabilityWeighting: ope.ips(read.reward, weight),
        estimators.SelfNormalizedInverseProbabilityWeighting: ope.snips(read.reward, weight),
        estimators.DoublyRobust: ope.doubly_robust(
            read.reward, weight, model[rows, action, position], (dist * model).sum(1)[rows, position]
        ),
    }
    for theirs, estimate in ours.items():
        value = theirs().estimate_policy_value(**logged, action_dist=dist, estimated_rewards_by_reg_model=model)
        assert estimate.value == pytest.approx(value, abs=1e-9)
    arrays = read.reward, weight, model[rows, action, position], (dist * model).sum(1)[rows, position]
    for theirs, estimate in (
        (estimators.SwitchDoublyRobust(tau=1.5), ope.switch_doubly_robust(*arrays, max_weight=1.5)),
        (estimators.DoublyRobustWithShrinkage(lambda_=4.0), ope.shrinkage_doubly_robust(*arrays, shrinkage=4.0)),
    ):
        value = theirs.estimate_policy_value(**logged, action_dist=dist, estimated_rewards_by_reg_model=model)
        assert estimate.value == pytest.approx(value, abs=1e-9) and (weight > 1.5).any()


@pytest.mark.parametrize(
    "make, context",
    [
        (lambda: policies.LogisticTS(2, 3, random_state=12345), CONTEXT),
        (lambda: trained(policies.LinTS(2, 3)), 0 * CONTEXT),
        (lambda: policies.BernoulliTS(3, alpha=np.ones(3), beta=np.full(3, 0.01)), None),
    ],
)
def test_ties_are_refused(make, context):
    with pytest.raises(interop.UnsupportedError, match="ties by the arms' order"):
        interop.posterior(make(), context)
