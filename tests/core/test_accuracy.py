"""The accuracy promises of independent arms."""

import jax
import mpmath
import numpy as np
import pytest
from scipy import special, stats

import tsprop_jax as tp
from tests import exact
from tests.shared import cases, needs_reference, pairs

FAMILIES = ["Normal", "Beta", "Gamma", "StudentT"]
DEPTH = 3


def promised(family, double):
    return ((2e-6, 1e-10) if family == "Normal" else (1e-5, 1e-9))[double]


def padded(values, n_arms, fill):
    return np.pad(
        np.asarray(values, float),
        [(0, 0)] * (np.ndim(values) - 1) + [(0, n_arms - np.shape(values)[-1])],
        constant_values=fill,
    )


@pairs(FAMILIES, usual="Normal32 Normal64 Beta32 Beta64 Gamma32 StudentT32")
def test_random_rows_match_scipy(family, double):
    rows = exact.random_rows(family, 12)
    truth = np.array([exact.slate(family, row, 3) for row in rows.swapaxes(0, 1)])
    posterior = getattr(tp, family)(*rows)
    p = tp.propensities(posterior)
    assert p.dtype == (np.float64 if double else np.float32)
    np.testing.assert_allclose(p, truth[..., 0], rtol=0, atol=promised(family, double))
    np.testing.assert_allclose(tp.slate_propensities(posterior, 3), truth, rtol=0, atol=promised(family, double))


@needs_reference
@pairs(FAMILIES, usual="Normal32 Normal64 Beta32")
def test_reference_cases_of_few_arms(family, double):
    """Padded to ten arms, to share the compilations above."""
    chosen = [x for x in cases("independent") if x["family"] == family and len(x["log_slate"]) <= 10]
    parameters = [np.array([x["parameters"][key] for key in getattr(tp, family)._rules]) for x in chosen]
    rows = np.array([padded(x, 10, np.nan) for x in parameters])
    truth = np.full((len(rows), 10, DEPTH), np.nan)
    for case, out in zip(chosen, truth, strict=True):
        known = np.array(case["log_slate"], float)[:, :DEPTH]
        out[: len(known), : known.shape[1]] = np.nan_to_num(known, nan=-np.inf)
    posterior, mask = getattr(tp, family)(*rows.swapaxes(0, 1)), ~np.isnan(rows[:, 0])
    error = np.abs(tp.slate_propensities(posterior, DEPTH, mask=mask) - np.exp(truth))
    assert np.nanmax(error) <= promised(family, double)
    p = np.asarray(tp.propensities(posterior, mask=mask))
    assert np.abs(p - np.exp(truth[..., 0]))[mask].max() <= promised(family, double)


@needs_reference
@pytest.mark.parametrize("case", [x for x in cases("independent") if len(x["log_slate"]) > 10], ids=lambda x: x["name"])
def test_reference_cases_of_many_arms(case):
    family = case["family"]
    p = tp.propensities(getattr(tp, family)(**case["parameters"]))
    np.testing.assert_allclose(
        p, np.exp(np.array(case["log_slate"], float)[:, 0]), rtol=0, atol=promised(family, False)
    )


def test_rare_normal_actions(double):
    loc, scale = exact.random_rows("Normal", 12, seed=1)
    loc[:, 0] -= np.linspace(0, 30, 12).round()
    scale[:, 0] = 1
    truth = np.array([exact.normal_log_propensity(*row, 0) for row in zip(loc, scale, strict=True)])
    assert truth.min() < -300
    error = np.abs(tp.log_propensity(tp.Normal(loc, scale), 0) - truth) / np.maximum(1, -truth)
    assert error.max() < (1e-8 if double else 1e-5)


def two_of(n_arms, loc, scale):
    """Two arms alone are one normal CDF. Among masked arms they take the general kernels."""
    return tp.Normal(padded(loc, n_arms, np.nan), padded(scale, n_arms, np.nan)), np.arange(n_arms) < 2


