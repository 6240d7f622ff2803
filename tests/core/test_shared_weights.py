"""Correlated arms of low rank: `LowRankNormal`, and singular covariances. Most have 6 arms and 2 or 8 weights."""

import tracemalloc

import jax
import numpy as np
import pytest
from scipy import special, stats

import tsprop_jax as tp
from tests import exact

BOTH_FORMS = pytest.mark.parametrize(
    "make", [tp.LowRankNormal, lambda loc, f: tp.MultivariateNormal(loc, f @ f.mT)], ids=["factor", "covariance"]
)


def planar(n_rows, spread=0.5, seed=0, depth=3):
    rng = np.random.default_rng(seed)
    loc, factor = (
        rng.normal(0, s, shape).astype(np.float32).astype(float)
        for s, shape in [(spread, (n_rows, 6)), (1, (n_rows, 6, 2))]
    )
    truth = [[exact.two_weights(*row, arm, depth) for arm in range(6)] for row in zip(loc, factor, strict=True)]
    return loc, factor, np.array(truth)


def disguised(scale, seed=0):
    """A factor of 8 weights whose 6 arms are independent but for a shift that all share."""
    turn = stats.ortho_group.rvs(8, random_state=seed)
    return scale[..., None] * turn[:6] + 3 * turn[6]


def assert_within(found, truth, allowed):
    """The promise is statistical: at most 1% miss it, and none by 3 times."""
    share = np.abs(np.asarray(found, float) - truth) / allowed
    assert share.max() < 3 and (share > 1).mean() <= 0.01, share.max()


@BOTH_FORMS
def test_slates_with_more_arms_than_weights(make):
    loc, factor, truth = planar(20)
    assert_within(tp.slate_propensities(make(loc, factor), 3), truth, 2e-4)
    p = np.asarray(tp.propensities(make(loc, factor)))
    assert_within(p, truth[..., 0], 2e-4)
    assert (truth[..., 0] == 0).any() and not p[truth[..., 0] == 0].any()


@BOTH_FORMS
@pytest.mark.parametrize("depth", [1, pytest.param(3, marks=pytest.mark.thorough)])
def test_rare_and_impossible_actions(make, depth):
    loc, factor, truth = planar(20, spread=3, seed=1, depth=depth)
    position = None if depth == 1 else np.arange(depth)
    log_p = np.asarray(
        tp.log_propensity(make(loc[:, None, None], factor[:, None, None]), np.arange(6)[:, None], position=position)
    )
    promised = truth > 1e-12
    assert (truth[promised] < 1e-7).sum() > 3
    assert_within(np.exp(log_p.astype(float))[promised], truth[promised], np.minimum(2e-4, 0.02 * truth[promised]))
    assert (log_p[truth == 0] < -70).all() and (log_p[truth > 1e-25] > -np.inf).all()


def test_more_weights_than_arms(double):
    loc, scale = exact.random_rows("Normal", 12, 6)
    truth = np.array([exact.slate("Normal", row, 3) for row in zip(loc, scale, strict=True)])
    assert_within(tp.slate_propensities(tp.LowRankNormal(loc, disguised(scale)), 3), truth, 2e-4)


def test_rare_actions_with_more_weights_than_arms():
    loc, scale = exact.random_rows("Normal", 12, 6, seed=4)
    loc[:, 0], scale[:, 0] = loc[:, 1:].max(1) - np.linspace(0, 8, 12), 1
    truth = [exact.normal_log_propensity(*row, 0) for row in zip(loc, scale, strict=True)]
    np.testing.assert_allclose(tp.log_propensity(tp.LowRankNormal(loc, disguised(scale)), 0), truth, rtol=0, atol=0.02)


def test_a_thin_box_and_one_with_no_inside():
    """The played arm has no spread, and pairs of rivals hold two weights between limits."""
    width, start = np.array([1e-1, 1e-2, 1e-3, 0, -1e-3])[:, None], np.array([0.0, 3.0])
    turn = stats.ortho_group.rvs(2, random_state=0)
    loc = np.hstack([0 * width, start + 0 * width, -start - width, -9 + 0 * width])
    log_p = tp.log_propensity(tp.LowRankNormal(loc, np.vstack([[0, 0], -turn, turn, [0, 0]])), 0)
    truth = np.log((special.ndtr(-start) - special.ndtr(-start - width[:3])).prod(1))
    np.testing.assert_allclose(log_p, [*truth, -np.inf, -np.inf], atol=0.02)


