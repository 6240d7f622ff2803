"""Searches the promised range at random against the oracle, with the awkward corners over-represented.

    python -m tests.search ROWS_PER_FAMILY [SEED] [FAMILY ...]

Prints each quantity's worst error as a share of its promise, and every row above 1.
"""

import sys
import warnings

import jax
import numpy as np

import tsprop_jax as tp
from tests.shared import oracle
from tsprop_jax._runtime.host import one_off

DEPTH = 3


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def normal_row(rng, n, single):
    scale = log_uniform(rng, 1, rng.choice([1.001, 3, 10, 1e3, 1e6]), n)
    if rng.random() < 0.2:
        scale = rng.choice([scale.min(), scale.max()], n)
    spread = rng.choice([scale.min(), np.median(scale), scale.max()]) if rng.random() < 0.6 else scale
    loc = rng.normal(size=n) * spread * rng.choice([1e-3, 0.3, 1, 3, 10])
    unit = log_uniform(rng, 1e-6, 1e3)
    return (loc + rng.choice([0, 0, 100]) * scale.max()) * unit, scale * unit


def beta_row(rng, n, single):
    most, kind = 1e7 if single else 1e10, rng.integers(5)
    if kind == 0:
        return log_uniform(rng, 0.01, most, n), log_uniform(rng, 0.01, most, n)
    if kind == 1:
        return log_uniform(rng, 0.01, 5, n), log_uniform(rng, 0.01, 5, n)
    trials = log_uniform(rng, *[(1, most), (100, 1e5), (most / 100, most)][kind - 2], n)
    logit = rng.uniform(-7, 7)
    rate = 1 / (1 + np.exp(-logit))
    logit += rng.normal(size=n) * rng.choice([0.1, 1, 4]) / np.sqrt(1 + trials * rate * (1 - rate))
    prior = rng.choice([0.01, 0.5, 1])
    return tuple(np.minimum(prior + trials / (1 + np.exp(sign * logit)), most) for sign in (-1, 1))


def gamma_row(rng, n, single):
    most = 1e7 if single else 1e6  # past this, SciPy's incomplete gamma in the oracle misses the float64 promise
    shape = log_uniform(rng, *[(0.01, most), (0.01, 5), (1, 1e4), (most / 100, most)][rng.integers(4)], n)
    noise = rng.normal(size=n) * rng.choice([0.1, 1, 4]) / np.sqrt(1 + shape)
    return shape, np.clip(shape * log_uniform(rng, 0.1, 10) * np.exp(noise), 0.01, most)


def student_row(rng, n, single):
    return log_uniform(rng, 1, rng.choice([1.001, 5, 1e3]), n), *normal_row(rng, n, single)


FAMILIES = {
    "Normal": (normal_row, "normal"),
    "Beta": (beta_row, "beta"),
    "Gamma": (gamma_row, "gamma"),
    "StudentT": (student_row, "student_t"),
}


def draw_rows(family, n_rows, n_arms, single, rng):
    make, name = FAMILIES[family]
    rows = np.array([make(rng, n_arms, single) for _ in range(n_rows)])
    rows = rows.astype(np.float32).astype(np.float64) if single else rows
    mask = rng.random((n_rows, n_arms)) < rng.choice([0.2, 0.6, 1, 1], (n_rows, 1))
    mask[:, 0] = True
    truth = np.full((n_rows, n_arms, DEPTH), -np.inf)
    for row, available, out in zip(rows, mask, truth, strict=True):
        depth = min(DEPTH, available.sum())
        with np.errstate(all="ignore"):
            out[available, :depth] = oracle().log_slate(getattr(oracle(), name)(*row[:, available]), depth)
    return rows, mask, truth


