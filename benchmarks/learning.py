"""The true value of learned policies, beside three alternatives on the same logs."""

import dataclasses
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import tsprop_jax as tp
from benchmarks.harness import Run
from tsprop_jax import learn, models
from tsprop_jax._simulation import World, with_intercept

ARMS = FEATURES = 10
SEEDS, ROWS, MOST_STEPS, FRESH_ROWS = 10, 30_000, 600, 10_000
DRAWS, TEMPERATURE = 100, 0.1  # of the relaxed simulation


class Bent(World):
    """All arms share a large effect that a logistic model cannot follow."""

    def mean_rewards(self, contexts: np.ndarray) -> np.ndarray:
        return 0.4 * super().mean_rewards(contexts) + 0.6 * (np.abs(contexts[:, :1]) > 0.67)


@dataclasses.dataclass(frozen=True)
class Alternative(learn.Objective):
    """The same objective and trainer, with log propensities from a softmax of the means or of simulated draws."""

    simulated: bool = False

    def _log_propensity(self, posterior: Any, log: learn.Log) -> Any:
        if self.simulated:
            noise = jax.random.normal(jax.random.fold_in(jax.random.key(0), jnp.sum(log.action)), (DRAWS, 1, ARMS))
            p = jax.nn.softmax((posterior.loc + posterior.scale * noise) / TEMPERATURE).mean(0)
        else:
            p = jax.nn.softmax(posterior.loc / posterior.scale.mean())
        return jnp.log(p[jnp.arange(len(p)), log.action] + 1e-30)


def compare(world: World, rng: np.random.Generator, n_rows: int, max_steps: int) -> dict[str, Any]:
    """For each method: the share of the gap to the best policy that it closes, and its seconds."""
    few, contexts, fresh = (world.contexts(rng, n) for n in (300, n_rows, FRESH_ROWS))
    first = world.play(rng, few, np.full((300, ARMS), 1 / ARMS))
    model = models.LogisticRegression.prior(ARMS, FEATURES + 1).update(with_intercept(few), first.action, first.reward)
    x, x_fresh, means = with_intercept(contexts), with_intercept(fresh), world.mean_rewards(fresh)
    start, start_fresh = model.posterior(x), model.posterior(x_fresh)
    played = world.play(rng, contexts, np.asarray(tp.propensities(start), float))
    log = learn.Log((x, start.scale), played.action, played.reward, np.log(played.propensity))

    def policy(params: dict[str, Any], features: tuple[Any, Any]) -> tp.Normal:
        return tp.Normal(features[0] @ params["weights"].T, features[1] * jnp.exp(params["log_scale"]))

    def trained(objective: learn.Objective, **settings: Any) -> tp.Normal:
        params = {"weights": model.mean, "log_scale": np.zeros(ARMS)}
        return policy(
            learn.train(policy, params, log, objective=objective, max_steps=max_steps, **settings).params,
            (x_fresh, start_fresh.scale),
        )

    def softmax() -> Any:
        posterior = trained(Alternative(max_weight=100), min_exploration=0)
        return jax.nn.softmax(posterior.loc / posterior.scale.mean())

    methods = {
        "exact propensities": lambda: tp.propensities(trained(learn.Objective(max_weight=100))),
        "refitted reward model": lambda: tp.propensities(
            model.update(x, played.action, played.reward).posterior(x_fresh)
        ),
        "softmax policy, no floor": softmax,
        "simulated propensities": lambda: tp.propensities(trained(Alternative(max_weight=100, simulated=True))),
    }
    before, best, found = (np.asarray(tp.propensities(start_fresh)) * means).sum(1).mean(), means.max(1).mean(), {}
    for name, method in methods.items():
        began = time.perf_counter()
        value = (np.asarray(method()) * means).sum(1).mean()
        found[name] = (value - before) / (best - before), time.perf_counter() - began
    return found


def main(run: Run) -> None:
    """Every method trains on the same logs, so its difference from exact training is paired."""
    for title, kind in (("right model", World), ("wrong model", Bent)):
        seeds = []
        for seed in range(2 if run.quick else SEEDS):
            rng = np.random.default_rng(seed)
            seeds.append(compare(kind.random(rng, ARMS, FEATURES), rng, run.size(ROWS), run.size(MOST_STEPS)))
        exact = np.array([x["exact propensities"][0] for x in seeds])
        for name in seeds[0]:
            closed, seconds = np.transpose([x[name] for x in seeds])
            run.record(
                f"{title}, {len(seeds)} seeds: {name}",
                gap_closed=float(closed.mean()),
                standard_deviation=float(closed.std(ddof=1)),
                less_exact=float((closed - exact).mean()),
                its_standard_error=float((closed - exact).std(ddof=1) / len(seeds) ** 0.5),
                median_seconds=float(np.median(seconds)),
            )
