"""A deployed Thompson sampler, written plainly and sharing no code with the replay. It records its own posteriors."""

import numpy as np
import pandas as pd
from scipy import optimize, special

from tests import exact

START, ARMS = pd.Timestamp("2025-03-01 00:10"), np.array(["a", "b", "c"])
WEIGHTS = np.array([[1.0, -0.3], [-1.0, 0.0], [0.2, 0.3]])  # on a feature and a constant


def laplace(mean, precision, x, y):
    def slope(w):
        return x.T @ (special.expit(x @ w) - y) + precision @ (w - mean)

    def curvature(w):
        return precision + (x.T * special.expit(x @ w) * special.expit(-x @ w)) @ x

    mode = optimize.root(slope, mean, jac=curvature, tol=1e-12).x
    return mode, curvature(mode)


def belief(model, seen, x, in_turn):
    """One arm's two parameters. `seen` has a row (update, weight, reward, feature) for each reward that is known."""
    update, weight, y, feature = seen.T
    inputs = np.c_[feature, np.ones(len(y))]
    if model == "beta":
        return 2 + weight @ y, 3 + weight @ (1 - y)
    if model == "normal":
        variance = 1 / (1 / 4 + weight.sum() / 0.5)
        return variance * (0.5 / 4 + weight @ y / 0.5), variance**0.5
    mean, precision = np.full(2, 0.5), np.eye(2) / 4
    if model == "linear":
        pull, precision = (
            precision @ mean + inputs.T @ (weight * y) / 0.5,
            precision + (inputs.T * weight) @ inputs / 0.5,
        )
        mean = np.linalg.solve(precision, pull)
    else:
        for rows in [update == i for i in np.unique(update)] if in_turn else [update == update]:
            mean, precision = laplace(mean, precision, inputs[rows], y[rows])
    return x @ mean, (x @ np.linalg.solve(precision, x)) ** 0.5


def keywords(model):
    noise = {"noise_variance": 0.5} if model in ("normal", "linear") else {}
    features = {"features": "x"} if model in ("linear", "logistic") else {}
    return {"prior": "alpha=2,beta=3" if model == "beta" else "loc=0.5,scale=2", **noise, **features}


def simulate(model, schedule, n_rows=40, *, discount=1.0, window=None, smallest=False, seed=0):
    """A log with its true propensities. `schedule` is "row", "batch", "clock", or "late" for rewards that lag."""
    rng, rows, history = np.random.default_rng(seed), [], []
    minutes = np.sort(rng.integers(0, 600, n_rows))
    for i, minute in enumerate(minutes):
        now = {"row": i, "batch": i // 7}.get(schedule, (10 + minute) // 60)  # the number of updates so far
        x, known = np.array([rng.normal(), 1]), [x for x in history if now - (window or np.inf) < x[0] <= now]
        seen = [
            np.array([(u, discount ** (now - u), y, f) for u, a, y, f in known if a == arm]).reshape(-1, 4)
            for arm in range(3)
        ]
        first, second = np.array([belief(model, own, x, window is None) for own in seen]).T
        draws = rng.beta(first, second) if model == "beta" else rng.normal(first, second)
        action = (draws.argmin if smallest else draws.argmax)()
        p = exact.slate("Beta" if model == "beta" else "Normal", (first, second), 3)[action, 2 if smallest else 0]
        reward = (
            float(rng.random() < special.expit(x @ WEIGHTS[action]))
            if model in ("beta", "logistic")
            else rng.normal(x @ WEIGHTS[action])
        )
        arrival = minute + (rng.integers(150) if rng.random() < 0.8 else np.nan) if schedule == "late" else minute
        if arrival == arrival:
            history.append(
                ((10 + arrival) // 60 + 1 if schedule in ("clock", "late") else now + 1, action, reward, x[0])
            )
        times = [START + pd.to_timedelta(m, "min") for m in (minute, arrival)]
        rows.append((*times, now, ARMS[action], reward, x[0], p))
    return pd.DataFrame(rows, columns=["at", "paid", "round", "action", "reward", "x", "truth"])
