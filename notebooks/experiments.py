"""The experiment of Jeunen (2025), and a learning curve."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy import special

import tsprop_jax as tp
from tsprop_jax import learn, models, ope
from tsprop_jax._simulation import Played, World, thompson_draws, with_intercept

ARMS = FEATURES = 10
ESTIMATORS = {"IPS": ope.ips, "SNIPS": ope.snips, "β-IPS": ope.beta_ips}


class Convergence(NamedTuple):
    sizes: list[int]
    estimates: dict[str, list[ope.Estimate]]
    truth: float


def _softmax_log(world: World, rng: np.random.Generator, n_rows: int) -> tuple[np.ndarray, Played]:
    contexts = world.contexts(rng, n_rows)
    return with_intercept(contexts), world.play(rng, contexts, special.softmax(-1.5 * world.mean_rewards(contexts), 1))


def _true_value(world: World, rng: np.random.Generator, contexts: np.ndarray, posterior: tp.Normal) -> float:
    """By playing the policy, so that it owes nothing to our propensities."""
    action = thompson_draws(rng, np.asarray(posterior.loc), np.asarray(posterior.scale))
    return float(world.mean_rewards(contexts)[np.arange(len(action)), action].mean())


def paper_experiment(n_rows: int = 1_000_000, seed: int = 0) -> Convergence:
    """Estimates a logistic Thompson policy's value, with 99% intervals, from ever more of a softmax log."""
    rng = np.random.default_rng(seed)
    world = World.random(rng, ARMS, FEATURES)
    x, played = _softmax_log(world, rng, 2**11)
    model = models.LogisticRegression.prior(ARMS, FEATURES + 1, variance=1e3, diagonal=True).update(
        x, played.action, played.reward
    )
    x, played = _softmax_log(world, rng, n_rows)
    weight = ope.weights(tp.log_propensity(model.posterior(x), played.action), np.log(played.propensity))
    sizes = np.geomspace(100, n_rows, 25).round().astype(int).tolist()
    estimates = {
        name: [f(played.reward[:n], weight[:n], confidence=0.99) for n in sizes] for name, f in ESTIMATORS.items()
    }
    fresh = world.contexts(rng, max(n_rows, 100_000))
    return Convergence(sizes, estimates, _true_value(world, rng, fresh, model.posterior(with_intercept(fresh))))


def plot_convergence(result: Convergence) -> Figure:
    figure = Figure((9, 2.8), layout="constrained")
    for axes, (name, estimates) in zip(figure.subplots(1, 3, sharey=True), result.estimates.items(), strict=True):
        value, _, lower, upper, _ = np.transpose(estimates)
        axes.fill_between(result.sizes, lower, upper, alpha=0.25, label="99% interval")
        axes.semilogx(result.sizes, value, label="estimate")
        axes.axhline(result.truth, color="black", linestyle="--", linewidth=1, label="true value")
        axes.set(title=name, xlabel="logged rows", ylim=(result.truth - 0.35, result.truth + 0.35))
    figure.axes[0].set_ylabel("mean reward")
    figure.axes[-1].legend(loc="lower right")
    return figure


class Curve(NamedTuple):
    history: list[learn.Progress]
    true_values: list[float]  # of the best policy so far, at each entry of the history
    best_possible: float


def learning_curve(n_rows: int = 100_000, max_steps: int = 2000, seed: int = 0) -> Curve:
    """Trains a Thompson policy on its own log, from a start that was fitted to 300 rows."""
    rng = np.random.default_rng(seed)
    world = World.random(rng, ARMS, FEATURES)
    x, played = _softmax_log(world, rng, 300)
    model = models.LogisticRegression.prior(ARMS, FEATURES + 1).update(x, played.action, played.reward)
    contexts, fresh = world.contexts(rng, n_rows), world.contexts(rng, 50_000)
    played = world.play(rng, contexts, np.asarray(tp.propensities(model.posterior(with_intercept(contexts))), float))
    variance = np.diagonal(np.linalg.inv(model.precision), axis1=1, axis2=2)

    def policy(params: dict[str, Any], x: Any) -> tp.Normal:
        return models.per_arm_posterior(x, params["mean"], jnp.exp(params["log_variance"]))

    def note(params: dict[str, Any]) -> None:
        true_values.append(_true_value(world, rng, fresh, policy(params, with_intercept(fresh))))

    true_values: list[float] = []
    note(start := {"mean": model.mean, "log_variance": np.log(variance)})
    log = learn.Log(with_intercept(contexts), played.action, played.reward, np.log(played.propensity))
    result = learn.train(policy, start, log, max_steps=max_steps, seed=seed, progress=lambda x: note(x.params))
    return Curve(result.history, true_values, float(world.mean_rewards(fresh).max(1).mean()))


def plot_curve(curve: Curve) -> Figure:
    figure = Figure((9, 3), layout="constrained")
    value, exploration = figure.subplots(1, 2)
    step, _, held_out, left = np.transpose(curve.history)
    value.plot(step, held_out, label="estimate on held-out rows")
    value.plot(step, curve.true_values, label="true value of the best so far")
    value.axhline(curve.best_possible, color="black", linestyle="--", linewidth=1, label="best possible")
    value.set(xlabel="step", ylabel="mean reward")
    value.legend()
    exploration.plot(step, left)
    exploration.set(xlabel="step", ylabel="exploration left", ylim=(0, None))
    return figure
