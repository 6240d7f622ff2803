"""Ten correlated arms beside SciPy's multivariate normal CDF, and BoTorch's MVNXPB if it is installed."""

import functools
import importlib.util
from typing import Any

import numpy as np
from scipy import special, stats

import tsprop_jax as tp
from benchmarks.harness import Entry, Run, timed

ARMS = 10


def problem(n_rows: int) -> tuple[np.ndarray, ...]:
    """One shared factor and each arm's own noise, so that a double integral gives the truth."""
    rng, shape = np.random.default_rng(0), (n_rows, ARMS)
    loc, loading, scale = rng.normal(0, 0.7, shape), rng.normal(0, 0.5, shape), rng.uniform(0.3, 1, shape)
    action = rng.normal(loc + loading * rng.normal(size=(n_rows, 1)), scale).argmax(1)
    return loc, loading, scale, action


def true_propensity(loc: np.ndarray, loading: np.ndarray, scale: np.ndarray, action: int) -> float:
    z = np.linspace(-8, 8, 161)
    given = loc + loading * z[:, None, None]
    below = special.ndtr((given[..., action, None] + scale[action] * z[:, None] - given) / scale)
    weight = stats.norm.pdf(z) * (z[1] - z[0])
    return weight @ np.delete(below, action, -1).prod(-1) @ weight


def boxes(loc: np.ndarray, covariance: np.ndarray, action: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    contrast = np.array([np.delete(np.eye(ARMS) - np.eye(ARMS)[k], k, 0) for k in action])
    return -(contrast @ loc[..., None])[..., 0], contrast @ covariance @ contrast.mT


def scipy_cdf(upper: np.ndarray, covariance: np.ndarray, **options: Any) -> np.ndarray:
    return np.log([stats.multivariate_normal.cdf(x, cov=c, **options) for x, c in zip(upper, covariance, strict=True)])


def mvnxpb(upper: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    import torch
    from botorch.utils.probability import MVNXPB

    return (
        MVNXPB(torch.tensor(covariance), torch.tensor(np.stack([np.full_like(upper, -np.inf), upper], -1)))
        .solve()
        .numpy()
    )


def main(run: Run) -> None:
    loc, loading, scale, action = rows = problem(n_rows := run.size(8192))
    covariance = loading[:, None] * loading[..., None] + scale[..., None] ** 2 * np.eye(ARMS)
    truth = np.array([true_propensity(*row) for row in zip(*(x[: run.size(200)] for x in rows), strict=True)])
    few = boxes(loc[: len(truth)], covariance[: len(truth)], action[: len(truth)])
    posterior = tp.MultivariateNormal(loc.astype(np.float32), covariance.astype(np.float32))

    def error(log_p: Any) -> float:
        return float(np.sqrt(np.mean((np.exp(np.asarray(log_p, float)[: len(truth)]) - truth) ** 2)))

    def point(entry: Entry) -> tuple[float, float]:
        seconds, result = timed(entry.function)
        return seconds / entry.rows, error(result)

    ours = [
        Entry(
            f"tsprop, tolerance={x:g}",
            functools.partial(tp.log_propensity, posterior, action, tolerance=x),
            n_rows,
            error,
        )
        for x in (2e-4, 1e-3, 5e-5)[: 1 if run.quick else None]
    ]
    settings = [{"abseps": x, "releps": 0} for x in (1e-2, 1e-3, 3e-4, 2e-4, 1e-4, 7e-5, 5e-5, 4e-5, 3e-5, 2e-5)]
    settings += [{"abseps": 1e-9, "releps": 0, "maxpts": x} for x in (2000, 5000, 10_000)]
    theirs = [Entry(f"SciPy, {x}", functools.partial(scipy_cdf, *few, **x), len(truth), error) for x in settings]
    points = [point(x) for x in theirs]
    reached = run.compare("correlated, first call", ours[0], rounds=1)[0]["error"]
    matched = min(range(len(theirs)), key=lambda i: (max(points[i][1] / reached, 1), points[i][0]))
    peers = [theirs[matched]]
    if importlib.util.find_spec("botorch"):
        peers.append(Entry("BoTorch MVNXPB", functools.partial(mvnxpb, *few), len(truth), error))
    run.compare("correlated, RMS error", ours[0], *peers, rounds=3)
    lines = {"tsprop": sorted([point(x) for _ in range(2)][1] for x in ours), "SciPy": sorted(points)}
    run.plot(
        "correlated", lines | {x.name: [point(x)] for x in peers[1:]}, "seconds per event", "root mean square error"
    )
