"""`tsprop score` and `tsprop show`."""

from pathlib import Path
from typing import Any

import click

from tsprop_jax._cli import console
from tsprop_jax._cli import options as shared
from tsprop_jax.logs import LogError, Scorer, _show
from tsprop_jax.logs._cluster import connected, portable_pieces
from tsprop_jax.logs._files.writing import check_output, output_format
from tsprop_jax.logs._options import Options
from tsprop_jax.logs._parts import write_parts
from tsprop_jax.logs._policies import policy_for
from tsprop_jax.logs._score import Scoring
from tsprop_jax.logs._scorer import REASON
from tsprop_jax.logs._stream import open_log


@click.command()
@shared.log
@click.option(
    "-o", "--output", type=shared.OUTPUT, required=True, help=".parquet, .csv or .jsonl; a folder with --cluster."
)
@shared.policy
@click.option("--all-arms", is_flag=True, help="Add every arm's propensity too.")
@click.option("--prefix", default="", help="Goes before the new columns' names.")
@shared.epsilon
@shared.double
@shared.rtol
@shared.on_error
@shared.cluster
@shared.reading("action", "position", "first_position", "on", "family")
def score(
    path: Path, output: Path, policy: Path | None, cluster: str | None, options: Options, **settings: Any
) -> None:
    """Copy LOG, adding each action's propensity and log_propensity."""
    check_output(output, [path, policy], folder=cluster is not None)
    if cluster is None:
        output_format(output)
    elif {".csv", ".tsv", ".jsonl", ".ndjson"} & set(output.suffixes):
        raise LogError(f"with --cluster the output is a folder of Parquet parts, so it cannot be {output.name}")
    log, reused = open_log(path, options), ""
    scoring = Scoring.of(
        log, policy_for(log, policy, options), Scorer(**settings), options, None if cluster else output
    )
    shared.warn_of_positions(log, options)
    with console.progress(log.n_rows) as advance:
        if cluster is None:
            counts = scoring.write(log.pieces, output, advance)
        else:
            with connected(cluster) as spread:
                counts, n_reused = write_parts(scoring, portable_pieces(log, options), policy, output, spread, advance)
            reused = f"; {n_reused:,} parts were already there" if n_reused else ""
    console.skipped(counts.skipped, f"kept with no propensity and the reason in {settings['prefix'] + REASON!r}")
    console.note(f"Scored {counts.rows - counts.skipped:,} rows into {output}{reused}")


@click.command()
@click.argument("path", metavar="POLICY", type=shared.INPUT)
@click.option("--positions", type=click.IntRange(1), default=1, help="The length of the slate.")
@click.option("--rows", type=click.IntRange(1), default=10, help="How many to show of a log that holds posteriors.")
@shared.as_json
@shared.reading("action", "on", "family")
def show(path: Path, positions: int, rows: int, as_json: bool, options: Options) -> None:
    """Print how likely POLICY is to play each arm."""
    found = _show.show(path, options, positions, rows)
    if as_json:
        return console.print_json({"positions": positions, "posteriors": found})
    header = ["arm", *(["propensity"] if positions == 1 else (f"position {i + 1}" for i in range(positions)))]
    for i, (key, propensities) in enumerate(found):
        if key:
            click.echo("\n" * bool(i) + console.printable(", ".join(f"{name}: {value}" for name, value in key.items())))
        console.table(header, [[arm, *(f"{x:.6g}" for x in p)] for arm, p in propensities.items()])
