"""Scores a whole log into one file."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Self

import pyarrow as pa

from tsprop_jax._runtime.host import one_off
from tsprop_jax.logs._errors import MOST_ARMS, located
from tsprop_jax.logs._files import Piece, Source
from tsprop_jax.logs._files.column_types import narrowest_types, typed
from tsprop_jax.logs._files.writing import output_format, writer
from tsprop_jax.logs._options import Options, lookup
from tsprop_jax.logs._policies import InLog, Policy, Shared, is_small
from tsprop_jax.logs._rows import Rows
from tsprop_jax.logs._scorer import Scorer
from tsprop_jax.logs._stream import Advance, batches, behind, ignore


class Counts(NamedTuple):
    rows: int = 0
    skipped: int = 0

    def plus(self, other: "Counts") -> "Counts":
        return Counts(self.rows + other.rows, self.skipped + other.skipped)


def _most_arms(log: Source, policy: InLog | Shared, options: Options) -> int:
    parts = batches(log.pieces, policy.columns(log.schema.names), policy.width)
    lengths = (policy.lengths(Rows(x.batch, options, log.style)) for x in parts)
    return max((int(x.max(initial=0, where=x <= MOST_ARMS)) for x in lengths), default=0)


@dataclasses.dataclass(frozen=True)
class Scoring:
    """All that is settled before the first row is scored."""

    scorer: Scorer
    columns: list[str]
    types: dict[str, pa.DataType]  # of text columns that hold numbers
    schema: pa.Schema  # of the output
    width: int
    small: bool  # whether compiling would be most of the work

    @classmethod
    def of(cls, log: Source, policy: Policy, scorer: Scorer, options: Options, output: Path | None) -> Self:
        """`output` is None for a folder of Parquet parts."""
        names, types = log.schema.names, {}
        with located(log.path):
            if scorer._all_arms and (isinstance(policy, Shared) or isinstance(policy, InLog) and policy.arms is None):
                policy = dataclasses.replace(policy, n_arms=_most_arms(log, policy, options))
            scorer = scorer._reading(policy, options, log.style)
            empty = scorer(pa.RecordBatch.from_pylist([], log.schema))
            if log.untyped and (output is None or output_format(output)[0] in ("parquet", "json")):
                types = narrowest_types(
                    log, {x for name in (options.action, *options.on) if (x := lookup(names, name))}
                )
        return cls(
            scorer,
            names,
            types,
            typed(empty, types).schema,
            max(policy.width, len(empty.schema)),
            is_small(log, policy, options),
        )

    def write(self, pieces: Sequence[Piece], output: Path, advance: Advance = ignore) -> Counts:
        counts = Counts()
        with writer(output, self.schema) as write, behind(lambda batch: write(typed(batch, self.types))) as submit:
            for placed in batches(pieces, self.columns, self.width, advance):
                with placed.located(), one_off(self.small):
                    submit(scored := self.scorer(placed.batch))
                counts = counts.plus(self.counted(scored))
        return counts

    def counted(self, scored: pa.RecordBatch | pa.Table) -> Counts:
        return Counts(len(scored), len(scored) - scored.columns[-1].null_count if self.scorer._skip else 0)