def shares_of_promise(family, rows, mask, truth, single):
    """For each quantity, each row's error over what is promised."""
    pick = 0 if single else 1
    absolute = ((2e-6, 1e-10) if family == "Normal" else (1e-5, 1e-9))[pick]
    first = (1e-5 if family == "Normal" else 1e-4, 1e-8)[pick]
    n_rows, n_arms = mask.shape
    with jax.enable_x64(not single):
        values = np.where(mask[:, None], rows, np.nan).astype(np.float32 if single else np.float64)
        posterior = getattr(tp, family)(*values.swapaxes(0, 1))
        each = getattr(tp, family)(*np.repeat(values, n_arms, 0).swapaxes(0, 1))
        action, options = np.tile(np.arange(n_arms), n_rows), {"mask": np.repeat(mask, n_arms, 0)}
        position = np.repeat(np.arange(n_rows) % (DEPTH - 1) + 1, n_arms)
        p, slate = tp.propensities(posterior, mask=mask), tp.slate_propensities(posterior, DEPTH, mask=mask)
        top = np.asarray(tp.log_propensity(each, action, **options), float).reshape(mask.shape)
        later = np.asarray(tp.log_propensity(each, action, position=position, **options), float).reshape(mask.shape)

    def relative(ours, theirs):
        return np.where(theirs > np.log((1e-6, 1e-12)[pick]), np.abs(np.expm1(ours - theirs)) / 1e-3, 0)

    with np.errstate(all="ignore"):
        best = truth[..., 0]
        in_logs = np.where(best > np.log(1e-250), np.abs(top - best) / np.maximum(1, -best) / first, 0)
        return {
            "propensities": np.abs(np.asarray(p) - np.exp(best)).max(1) / absolute,
            "slates": np.abs(np.asarray(slate) - np.exp(truth)).max((1, 2)) / absolute,
            "log, first position": (relative(top, best) if family == "StudentT" else in_logs).max(1),
            "log, later positions": relative(later, truth[np.arange(n_rows), :, position[::n_arms]]).max(1),
        }


def gradient_shares(family, rows, mask, truth, single, rng):
    """Each row's error in one entry of one arm's gradient, against a central difference of the oracle."""
    action = np.array([rng.choice(np.flatnonzero(available)) for available in mask])
    with jax.enable_x64(not single):
        posterior = getattr(tp, family)(*rows.astype(np.float32 if single else np.float64).swapaxes(0, 1))
        slopes = jax.grad(lambda x: tp.log_propensity(x, action, mask=mask).sum())(posterior)
    shares = np.zeros(len(rows))
    for i, slope in enumerate(np.stack(jax.tree.leaves(slopes), 1).astype(float)):
        if not np.log(1e-6 if family == "StudentT" else 1e-200) < truth[i, action[i], 0] < np.log(0.99):
            continue
        if not 0 < (largest := np.abs(slope).max()) < np.inf:
            shares[i] = np.inf
            continue
        entry = np.unravel_index(np.argsort(-np.abs(slope), None)[rng.integers(3)], slope.shape)
        positive = list(getattr(tp, family)._rules)[entry[0]] != "loc"
        step = np.zeros_like(slope)
        step[entry] = min(1e-4 / largest, 1e-4 * rows[i][entry] if positive else 1e-3 * rows[i][-1][mask[i]].max())
        with np.errstate(all="ignore"):
            ends = [rows[i] + sign * step for sign in (1, -1)]
            tables = [getattr(oracle(), FAMILIES[family][1])(*x[:, mask[i]]) for x in ends]
            up, down = (oracle().log_slate(x, 1)[mask[i, : action[i]].sum(), 0] for x in tables)
        noise = 1e-11 * max(1, -up) / step[entry]  # of the difference itself
        error = abs((up - down) / (ends[0] - ends[1])[entry] - slope[entry])
        shares[i] = error / ((1e-3 if single else 1e-6) * largest + noise)
    return shares