@pytest.mark.optimised
@pytest.mark.parametrize("n_arms", [2, pytest.param(3, marks=pytest.mark.thorough)])
def test_two_normal_arms_at_any_ratio_of_scales(double, n_arms):
    ratio, gap = (x.ravel() for x in np.meshgrid(10.0 ** np.arange(-6, 7), [-30, -8, -4, -1, 0, 0.5, 3, 10]))
    posterior, mask = two_of(n_arms, np.c_[gap * np.hypot(1, ratio), 0 * gap], np.c_[ratio, np.ones_like(ratio)])
    truth = special.log_ndtr(gap)
    error = np.abs(tp.log_propensity(posterior, 0, mask=mask) - truth) / np.maximum(1, -truth)
    assert error.max() < (1e-8 if double else 1e-5)
    np.testing.assert_allclose(
        tp.propensities(posterior, mask=mask)[:, 0], np.exp(truth), rtol=0, atol=promised("Normal", double)
    )


def test_two_normal_arms_at_both_positions_when_known_tied_masked_or_huge():
    nan, win, rare = np.nan, stats.norm.cdf(0.6), stats.norm.cdf(-10)
    rows = [  # loc, scale, and each arm's chance of each position
        ([3, 0], [3, 4], [[win, 1 - win], [1 - win, win]]),
        ([1.5e38, -3e37], [0, 3e38], [[win, 1 - win], [1 - win, win]]),
        ([3e-30, 0], [3e-30, 4e-30], [[win, 1 - win], [1 - win, win]]),
        ([0, 50], [3, 4], [[rare, 1], [1, rare]]),
        ([1, 1], [0, 0], [[0.5, 0.5], [0.5, 0.5]]),
        ([1, 2], [0, 0], [[0, 1], [1, 0]]),
        ([nan, -5], [nan, 1], [[0, 0], [1, 0]]),
        ([-5, nan], [0, nan], [[1, 0], [0, 0]]),
    ]
    loc, scale, truth = (np.array(x, np.float32) for x in zip(*rows, strict=True))
    posterior, mask = tp.Normal(loc, scale), ~np.isnan(loc)
    np.testing.assert_allclose(tp.slate_propensities(posterior, 2, mask=mask), truth, rtol=2e-5)
    log_p = tp.log_propensity(posterior, np.arange(2)[:, None, None], position=np.arange(2)[:, None], mask=mask)
    np.testing.assert_allclose(np.exp(np.moveaxis(log_p, -1, 0)), truth, rtol=2e-5)
    assert np.isnan(jax.jit(tp.propensities)(tp.Normal(np.zeros(2), np.array([1.0, -1.0])))).all()


def test_beta_arms_with_beta_1_win_in_proportion_to_alpha(double):
    alpha = np.exp(np.random.default_rng(0).uniform(np.log(0.01), np.log(1e7), (12, 5)))
    p = tp.propensities(tp.Beta(alpha, np.ones_like(alpha)))
    np.testing.assert_allclose(p, alpha / alpha.sum(1, keepdims=True), rtol=0, atol=promised("Beta", double))


@pairs(["Beta", "Gamma"], usual="Beta32 Beta64 Gamma32")
def test_like_arms_with_huge_counts_split_every_position_evenly(family, double):
    counts = np.geomspace(1e4, 1e10 if double else 1e7, 12)[:, None] * np.ones(5)
    np.testing.assert_allclose(
        tp.slate_propensities(getattr(tp, family)(counts, counts), 3), 0.2, rtol=0, atol=promised(family, double)
    )


def test_gamma_arms_with_huge_counts(x64):
    shape, rate = [299648341.0, 1133447202.0], [485233246.0, 1835438774.0]
    with mpmath.workdps(40):  # the first's share of the two standard draws is Beta
        (a, b), start = map(mpmath.mpf, shape), mpmath.mpf(rate[0]) / sum(rate)
        scale = mpmath.loggamma(a + b) - mpmath.loggamma(a) - mpmath.loggamma(b)
        truth = mpmath.quad(
            lambda u: mpmath.exp(scale + (a - 1) * mpmath.log(u) + (b - 1) * mpmath.log(1 - u)),
            mpmath.linspace(start, start + 2e-4, 20),
        )
    assert float(tp.propensities(tp.Gamma(shape, rate))[0]) == pytest.approx(float(truth), abs=1e-9)


