"""`tsprop evaluate` and `tsprop check`."""

import contextlib
from pathlib import Path
from typing import Any

import click

from tsprop_jax._cli import console
from tsprop_jax._cli import options as shared
from tsprop_jax._cli.report import ESTIMATORS, write_report
from tsprop_jax.logs import LogError, _check, _evaluation
from tsprop_jax.logs._cluster import connected
from tsprop_jax.logs._evaluation import Evaluation, Results
from tsprop_jax.logs._files.writing import check_output
from tsprop_jax.logs._options import Options
from tsprop_jax.logs._policies import Policy, policy_for
from tsprop_jax.logs._policies.base import Question
from tsprop_jax.logs._stream import open_log

MAX_WEIGHT = 10.0


def _named(paths: tuple[Path, ...], columns: tuple[str, ...]) -> dict[str, Any]:
    """By their stems, or by their whole paths where stems clash."""
    stems = [
        (x.with_suffix("") if x.suffix in (".gz", ".bz2", ".zst", ".xz", ".lz4", ".zip") else x).stem for x in paths
    ]
    names = [str(path) if [*stems, *columns].count(stem) > 1 else stem for path, stem in zip(paths, stems, strict=True)]
    if not paths and not columns:
        raise click.UsageError(
            "name a policy with --target, or the column of its propensities with --target-propensity"
        )
    if len({*names, *columns}) < len(paths) + len(columns):
        raise LogError("a target is named twice")
    return dict(zip([*names, *columns], [*paths, *columns], strict=True))


def _as_json(results: Results) -> dict[str, Any]:
    def by_target(part: str) -> dict[str, Any]:
        return {name: getattr(target, part) for name, target in results.targets.items()}

    return {
        "n": results.n_rows,
        "skipped": results.n_skipped,
        "confidence": results.confidence,
        "logged": results.logged,
        "targets": by_target("estimates"),
        "differences": results.differences,
        "quantiles": by_target("quantiles"),
        "warnings": by_target("warnings"),
        "check": results.agreement,
    }


def print_results(results: Results) -> None:
    header = console.estimate_header(results.confidence)
    console.table(
        [f"{results.n_rows:,} rows", *header], [["the log's mean reward", *console.estimate_cells(results.logged)]]
    )
    for name, target in results.targets.items():
        lines = [[ESTIMATORS[x].name, *console.estimate_cells(estimate)] for x, estimate in target.estimates.items()]
        for _, baseline, estimates in (x for x in results.differences if x.target == name):
            lines.append(
                [f"gain over {baseline or 'the log'} (beta-IPS)", *console.estimate_cells(estimates["beta_ips"])]
            )
        click.echo()
        console.table([name, *header], lines)


def warn_of(results: Results) -> None:
    console.skipped(results.n_skipped)
    for finding in results.agreement.findings if results.agreement else ():
        console.warn(f"the log does not agree with --logging. {finding}")
    for name, target in results.targets.items():
        for warning in target.warnings:
            console.warn(f"{name}: {warning}")


@click.command()
@shared.log
@click.option("--target", type=shared.INPUT, multiple=True, help="A policy to evaluate; repeat it for more.")
@click.option("--target-propensity", metavar="COLUMN", multiple=True, help="The column of a policy's propensities.")
@shared.logging
@shared.confidence
@click.option("--max-weight", type=shared.POSITIVE, default=MAX_WEIGHT, help="Where clipped IPS cuts the weights.")
@shared.as_json
@click.option("--report", type=shared.OUTPUT, metavar="FILE.html", help="Also write one self-contained page.")
@shared.double
@shared.rtol
@shared.on_error
@shared.cluster
@shared.reading("action", "reward", "propensity", "position", "first_position", "features", "on", "family")
def evaluate(
    path: Path,
    target: tuple[Path, ...],
    target_propensity: tuple[str, ...],
    logging: Path | None,
    confidence: float,
    max_weight: float,
    as_json: bool,
    report: Path | None,
    double: bool,
    rtol: float | None,
    on_error: str,
    cluster: str | None,
    options: Options,
) -> None:
    """Estimate the mean reward that other policies would have had on LOG.

    To use the posteriors that LOG holds, give LOG itself as --target or --logging.
    """
    named = _named(target, target_propensity)
    if report:
        check_output(report, [path, logging, *target])
    log = open_log(path, options)
    targets: dict[str, Policy | str] = {
        name: x if isinstance(x, str) else policy_for(log, x, options, all_keys=False) for name, x in named.items()
    }
    plan = Evaluation(
        targets,
        policy_for(log, logging, options, all_keys=False) if logging else None,
        options,
        log.style,
        max_weight,
        double,
        on_error == "skip",
        rtol,
    )
    if target or logging:
        shared.warn_of_positions(log, options)
    with connected(cluster) if cluster else contextlib.nullcontext() as spread, console.progress(log.n_rows) as advance:
        results = _evaluation.evaluate(log, plan, confidence, spread, advance)
    if report:
        write_report(report, path.name, results)
    if as_json:
        console.print_json(_as_json(results))
    else:
        print_results(results)
    warn_of(results)


@click.command()
@shared.log
@shared.policy
@shared.epsilon
@shared.as_json
@shared.double
@shared.rtol
@shared.on_error
@shared.reading("action", "propensity", "position", "first_position", "on", "family")
def check(
    path: Path,
    policy: Path | None,
    epsilon: float,
    as_json: bool,
    double: bool,
    rtol: float | None,
    on_error: str,
    options: Options,
) -> int:
    """Test whether the policy could have played LOG's actions. Exits with 3 if not."""
    log = open_log(path, options)
    found = policy_for(log, policy, options)
    shared.warn_of_positions(log, options)
    with console.progress(log.n_rows) as advance:
        agreement, n_rows, n_skipped = _check.check(
            log, found, options, epsilon, Question(True, True, double, rtol), on_error == "skip", advance
        )
    console.skipped(n_skipped)
    if as_json:
        console.print_json({"n": n_rows, "skipped": n_skipped, **agreement._asdict()})
    else:
        click.echo(f"The {n_rows:,} rows {'agree' if agreement.agrees else 'do not agree'} with the policy.")
        for finding in agreement.findings:
            click.echo(f"- {console.printable(finding)}")
    return 0 if agreement.agrees else 3