def slab(start, width, angle=0.0):
    """Arm 0 wins where start < z[0] < start + width + angle * z[1]. The other arms fill the usual six."""
    loc = np.array([0, start, -start - width, -50, -50, -50])
    return loc, np.array([[0, 0], [-1, 0], [1, -angle], [0, 1], [0, 1], [0, 1]])


@pytest.mark.parametrize("form", ["factor", pytest.param("covariance", marks=pytest.mark.thorough)])
@pytest.mark.parametrize("start", [0.0, 3.0])
def test_a_region_thinner_than_float32(form, start):
    width = 10.0 ** -np.arange(3, 11)
    loc, factor = map(np.array, zip(*(slab(start, x) for x in width), strict=True))
    factor = factor * [1, np.pi]
    posterior = tp.LowRankNormal(loc, factor) if form == "factor" else tp.MultivariateNormal(loc, factor @ factor.mT)
    truth = stats.norm.logpdf(start + width / 2) + np.log(width)
    np.testing.assert_allclose(tp.log_propensity(posterior, 0), truth, rtol=0, atol=0.02)


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_a_thin_wedge(traced):
    angle = np.geomspace(1e-2, 1e-10, 20)
    loc, factor = (np.array(x, np.float32) for x in zip(*(slab(0, 0, x) for x in angle), strict=True))
    log_p = (jax.jit(tp.log_propensity) if traced else tp.log_propensity)(tp.LowRankNormal(loc, factor), 0)
    np.testing.assert_allclose(log_p, np.log(angle / (2 * np.pi)), rtol=0, atol=0.02)


@pytest.mark.thorough
@pytest.mark.parametrize("dtype, jitter", [(np.float32, 2.0**-20), (np.float64, 1e-10)])
@pytest.mark.parametrize("n_arms", [3, 6])
def test_a_little_noise_lets_an_arm_between_two_others_win(n_arms, dtype, jitter):
    feature, loc = np.array([0, -1, 1, 0, 0, 0])[:n_arms], np.array([0, 0, 0, -9, -9, -9], dtype)[:n_arms]
    covariance = (np.outer(feature, feature) + jitter * np.eye(n_arms)).astype(dtype)
    truth = np.arccos((1 - jitter) / (1 + 2 * jitter)) / (2 * np.pi)  # Sheppard's formula
    assert np.exp(tp.log_propensity(tp.MultivariateNormal(loc, covariance), 0)) == pytest.approx(truth, rel=0.02)


@pytest.mark.thorough
def test_masked_arms_do_not_cost_a_later_position_its_accuracy():
    loc, factor, truth = planar(6, spread=3, seed=1)
    padded = tp.LowRankNormal(np.pad(loc, ((0, 0), (0, 74))), np.pad(factor, ((0, 0), (0, 74), (0, 0))))
    arm = np.where(truth[..., 2] > 1e-12, truth[..., 2], 1).argmin(1)
    log_p = tp.log_propensity(padded, arm, position=2, mask=np.arange(80) < 6)
    np.testing.assert_allclose(log_p, np.log(truth[np.arange(6), arm, 2]), rtol=0, atol=0.02)


@BOTH_FORMS
def test_ties_masks_and_an_arm_between_others(make):
    features = np.array([[1.0, 0], [1, 0], [0, 0], [-1, 0], [np.nan, 0], [1, 0]])
    loc, mask, up = 0.3 * features[:, 0] - [0, 0, 0, 0, 0, 50], ~np.isnan(features[:, 0]), special.ndtr(0.3)
    tied = [up / 2, up / 2, (1 - up) / 2]
    truth = np.array([tied, tied, [0, 1 - up, up], [1 - up, 0, 0], [0, 0, 0], [0, 0, 0]])
    np.testing.assert_allclose(tp.slate_propensities(make(loc, features), 3, mask=mask), truth, atol=2e-4)
    log_p = np.asarray(tp.log_propensity(make(loc, features), np.arange(6), mask=mask))
    assert ((log_p == -np.inf) == (truth[:, 0] == 0)).all()
    drawn = tp.sample(jax.random.key(0), make(np.tile(loc, (40_000, 1)), features), n_positions=3, mask=mask)
    np.testing.assert_allclose(np.eye(6)[np.asarray(drawn)].mean(0).T, truth, atol=0.01)


