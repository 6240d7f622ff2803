"""The reason to be exact: IPS when the logging propensities are simulated."""

import numpy as np

import tsprop_jax as tp
from benchmarks import problems
from benchmarks.harness import Run
from tsprop_jax import ope
from tsprop_jax._simulation import choose


def main(run: Run) -> None:
    """A uniform target on Thompson sampling logs. A count of 0 is raised to 1, as practice must."""
    rng, n_rows = np.random.default_rng(0), run.size(100_000)
    loc, _, _ = problems.normal(n_rows)
    with_rare_arms = tp.Normal(loc, np.float32(0.7))
    p, mean = np.asarray(tp.propensities(with_rare_arms), float), 1 / (1 + np.exp(-loc))
    errors: dict[str, list[float]] = {}
    for _ in range(run.size(200)):
        action = choose(rng, p)
        reward, exact = (
            rng.random(n_rows) < problems.played(mean, action),
            np.exp(tp.log_propensity(with_rare_arms, action)),
        )
        logged = {"exact": exact} | {
            f"{n:,} draws": np.maximum(rng.binomial(n, exact), 1) / n for n in (100, 1000, 10_000)
        }
        for name, propensity in logged.items():
            errors.setdefault(name, []).append(ope.ips(reward, 0.1 / propensity).value / mean.mean() - 1)
    for name, error in errors.items():
        spread = float(np.std(error) / np.sqrt(len(error)))
        run.record(
            f"IPS, relative to the truth: {name}",
            bias=float(np.mean(error)),
            its_stderr=spread,
            rmse=float(np.sqrt(np.mean(np.square(error)))),
        )
