"""The reason to be exact: IPS when the logging propensities are simulated."""

import collections

import numpy as np

import tsprop_jax as tp
from benchmarks import problems
from benchmarks.harness import Run
from tsprop_jax import ope
from tsprop_jax._simulation import choose


def main(run: Run) -> None:
    """Two targets on Thompson sampling logs. A count of 0 is raised to 1, as practice must."""
    rng, n_rows = np.random.default_rng(0), run.size(100_000)
    loc, _, _ = problems.normal(n_rows)
    p, greedier = (np.asarray(tp.propensities(tp.Normal(loc, np.float32(scale))), float) for scale in (0.7, 0.5))
    mean, errors = 1 / (1 + np.exp(-loc)), collections.defaultdict(list)
    targets = {
        name: (x, (x * mean).sum(1).mean()) for name, x in (("greedier", greedier), ("uniform", np.full_like(p, 0.1)))
    }
    for _ in range(run.size(200)):
        action = choose(rng, p)
        reward, exact = rng.random(n_rows) < problems.played(mean, action), problems.played(p, action)
        simulated = {f"{n:,} draws": np.maximum(rng.binomial(n, exact), 1) / n for n in (100, 1000, 10_000)}
        for name, (target, truth) in targets.items():
            for source, logged in ({"exact": exact} | simulated).items():
                errors[name, source].append(ope.ips(reward, problems.played(target, action) / logged).value / truth - 1)
    for (name, source), error in errors.items():
        spread, rmse = np.std(error) / np.sqrt(len(error)), np.sqrt(np.mean(np.square(error)))
        run.record(
            f"IPS over the truth, less 1: {name} target, {source}", bias=np.mean(error), its_stderr=spread, rmse=rmse
        )
