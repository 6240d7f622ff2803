"""Beside the simulations in Open Bandit Pipeline and bayesian-testing, if they are installed."""

import importlib.util

import jax
import numpy as np

import tsprop_jax as tp
from benchmarks import problems
from benchmarks.harness import Entry, Run, against
from tsprop_jax import interop


def open_bandit_pipeline(run: Run) -> None:
    from obp.policy import BernoulliTS

    alpha, beta = (x.astype(float) for x in problems.beta(1, 80))
    policy = BernoulliTS(80, len_list=3, alpha=alpha[0], beta=beta[0], random_state=0)
    error = against(problems.truth("Beta", alpha, beta, depth=3))
    run.compare(
        "80 arms, 3 positions",
        Entry("tsprop", lambda: tp.slate_propensities(interop.posterior(policy), 3)[None], 1, error),
        Entry("compute_batch_action_dist", lambda: policy.compute_batch_action_dist(n_sim=run.size(100_000)), 1, error),
        rounds=3,
    )


def bayesian_testing(run: Run) -> None:
    from bayesian_testing.experiments import BinaryDataTest

    clicks, test = np.array([[48.0, 52, 61, 55, 43]]), BinaryDataTest()
    for arm, count in enumerate(clicks[0]):
        test.add_variant_data_agg(str(arm), 1000, int(count), a_prior=1, b_prior=1)
    error = against(problems.truth("Beta", 1 + clicks, 1001 - clicks))
    run.compare(
        "an A/B test of 5 arms",
        Entry("tsprop", lambda: tp.propensities(tp.Beta(1 + clicks, 1001 - clicks)), 1, error),
        Entry("bayesian-testing", lambda: [list(test.eval_simulation()[0].values())], 1, error),
        rounds=21,
    )


def main(run: Run) -> None:
    for module, benchmark in (("obp", open_bandit_pipeline), ("bayesian_testing", bayesian_testing)):
        if importlib.util.find_spec(module):
            with jax.enable_x64(True):
                benchmark(run)
        else:
            print(f"{module} is not installed; `make peers` installs it")
