"""Slow answers from SciPy alone, which share no code or method with the package."""

import numpy as np
from scipy import integrate, special, stats

_ARMS = {
    "Normal": stats.norm,
    "Beta": stats.beta,
    "Gamma": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
    "StudentT": stats.t,
}


def _on_nodes(family, parameters, n_levels):
    """Each arm's mass, CDF and survival function, on Gauss-Legendre panels between all arms' quantiles."""
    arms = _ARMS[family](*(np.asarray(x, float)[:, None] for x in parameters))
    levels = special.ndtr(np.linspace(-8, 0, n_levels))
    knots = np.unique([arms.ppf(levels), arms.isf(levels)])
    nodes, weights = np.polynomial.legendre.leggauss(10)
    half = np.diff(knots)[:, None] / 2
    x, weight = (knots[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()
    return arms.pdf(x) * weight, arms.cdf(x), arms.sf(x)


def _positions(mass, cdf, sf, arm, depth):
    above = np.eye(depth, 1) * np.ones_like(cdf[0])
    for j in set(range(len(cdf))) - {arm}:
        above = above * cdf[j] + np.vstack([np.zeros_like(cdf[0]), above[:-1]]) * sf[j]
    return above @ mass[arm]


def slate(family, parameters, depth=1):
    """[K, depth] for one row. Shapes must be at least 1."""
    table = _on_nodes(family, parameters, 41)
    return np.array([_positions(*table, arm, depth) for arm in range(len(table[0]))])


def one_arm(family, parameters, arm, position=0):
    """One entry of `slate`. Many arms' quantiles lie close together, so each needs fewer."""
    return _positions(*_on_nodes(family, parameters, 41 if len(parameters[0]) <= 10 else 5), arm, position + 1)[-1]


def propensities(family, *parameters):
    return slate(family, parameters)[:, 0]


def normal_log_propensity(loc, scale, action):
    """For rare actions: the trapezoid rule in logs."""
    z = np.linspace(-10, 60, 140_001)
    x = loc[action] + scale[action] * z
    others = np.delete(stats.norm.logcdf(x, np.asarray(loc)[:, None], np.asarray(scale)[:, None]), action, 0).sum(0)
    return special.logsumexp(stats.norm.logpdf(z) + others) + np.log(z[1] - z[0])


def one_factor_box(lower, upper, loading, scale):
    """P(lower < loading * f + scale * noise < upper), for standard normal f and noise."""

    def given(f):
        return stats.norm.pdf(f) * np.prod(
            special.ndtr((upper - loading * f) / scale) - special.ndtr((lower - loading * f) / scale)
        )

    return integrate.quad(given, -12, 12, epsabs=0, epsrel=1e-11, limit=500, points=np.arange(-10, 11, 2))[0]


def one_factor(loc, loading, scale):
    """Propensities of arms that are independent given one shared factor."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    return (
        sum(w * propensities("Normal", loc + loading * f, scale) for f, w in zip(nodes, weights, strict=True))
        / weights.sum()
    )


def differences(function, x, step=1e-5):
    """The gradient by central differences, with steps relative to each entry."""
    x, slopes = np.array(x, float), np.empty(np.shape(x))
    for index in np.ndindex(x.shape):
        h = np.zeros_like(x)
        h[index] = step * max(abs(x[index]), 0.1)
        slopes[index] = (function(x + h) - function(x - h)) / (2 * h[index])
    return slopes


def random_rows(family, n_rows, n_arms=5, seed=0):
    """[parameter, row, arm], in numbers that float32 holds exactly."""
    rng, shape = np.random.default_rng(seed), (n_rows, n_arms)
    normal = rng.normal(0, 0.7, shape), np.exp(rng.uniform(-3, 0.5, shape))
    trials, rate = np.exp(rng.uniform(2, 9, shape)), rng.uniform(0.1, 0.14, shape)
    rows = {
        "Normal": normal,
        "StudentT": (rng.uniform(2, 30, shape), *normal),
        "Beta": (2 + trials * rate, 2 + trials * (1 - rate)),
        "Gamma": (2 + trials * rate, 1 + trials),
    }
    return np.array(rows[family], np.float32).astype(float)


def two_weights(loc, factor, arm, depth=1):
    """One arm's chance of each position when rewards are loc + factor @ z, for two weights. Relatively accurate.

    Given the first weight, the rank is constant between crossings in the second. That is smooth between corners.
    """
    lead, slope = np.delete(loc[arm] - loc, arm), np.delete(factor[arm] - factor, arm, 0)
    (first, second), pairs = (slope @ [[0.8, 0.6], [-0.6, 0.8]]).T, np.triu_indices(len(lead), 1)
    start, tilt = -lead / second, -first / second
    with np.errstate(all="ignore"):
        corners = ((start[:, None] - start) / (tilt - tilt[:, None]))[pairs]
        steep = (np.linspace(-12, 12, 49)[:, None] - start) / tilt
    knots = np.unique(np.clip(np.nan_to_num(np.r_[corners, steep.ravel(), np.linspace(-12, 12, 97)]), -12, 12))
    nodes, weights = np.polynomial.legendre.leggauss(6)
    half = np.diff(knots)[:, None] / 2
    x = (knots[:-1, None] + half * (1 + nodes)).ravel()
    crossing = start + tilt * x[:, None]
    order = np.argsort(crossing)
    ends = np.pad(np.take_along_axis(crossing, order, 1), ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    mass = np.where(ends[:, :-1] > 0, -np.diff(special.ndtr(-ends)), np.diff(special.ndtr(ends)))
    rank = (second > 0).sum() - np.pad(np.sign(second)[order], ((0, 0), (1, 0))).cumsum(1)
    return np.array([(half * weights).ravel() * stats.norm.pdf(x) @ (mass * (rank == i)).sum(1) for i in range(depth)])