@pytest.mark.parametrize("position, spread", [(0, 0.5), (0, 4), pytest.param(2, 0.5, marks=pytest.mark.thorough)])
def test_gradients_in_loc_and_factor(position, spread):
    loc, factor, truth = (x[0] for x in planar(1, spread, seed=3))
    arm = np.abs(np.log(truth[:, position] + 1e-300) - np.log(0.2 if spread < 1 else 1e-8)).argmin()
    wanted = exact.differences(
        lambda x: np.log(exact.two_weights(x[:, 0], x[:, 1:], arm, 3)[position]), np.c_[loc, factor]
    )
    slope = jax.grad(lambda x: tp.log_propensity(x, arm, position=position))(tp.LowRankNormal(loc, factor))
    assert np.abs(np.c_[slope.loc, slope.factor] - wanted).max() < 0.02 * np.abs(wanted).max()


def test_jit_and_vmap_and_a_bad_row():
    loc, factor, truth = planar(4)
    factor[2, 1, 1] = np.nan
    p = np.asarray(jax.jit(jax.vmap(tp.propensities))(tp.LowRankNormal(loc, factor)))
    assert np.isnan(p[2]).all()
    np.testing.assert_allclose(np.delete(p, 2, 0), np.delete(truth[..., 0], 2, 0), atol=2e-4)
    with pytest.raises(ValueError, match=r"factor\[2, 1, 1\] is nan"):
        tp.propensities(tp.LowRankNormal(loc, factor))


def test_rtol_is_met():
    loc, scale = exact.random_rows("Normal", 200, 6, seed=7)
    action = np.random.default_rng(0).normal(loc, scale).argmax(1)
    truth = np.array([exact.one_arm("Normal", *row) for row in zip(zip(loc, scale, strict=True), action, strict=True)])
    assert_within(
        np.exp(tp.log_propensity(tp.LowRankNormal(loc, disguised(scale)), action, rtol=0.003)),
        truth,
        np.maximum(0.003 * truth, 2e-4),
    )
    np.testing.assert_allclose(np.exp(tp.log_propensity(tp.Normal(loc, scale), action, rtol=0.5)), truth, rtol=1e-4)
    with pytest.raises(ValueError, match="rtol must be"):
        tp.log_propensity(tp.Normal(loc, scale), action, rtol=3)


@pytest.mark.thorough
@pytest.mark.parametrize("n_arms", [6, 12])
def test_rough_errors_average_out_over_a_log(n_arms):
    """Every row has the same shape of region, so rows that shared their points would share their error."""
    lead = np.linspace(-1, 1.5, 1000)
    z, weight = np.polynomial.hermite_e.hermegauss(80)
    truth = special.ndtr(lead[:, None] + z) ** (n_arms - 1) @ weight / weight.sum()
    posterior = tp.LowRankNormal(lead[:, None] * np.eye(n_arms)[0], np.eye(n_arms))
    error = np.exp(tp.log_propensity(posterior, 0, rtol=0.03)) / truth - 1
    assert_within(error, 0, 0.03)
    assert abs(error.mean()) < 0.25 * error.std()


def test_the_covariance_is_built_only_when_asked_for():
    loc, factor, _ = planar(1)
    posterior = tp.LowRankNormal(loc, factor)
    assert isinstance(posterior, tp.MultivariateNormal) and len(jax.tree.leaves(posterior)) == 2
    np.testing.assert_allclose(posterior.covariance, np.einsum("nkd,njd->nkj", factor, factor))
    angle = np.arange(3000) * 2 * np.pi / 3000
    ring = tp.LowRankNormal(np.zeros(3000), np.c_[np.cos(angle), np.sin(angle)])
    assert np.exp(tp.log_propensity(ring, 5)) == pytest.approx(1 / 3000, rel=0.02)
    tracemalloc.start()
    tp.log_propensity(ring, 6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3000**2


@pytest.mark.thorough
def test_one_weight_and_no_random_rival():
    loc, factor, mask = np.zeros((5, 3)), np.ones((5, 3, 1)), np.arange(3) < np.c_[[1, 2, 3, 3, 3]]
    loc[3, 1], factor[4, 2] = 1, -1
    truth = [[1, 0, 0], [1 / 2, 1 / 2, 0], [1 / 3] * 3, [0, 1, 0], [1 / 4, 1 / 4, 1 / 2]]
    np.testing.assert_allclose(tp.propensities(tp.LowRankNormal(loc, factor), mask=mask), truth, atol=2e-4)
