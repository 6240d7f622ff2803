"""Tests a log's actions against the policy said to have played them."""

from tsprop_jax.logs._errors import LogError, located
from tsprop_jax.logs._files import Source
from tsprop_jax.logs._options import Options, lookup
from tsprop_jax.logs._policies import Policy, Scores
from tsprop_jax.logs._policies.base import Question
from tsprop_jax.logs._rows import Rows
from tsprop_jax.logs._stream import Advance, batches
from tsprop_jax.ope._agreement import ActionTally, Agreement


def logged_columns(rows: Rows, policy: Policy) -> list[str]:
    """What is needed to score the logged actions, and the logged propensity if there is one."""
    options = rows.options
    optional = [rows.position_column if options.position else None, lookup(rows.names, options.propensity)]
    return [rows.action_column, *policy.columns(rows.names), *filter(None, optional)]


def action_tally(rows: Rows, scores: Scores) -> ActionTally:
    """Of the good rows. A column of logged propensities is compared if it is there, and may have gaps."""
    assert scores.p is not None
    column = lookup(rows.names, rows.options.propensity)
    logged = None if column is None else Rows(rows.batch, rows.options, rows.style).numbers(column)[rows.good]
    return ActionTally.of(scores.p[rows.good], scores.action[rows.good], logged)


def check(
    log: Source, policy: Policy, options: Options, epsilon: float, question: Question, skip: bool, advance: Advance
) -> tuple[Agreement, int, int]:
    """The verdict, and the numbers of rows used and skipped."""
    labels: list[str] = []
    tally, n_rows = None, 0
    with located(log.path):
        head = Rows(log.head(), options, log.style)
        if options.propensity != Options.propensity:
            head.logged()
        for placed in batches(log.pieces, logged_columns(head, policy), policy.width, advance):
            with placed.located():
                rows = Rows(placed.batch, options, log.style)
                scores = policy.score(rows, question).mixed(epsilon)
                scores.reject_lacking(rows)
                if not skip:
                    rows.raise_first()
                more = action_tally(rows, scores)
            tally, labels, n_rows = (
                more if tally is None else tally + more,
                max(labels, list(scores.labels), key=len),
                n_rows + len(rows),
            )
        if tally is None or not tally.n_rows:
            raise LogError("there are no good rows to check")
    return tally.verdict(labels), tally.n_rows, n_rows - tally.n_rows