@pytest.mark.thorough
def test_a_thousand_arms():
    """Like arms split evenly, and Beta arms with beta 1 in proportion to alpha."""
    np.testing.assert_allclose(tp.propensities(tp.Normal(np.zeros(1000), 1.0)), 1e-3, rtol=0, atol=2e-6)
    alpha = np.linspace(0.5, 20, 1000)
    np.testing.assert_allclose(tp.propensities(tp.Beta(alpha, 1.0)), alpha / alpha.sum(), rtol=0, atol=1e-5)


def test_narrow_arms_far_from_zero(x64):
    loc = np.array([221847315.34950337, 221847314.49469295, 221847312.8185834])
    scale = np.array([1481.2004581739086, 124.3690294822529, 2218473.139281932])
    log_p = tp.log_propensity(tp.Normal(loc, scale), np.arange(3)[:, None], position=np.arange(3))
    np.testing.assert_allclose(np.exp(log_p), exact.slate("Normal", (loc - loc[0], scale), 3), rtol=1e-7)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_float64_input_is_centred_before_it_is_narrowed(transform):
    p = transform(tp.propensities)(tp.Normal([1e8, 1e8 + 1], [1.0, 1.0]))
    assert p[1] == pytest.approx(stats.norm.cdf(0.5**0.5), abs=2e-6)


def test_known_rewards_ties_and_masks(double):
    nan = np.nan
    loc = [[1, 1, 0, nan, 1], [0, 0.5, nan, nan, nan], [0, 0, 0, nan, nan], [3, nan, nan, nan, nan]]
    scale = [[0, 0, 0, nan, 0], [1, 0, nan, nan, nan], [0, 0, 2, nan, nan], [1, nan, nan, nan, nan]]
    half = stats.norm.cdf(0.5)
    truth = np.array([[1 / 3, 1 / 3, 0, 0, 1 / 3], [1 - half, half, 0, 0, 0], [0.25, 0.25, 0.5, 0, 0], [1, 0, 0, 0, 0]])
    posterior, mask = tp.Normal(loc, scale), ~np.isnan(loc)
    p = np.asarray(tp.propensities(posterior, mask=mask))
    np.testing.assert_allclose(p, truth, rtol=0, atol=promised("Normal", double))
    assert (p[truth == 0] == 0).all()
    log_p = np.asarray(tp.log_propensity(posterior, np.arange(5)[:, None], mask=mask)).T
    assert (log_p[truth == 0] == -np.inf).all()
    np.testing.assert_allclose(log_p[truth > 0], np.log(truth[truth > 0]), rtol=0, atol=1e-8 if double else 1e-5)


def test_log_normal_has_the_propensities_of_its_logs():
    loc, scale = exact.random_rows("Normal", 1)[:, 0]
    np.testing.assert_allclose(
        tp.propensities(tp.LogNormal(loc, scale)), exact.propensities("Normal", loc, scale), atol=2e-6
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_drawn_actions_match(family):
    row, n = exact.random_rows(family, 1, seed=3)[:, 0], 100_000
    drawn = np.asarray(tp.sample(jax.random.key(0), getattr(tp, family)(*np.repeat(row[:, None], n, 1)), n_positions=2))
    truth = exact.slate(family, row, 2)
    seen = np.stack([np.bincount(x, minlength=5) for x in drawn.T], 1) / n
    assert (np.abs(seen - truth) <= 4.5 * np.sqrt(truth * (1 - truth) / n) + 2 / n).all()


def test_drawn_ties_split_evenly_and_masked_arms_are_never_drawn():
    posterior = tp.Normal(np.tile([1.0, 1.0, 0.0, 9.0], (20_000, 1)), 0.0)
    drawn = tp.sample(jax.random.key(0), posterior, mask=np.array([True, True, True, False]))
    np.testing.assert_allclose(np.bincount(drawn, minlength=4) / 20_000, [0.5, 0.5, 0, 0], rtol=0.03)
