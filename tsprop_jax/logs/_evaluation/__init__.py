"""Evaluates policies on a log in two passes: one fits the reward model, and one tallies every estimator's terms."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from tsprop_jax.logs._cluster import Spread, portable_pieces
from tsprop_jax.logs._errors import LogError, located
from tsprop_jax.logs._evaluation.results import Results, summarise
from tsprop_jax.logs._evaluation.reward_model import Fitting
from tsprop_jax.logs._evaluation.tally import Evaluation
from tsprop_jax.logs._files import Piece, Source
from tsprop_jax.logs._stream import Advance, ignore

__all__ = ["Evaluation", "Results", "evaluate"]


def _total(parts: Iterable[Any]) -> Any:
    parts = (part for part in parts if part is not None)
    first = next(parts, None)
    return first and functools.reduce(operator.add, parts, first)


def evaluate(
    log: Source, plan: Evaluation, confidence: float, spread: Spread | None = None, advance: Advance = ignore
) -> Results:
    """`advance` hears of each row once, in the second pass."""

    def over_log(tally: Callable[[Sequence[Piece], Advance], Iterable[Any]], advance: Advance) -> Any:
        if spread is None:
            return _total(tally(log.pieces, advance))
        pieces = portable_pieces(log, plan.options)

        def results() -> Iterable[Any]:
            for result in spread(functools.partial(_tally_piece, tally), pieces):
                advance(log.n_rows // len(pieces))
                yield result

        return _total(results())

    with located(log.path):
        plan.check_columns(log)
        model = None
        if plan.policies:
            fitting = Fitting.of(log, plan.options, plan.features(log.schema.names), plan.layout)
            sums = over_log(fitting.sums, ignore)
            model = sums and fitting.solve(sums)
        tally = over_log(functools.partial(plan.tallies, log.schema.names, model), advance)
        if tally is None or not tally.segments:
            raise LogError("there are no rows to evaluate" + (f"; all {tally.n_skipped:,} are bad" if tally else ""))
        return summarise(plan, tally, confidence)


def _tally_piece(tally: Callable[[Sequence[Piece], Advance], Iterable[Any]], piece: Piece) -> Any:
    return _total(tally([piece], ignore))
