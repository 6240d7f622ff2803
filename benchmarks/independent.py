"""Normal and Beta arms beside simulation and the paper's own route."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import tsprop_jax as tp
from benchmarks import problems
from benchmarks.harness import Entry, Run, against, timed

DRAWS = 1000


@functools.partial(jax.jit, static_argnames="batch")
def jax_simulation(loc: Any, scale: Any, batch: int) -> Any:
    """The fastest form that we found: noise shared between rows, arms first, and a scan over the draws."""
    noise = jax.random.normal(jax.random.key(0), (DRAWS, loc.shape[1], 1))

    def block(parameters: tuple[Any, Any]) -> Any:
        def count(wins: Any, z: Any) -> tuple[Any, None]:
            reward = parameters[0] + parameters[1] * z
            return wins + (reward == reward.max(0)), None

        return jax.lax.scan(count, jnp.zeros_like(parameters[0]), noise)[0] / DRAWS

    return jax.lax.map(block, tuple(x.reshape(-1, batch, x.shape[1]).mT for x in (loc, scale))).mT.reshape(loc.shape)


def best_simulation(run: Run, loc: Any, scale: Any, error: Any) -> Entry:
    n_rows = 1 << (len(loc) // 8).bit_length() - 1
    sizes = [x for x in (64, 128, 256, 512, 1024, 2048, 8192) if x <= n_rows][: 1 if run.quick else None]
    calls = {size: functools.partial(jax_simulation, loc[:n_rows], scale[:n_rows], size) for size in sizes}
    best = min(sizes, key=lambda size: min(timed(calls[size])[0] for _ in range(3)))
    return Entry(f"JAX simulation, batches of {best}", calls[best], n_rows, error)


def the_papers_way(loc: np.ndarray, scale: np.ndarray) -> np.ndarray:
    def arm(loc: np.ndarray, variance: np.ndarray, k: int) -> float:
        return stats.multivariate_normal.cdf(
            np.delete(loc[k] - loc, k), cov=np.diag(np.delete(variance, k)) + variance[k]
        )

    return np.array(
        [[arm(m, s**2, k) for k in range(len(m))] for m, s in zip(loc.astype(float), scale.astype(float), strict=True)]
    )


def numpy_simulation(alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
    winners = np.random.default_rng(0).beta(alpha, beta, (DRAWS, *alpha.shape)).argmax(-1)
    return (winners[..., None] == np.arange(alpha.shape[1])).mean(0)


def floor(run: Run, rows_per_s: float) -> None:
    """Bare `erf` and `exp`, in the cache. A row is counted as 32 nodes for each of 10 arms."""

    @jax.jit
    def bare(x: Any) -> Any:
        return jax.lax.fori_loop(0, 200, lambda _, x: jax.lax.erf(x) - jnp.exp(-x * x), x)

    arrays = [jnp.linspace(-3, 3, size) for size in (1 << 13, 1 << 17, 1 << 20)]
    rate = max(200 * len(x) / timed(functools.partial(bare, x))[0] for x in arrays for _ in range(4))
    run.record("floor: bare erf and exp", pairs_per_s=rate, our_share=rows_per_s * 320 / rate)


def normal(run: Run) -> None:
    n_rows = run.size(500_000)
    loc, scale, action = problems.normal(n_rows)
    truth, posterior = problems.truth("Normal", loc, scale), tp.Normal(jnp.asarray(loc), jnp.asarray(scale))
    simulation, jitted = best_simulation(run, posterior.loc, posterior.scale, against(truth)), jax.jit(tp.propensities)
    ours, *_ = run.compare(
        "Normal, all arms",
        Entry("tsprop", lambda: tp.propensities(posterior), n_rows, against(truth)),
        simulation,
        Entry("SciPy's CDF per arm", lambda: the_papers_way(loc[:3], scale[:3]), 3, against(truth)),
        Entry("tsprop inside jit", lambda: jitted(posterior), n_rows, against(truth)),
    )
    floor(run, ours["rows_per_s"])

    def total(posterior: tp.Normal, action: Any) -> Any:
        return tp.log_propensity(posterior, action).sum()

    error, gradient = against(problems.played(truth, action), np.exp), jax.grad(total)
    forward = Entry("tsprop", lambda: tp.log_propensity(posterior, action), n_rows, error)
    run.compare(
        "Normal, played action", forward, simulation, Entry("its gradient", lambda: gradient(posterior, action), n_rows)
    )
    both = (
        Entry(name, functools.partial(jax.jit(f), posterior, action), n_rows)
        for name, f in (("tsprop", total), ("its gradient", gradient))
    )
    run.compare("Normal, played action, inside jit", *both)

    some, any_arm = tp.Normal(loc[: n_rows // 10], scale[: n_rows // 10]), np.arange(n_rows // 10) % 10
    slates = against(problems.truth("Normal", loc, scale, n_rows=10, depth=3))
    run.compare(
        "Normal, any action",
        Entry(
            "tsprop",
            lambda: tp.log_propensity(some, any_arm),
            len(any_arm),
            against(problems.played(truth, any_arm), np.exp),
        ),
    )
    run.compare("Normal, slates of 3", Entry("tsprop", lambda: tp.slate_propensities(some, 3), len(any_arm), slates))


def beta(run: Run) -> None:
    alpha, beta = problems.beta(n_rows := run.size(500_000))
    error = against(problems.truth("Beta", alpha, beta))
    run.compare(
        "Beta, all arms",
        Entry("tsprop", lambda: tp.propensities(tp.Beta(alpha, beta)), n_rows, error),
        Entry("NumPy simulation", lambda: numpy_simulation(alpha[:400], beta[:400]), len(alpha[:400]), error),
        rounds=3,
    )
    six = np.array([[3.0, 9, 14, 20, 31, 42]]), np.array([[40.0, 60, 70, 90, 110, 130]])
    with jax.enable_x64(True):
        closed = Entry(
            "closed form",
            lambda: tp.propensities(tp.Beta(*six), method="closed_form"),
            1,
            against(problems.truth("Beta", *six)),
        )
        run.compare("Beta, six arms of 620 counts, float64", closed)


def main(run: Run) -> None:
    normal(run)
    beta(run)
