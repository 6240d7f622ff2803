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


def compare(world: World, rng: np.random.Generator, n_rows: int, max_steps: int, n_methods: int) -> dict[str, Any]:
    """For each method: the share of the gap to the best policy that it closes, its value and its seconds."""
    few, contexts, fresh = (world.contexts(rng, n) for n in (300, n_rows, 50_000))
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
    for name, method in list(methods.items())[:n_methods]:
        began = time.perf_counter()
        value = (np.asarray(method()) * means).sum(1).mean()
        found[name] = (value - before) / (best - before), value, time.perf_counter() - began
    return found


def main(run: Run) -> None:
    """The alternatives run on the first seed."""
    for title, kind, n_seeds in (("right model", World, 5), ("wrong model", Bent, 1)):
        for seed in range(1 if run.quick else n_seeds):
            rng = np.random.default_rng(seed)
            found = compare(kind.random(rng, ARMS, FEATURES), rng, run.size(100_000), run.size(2000), 1 if seed else 4)
            for name, (closed, value, seconds) in found.items():
                run.record(f"{title}, seed {seed}: {name}", true_value=value, gap_closed=closed, seconds=seconds)
