"""What a person waits for: one request to `choose`, a service's first request, and training's first report."""

import json
import os
import subprocess
import sys
import tempfile
import time
from typing import Any

import jax.numpy as jnp
import numpy as np

import tsprop_jax as tp
from benchmarks import problems
from benchmarks.harness import Run
from tests import exact

DRAWS = 1000
N_REQUESTS, N_CHECKED = 200, 9
WEIGHTS, REFERENCE_DRAWS = 16, 200_000
REQUESTS = {  # the family, the number of arms, and options
    "Normal, 10 arms": ("Normal", 10, {}),
    "Normal, 50 arms": ("Normal", 50, {}),
    "Beta, 10 arms": ("Beta", 10, {}),
    "Beta, 50 arms": ("Beta", 50, {}),
    "shared weights, 50 arms, rtol 0.03": ("LowRankNormal", 50, {"rtol": 0.03}),
    "shared weights, 50 arms": ("LowRankNormal", 50, {}),
}


def requests(family: str, n_arms: int, n_rows: int) -> list[tuple[np.ndarray, ...]]:
    """Each request's parameters."""
    if family == "LowRankNormal":
        rng = np.random.default_rng(0)
        features = rng.normal(size=(n_rows, n_arms, WEIGHTS)) / WEIGHTS**0.5
        parameters = features @ rng.normal(0, 0.6, WEIGHTS), features * rng.uniform(0.15, 0.7, WEIGHTS)
    else:
        parameters = (problems.normal if family == "Normal" else problems.beta)(n_rows, n_arms)[:2]
    return list(zip(*parameters, strict=True))


def winners(rng: np.random.Generator, family: str, row: tuple[np.ndarray, ...], n_draws: int) -> np.ndarray:
    first, second = row
    if family == "Beta":
        return rng.beta(first, second, (n_draws, len(first))).argmax(1)
    noise = rng.standard_normal((n_draws, second.shape[-1]), np.float32)
    return (first + (noise * second if family == "Normal" else noise @ second.T)).argmax(1)


def simulated(rng: np.random.Generator, family: str, row: tuple[np.ndarray, ...]) -> tuple[int, float]:
    """The peer: it plays the first of 1,000 draws, and counts how many agree."""
    arms = winners(rng, family, row, DRAWS)
    return arms[0], np.log(np.count_nonzero(arms == arms[0]) / DRAWS)


def truth(family: str, row: tuple[np.ndarray, ...], action: int) -> float:
    """From SciPy; for shared weights from many draws, whose own error is about 0.7%."""
    if family == "LowRankNormal":
        return (winners(np.random.default_rng(1), family, row, REFERENCE_DRAWS) == action).mean()
    return exact.one_arm(family, row, action)


def one_request(run: Run, title: str, family: str, n_arms: int, options: dict[str, Any]) -> None:
    """The two take turns, request by request. An error is the median relative error of the logged propensity."""
    rng, rows = np.random.default_rng(0), requests(family, n_arms, run.size(N_REQUESTS))
    ways = {
        "choose": lambda row: tp.choose(rng, getattr(tp, family)(*row), **options),
        f"NumPy, {DRAWS:,} draws": lambda row: simulated(rng, family, row),
    }
    found: dict[str, list[Any]] = {name: [] for name in ways}
    for row in [rows[0], *rows]:  # the first warms up
        for name, way in ways.items():
            began = time.perf_counter()
            found[name].append((*way(row), 1000 * (time.perf_counter() - began)))
    ours = np.median([x[2] for x in found["choose"][1:]])
    for name, (_, *results) in found.items():
        checked = zip(rows[: 2 if run.quick else N_CHECKED], results, strict=False)
        errors = [abs(np.exp(log_p) / truth(family, row, int(action)) - 1) for row, (action, log_p, _) in checked]
        median, slowest = np.percentile([x[2] for x in results], [50, 99]).tolist()
        ratio = None if name == "choose" else float(median / ours)
        run.record(f"{title}: {name}", median_ms=median, p99_ms=slowest, error=float(np.median(errors)), ratio=ratio)


def first_request(title: str) -> dict[str, float]:
    family, n_arms, options = REQUESTS[title]
    (row,) = requests(family, n_arms, 1)
    began = time.perf_counter()
    tp.choose(np.random.default_rng(0), getattr(tp, family)(*row), **options)
    return {"first_request_s": time.perf_counter() - began}


def first_report(family: str) -> dict[str, float]:
    """Of a linear policy over 10 arms and 10 features, on 20,000 rows."""
    from tsprop_jax import learn
    from tsprop_jax._simulation import World

    rng = np.random.default_rng(0)
    world = World.random(rng, 10, 10)
    played = world.play(rng, x := world.contexts(rng, 20_000), np.full((20_000, 10), 0.1))

    def policy(params: dict[str, Any], x: Any) -> tp.Posterior:
        mean = x @ params["weights"].T
        if family == "Normal":
            return tp.Normal(mean, jnp.exp(params["spread"]))
        return tp.Beta(*(1 + jnp.exp(1 + params["spread"] + sign * mean / 2) for sign in (1, -1)))

    start, times = {"weights": np.zeros((10, 10)), "spread": np.zeros(10)}, [time.perf_counter()]
    log = learn.Log(x, played.action, played.reward, np.log(played.propensity))
    learn.train(policy, start, log, max_steps=280, patience=99, progress=lambda _: times.append(time.perf_counter()))
    return {"step_40_s": times[1] - times[0], "later_step_ms": 1000 * float(np.median(np.diff(times[1:]))) / 40}


def cold_and_warm(run: Run, title: str, *call: str) -> None:
    """In two new processes, which share a cache that starts empty. Importing the package is not counted."""
    with tempfile.TemporaryDirectory() as cache:
        for which in ("empty cache", "second process"):
            line = [sys.executable, "-m", "benchmarks.serving", *call]
            printed = subprocess.check_output(line, env=os.environ | {"TSPROP_CACHE_DIR": cache})
            run.record(f"{title}: {which}", **json.loads(printed))


def main(run: Run) -> None:
    for title, request in REQUESTS.items():
        one_request(run, title, *request)
    for title in ("Normal, 10 arms", "Beta, 10 arms", "shared weights, 50 arms, rtol 0.03")[: 1 if run.quick else None]:
        cold_and_warm(run, title, "first_request", title)
    for family in () if run.quick else ("Normal", "Beta"):
        cold_and_warm(run, f"training {family} arms", "first_report", family)


if __name__ == "__main__":
    _ = tp.choose  # loads the package before the clock starts
    print(json.dumps({"first_request": first_request, "first_report": first_report}[sys.argv[1]](sys.argv[2])))
