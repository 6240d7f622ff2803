import numpy as np
import pytest

from tests.peers.fit import ACTION, CONTEXT, DRAWS, REWARD, X, assert_plays
from tsprop_jax import interop

mabwiser = pytest.importorskip("mabwiser.mab")
MAB, Learning = mabwiser.MAB, mabwiser.LearningPolicy


def test_thompson_sampling():
    mab = MAB([0, 1, 2], Learning.ThompsonSampling())
    mab.fit(ACTION, REWARD)
    assert_plays(interop.posterior(mab), [mab.predict() for _ in range(DRAWS)])


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("n_arms", [3, 5], ids=["all fitted", "two never played"])
def test_lin_ts_with_its_shared_noise(scale, n_arms):
    mab = MAB(list(range(n_arms)), Learning.LinTS(alpha=2.0, scale=scale))
    mab.fit(ACTION, REWARD, X * [1, 3] + 0.5)
    assert_plays(interop.posterior(mab, CONTEXT), mab.predict(np.repeat(CONTEXT, DRAWS, 0)))


@pytest.mark.parametrize(
    "policies, words",
    [((Learning.UCB1(),), "UCB1"), ((Learning.ThompsonSampling(), mabwiser.NeighborhoodPolicy.KNearest()), "KNearest")],
)
def test_refusals(policies, words):
    with pytest.raises(interop.UnsupportedError, match=words):
        interop.posterior(MAB([0, 1], *policies))


def test_ties_are_refused():
    mab = MAB([0, 1, 2, 3], Learning.LinTS())
    mab.fit(ACTION, REWARD, X)
    with pytest.raises(interop.UnsupportedError, match="row 1"):
        interop.posterior(mab, np.vstack([CONTEXT, 0 * CONTEXT]))
    mab.warm_start({0: [1, 0], 1: [0, 1], 2: [1, 1], 3: [1, 0.1]}, 1.0)
    with pytest.raises(interop.UnsupportedError, match="ties by the arms' order"):
        interop.posterior(mab, CONTEXT)