def correlated(n_rows, n_arms, rng):
    """A shift that all arms share changes no propensity, so the independent oracle serves near-singular rows."""
    scale = log_uniform(rng, 1, rng.choice([1.5, 10, 1e3], (n_rows, 1)), (n_rows, n_arms))
    loc = rng.normal(size=scale.shape) * np.median(scale, 1, keepdims=True) * rng.choice([0.1, 1, 3], (n_rows, 1))
    truth = np.array([oracle().log_slate(oracle().normal(*row), 1)[:, 0] for row in zip(loc, scale, strict=True)])
    posterior = tp.MultivariateNormal(loc, scale[..., None] ** 2 * np.eye(n_arms) + 4)
    action = rng.integers(n_arms, size=n_rows)
    own, log_p = truth[np.arange(n_rows), action], np.asarray(tp.log_propensity(posterior, action))
    shares = {
        "propensities": np.abs(tp.propensities(posterior) - np.exp(truth)).max(1) / 2e-4,
        "log": np.where(own > np.log(1e-12), np.abs(np.expm1(log_p - own)) / 0.02, 0),
    }
    for name, share in shares.items():
        print(f"correlated {n_arms} arms, {name}: {np.nanmax(share):.2g}, {np.sum(~(share <= 1))} bad", flush=True)


def shared_weights(n_rows, n_arms, n_weights, rng):
    """Counts the rows that miss what was asked. The oracle's own error counts against us."""
    factor = rng.normal(size=(n_rows, n_arms, n_weights)) * log_uniform(rng, 0.1, 1, (n_rows, 1, n_weights))
    loc = (factor @ rng.normal(size=(n_rows, n_weights, 1)))[..., 0] * rng.choice([0.3, 1, 3], (n_rows, 1))
    position = rng.integers(DEPTH, size=n_rows) * (rng.random(n_rows) < 0.3)
    order = np.argsort(-loc - (factor @ rng.normal(size=(n_rows, n_weights, 1)))[..., 0])
    action = order[np.arange(n_rows), position]
    truth = np.array(
        [oracle().low_rank(*row, DEPTH, 20)[i] for *row, i in zip(loc, factor, action, position, strict=True)]
    )
    for rtol in (None, 0.03):
        p = np.exp(tp.log_propensity(tp.LowRankNormal(loc, factor), action, position=position, rtol=rtol))
        share = np.abs(p - truth) / np.maximum(2e-4, (rtol or 0) * truth)
        print(f"{n_arms} arms, {n_weights} weights, rtol={rtol}: {share.max():.2g}, {np.mean(~(share <= 1)):.1%} miss")


def main(n_rows, seed=0, *families):
    warnings.simplefilter("ignore")  # a NaN is reported below, with its row
    for family in families or (*FAMILIES, "correlated", "shared"):
        if family == "shared":
            for sizes in ((int(n_rows), 10, 4), (int(n_rows) // 3, 30, 8), (int(n_rows) // 5, 50, 16)):
                shared_weights(*sizes, np.random.default_rng(int(seed)))
            continue
        if family == "correlated":
            for n_arms, share in ((10, 5), (20, 25)):
                correlated(int(n_rows) // share, n_arms, np.random.default_rng(int(seed)))
            continue
        for single in (True, False):
            for n_arms, count in ((10, int(n_rows) * 9 // 20), (50, int(n_rows) // 20))[: 1 + (int(n_rows) >= 1000)]:
                rng = np.random.default_rng([int(seed), single])
                rows, mask, _ = drawn = draw_rows(family, count, n_arms, single, rng)
                shares = shares_of_promise(family, *drawn, single)
                with one_off():
                    shares |= {f"{name}, in NumPy": x for name, x in shares_of_promise(family, *drawn, single).items()}
                shares["gradient"] = gradient_shares(family, *(x[: count // 3] for x in drawn), single, rng)
                for name, share in shares.items():
                    bad = np.flatnonzero(~(share <= 1))
                    print(f"{family} float{32 if single else 64} {n_arms} arms, {name}: {share.max():.2g}", flush=True)
                    for i in bad[np.argsort(mask[bad].sum(1))][:2]:
                        print(f"  one of {len(bad)}: {share[i]:.2g} at {rows[i][:, mask[i]].tolist()}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
