"""`tsprop fit` and `tsprop learn`."""

from pathlib import Path
from typing import Any

import click

from tsprop_jax._cli import console
from tsprop_jax._cli import options as shared
from tsprop_jax.logs import LogError
from tsprop_jax.logs._files.writing import check_output
from tsprop_jax.logs._fit import MODELS, Fit
from tsprop_jax.logs._options import Options
from tsprop_jax.logs._policies import Shared, load_policy, policy_for
from tsprop_jax.logs._policies.policy_file import is_policy_file, write_policy_file
from tsprop_jax.logs._stream import open_log

_output = click.option("-o", "--output", type=shared.OUTPUT, required=True, help="The policy file to write (.npz).")


def _check_output(output: Path, *inputs: Path | None) -> None:
    check_output(output, inputs)
    if not is_policy_file(output):
        raise LogError(f"{output}: a policy file's name must end in .npz")


@click.command()
@shared.log
@click.option("--model", type=click.Choice(MODELS), required=True, help="linear and logistic need --features.")
@_output
@click.option("--prior-variance", type=shared.POSITIVE, default=Fit.prior_variance, help="Of each standardised weight.")
@click.option("--exploration", type=shared.Number(1e-6, 1e6), default=1.0, help="Multiplies every standard deviation.")
@click.option("--diagonal", is_flag=True, help="Keep variances alone (Chapelle and Li's Algorithm 3).")
@click.option("--shared", is_flag=True, help="One set of weights, on the features of each row's candidates.")
@shared.on_error
@shared.reading("action", "reward", "features")
def fit(path: Path, output: Path, on_error: str, options: Options, **settings: Any) -> None:
    """Fit a Bayesian reward model to LOG, and store its Thompson sampling policy."""
    _check_output(output, path)
    log = open_log(path, options)
    with console.progress(log.n_rows) as advance:
        policy, n_rows, n_skipped = Fit(log, options, skip=on_error == "skip", **settings).run(advance)
    write_policy_file(output, policy)
    console.skipped(n_skipped)
    what = f"{len(policy.mean):,} shared weights" if isinstance(policy, Shared) else f"{len(policy.labels):,} arms"
    console.note(f"Fitted {what} to {n_rows:,} rows, and wrote {output}")


def _print_learned(learned: Any, confidence: float) -> None:
    training, gain = learned.training, learned.difference
    click.echo(f"Judged by beta-IPS on {learned.n_test:,} rows that were used neither to train nor to stop.\n")
    lines = [[name, *console.estimate_cells(getattr(learned, name))] for name in ("start", "learned", "difference")]
    console.table(["policy", *console.estimate_header(confidence)], lines)
    click.echo(
        f"\nExploration: it plays other than its likeliest arm {training.best.exploration:.1%} of the time, "
        f"and the start {training.history[0].exploration:.1%}."
    )
    if gain.lower > 0:
        click.echo("The learned policy is clearly better than the start.")
    else:
        why = "the learned policy is worse" if gain.upper < 0 else "the difference's interval includes 0"
        click.echo(f"There is no clear gain: {why}. Keep the start, or log more rows.")


@click.command()
@shared.log
@click.option(
    "--policy", "start", type=shared.INPUT, required=True, metavar="START", help="A policy file or a table of arms."
)
@_output
@shared.logging
@click.option(
    "--objective", type=click.Choice(["ips", "snips", "beta_ips"]), default="beta_ips", help="What to maximise."
)
@click.option("--max-weight", type=shared.POSITIVE, default=100.0, help="Where training cuts the weights.")
@click.option("--variance-penalty", type=shared.Number(0), default=0.0, help="Standard errors to subtract.")
@click.option(
    "--divergence-penalty", type=shared.Number(0), default=0.0, help="The price of straying from START, per nat."
)
@click.option(
    "--min-exploration", type=shared.Number(0, 1, max_open=True), default=0.1, help="The floor; 0 turns it off."
)
@click.option("--learning-rate", type=shared.POSITIVE, default=0.02, help="Adam's.")
@click.option("--max-steps", type=click.IntRange(1), default=2000, help="Of 512 rows each.")
@click.option("--seed", type=click.IntRange(0), default=0, help="Fixes the splits and the batches.")
@shared.rtol
@shared.confidence
@shared.as_json
@shared.on_error
@shared.reading("action", "reward", "propensity", "position", "first_position", "features", "on", "family")
def learn(
    path: Path,
    start: Path,
    output: Path,
    logging: Path | None,
    learning_rate: float,
    confidence: float,
    as_json: bool,
    on_error: str,
    options: Options,
    **settings: Any,
) -> int:
    """Improve START by gradient ascent on its estimated value on LOG."""
    import optax

    from tsprop_jax.learn import Objective
    from tsprop_jax.logs._learn import Learning

    _check_output(output, path, start, logging)
    log = open_log(path, options)
    learning = Learning(
        log,
        load_policy(start, options, all_keys=False),
        policy_for(log, logging, options) if logging else None,
        options,
        on_error == "skip",
        settings.pop("rtol"),
    )
    shared.warn_of_positions(log, options)
    penalties = {name: settings.pop(name) for name in ("max_weight", "variance_penalty", "divergence_penalty")}
    settings |= {"objective": Objective(settings["objective"], **penalties), "optimizer": optax.adam(learning_rate)}
    with console.progress(settings["max_steps"], "steps") as advance:
        learned = learning.run(
            output, confidence, lambda x: advance(x.history[-1].step - x.history[-2].step), **settings
        )
    training = learned.training
    if as_json:
        summary = {name: getattr(learned, name) for name in ("start", "learned", "difference", "warnings")}
        counts = {"n": learned.n_rows, "n_test": learned.n_test, "skipped": learned.n_skipped}
        ending = {"exploration": training.best.exploration, "stopped": training.stopped, "history": training.history}
        console.print_json(counts | summary | {"clear_gain": bool(learned.difference.lower > 0)} | ending)
    else:
        _print_learned(learned, confidence)
    console.skipped(learned.n_skipped)
    for warning in learned.warnings:
        console.warn(warning)
    console.note(
        f"Wrote the best policy, of step {training.best.step:,}, to {output}; training stopped: {training.stopped}"
    )
    return 130 if training.stopped == "interrupted" else 0
