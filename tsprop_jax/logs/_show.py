"""`show`: every arm's propensities under each of a policy's posteriors."""

import dataclasses
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from tsprop_jax._policies import InLog, Policy, Question, Shared, load_policy
from tsprop_jax._policies.fixed import Fixed
from tsprop_jax._policies.linear import Linear
from tsprop_jax._policies.policy_file import is_policy_file
from tsprop_jax._policies.table import ArmTable
from tsprop_jax._tables.errors import LogError
from tsprop_jax._tables.opening import is_path
from tsprop_jax._tables.options import Options
from tsprop_jax._tables.rows import Rows
from tsprop_jax.logs._keywords import POLICY, job, opened, options_of
from tsprop_jax.logs._results import Result, Table
from tsprop_jax.models._weights import factored_posterior


class Entry(NamedTuple):
    key: dict[str, Any]
    propensities: dict[str, list[float]]  # for each arm, at each position


@dataclasses.dataclass(frozen=True, repr=False)
class Shown(Result):
    positions: int
    posteriors: list[Entry]

    def _parts(self) -> Iterator[Table]:
        header = ["propensity"] if self.positions == 1 else [f"position {i + 1}" for i in range(self.positions)]
        for key, propensities in self.posteriors:
            lines = [[arm, *(f"{x:.6g}" for x in p)] for arm, p in propensities.items()]
            yield Table(["arm", *header], lines, ", ".join(f"{name}: {value}" for name, value in key.items()))

    def _content(self) -> dict[str, Any]:
        return {"positions": self.positions, "posteriors": self.posteriors}


def _check_depth(n_positions: int, n_arms: int) -> None:
    if n_positions > n_arms:
        raise LogError(f"--positions is {n_positions}, but there are only {n_arms} arms")


def _of_table(table: ArmTable, n_positions: int) -> Iterator[Entry]:
    _check_depth(n_positions, table.arm.shape[1])
    key, position = np.divmod(np.arange(len(table.arm) * n_positions), n_positions)
    p = table.p(key, position).reshape(len(table.arm), n_positions, -1)
    if np.isnan(p).any():
        raise LogError("a posterior is outside the range where accuracy is promised")
    for names, i in zip(table.named_keys(), table.keys.values(), strict=True):
        yield Entry(
            names, {table.labels[arm]: x.tolist() for arm, x in zip(table.arm[i], p[i].T, strict=True) if arm >= 0}
        )


def _of_rows(policy: InLog, n_positions: int, most_rows: int, rows: Rows) -> list[Entry]:
    batch, found = rows.batch[: most_rows - rows.first], []
    n_available = np.ones(len(batch), int)
    for position in range(n_positions):
        placed = batch.append_column("\0position", pa.array(np.clip(n_available - 1, 0, position)))
        some = Rows(placed, dataclasses.replace(rows.options, position="\0position", first_position=0), rows.style)
        scores = policy.score(some, Question(played=False, all_arms=True, double=True))
        some.raise_first()
        _check_depth(n_positions, len(scores.labels))
        found.append(np.asarray(scores.p) * (position < (n_available := scores.n_available))[:, None])
    return [
        Entry(
            {"row": rows.first + i + 1},
            {scores.labels[arm]: p[arm].tolist() for arm in np.flatnonzero(available).tolist()},
        )
        for i, (p, available) in enumerate(zip(np.stack(found, -1), np.asarray(scores.available), strict=True))
    ]


def _of_log(log: Any, options: Options, n_positions: int, most_rows: int, not_a_table: LogError) -> list[Entry]:
    found: list[Entry] = []
    with opened(log, options, "skip", False) as driver:
        try:
            policy = InLog.of(driver.head())
        except LogError:
            raise not_a_table from None
        driver.small, work = most_rows <= 1000, functools.partial(_of_rows, policy, n_positions, most_rows)
        for entries in driver.each(work, policy.columns([]), policy.width, "Showing"):
            if len(found := found + entries) >= most_rows:
                break
    return found


def shown(policy: Policy, n_positions: int = 1) -> Shown:
    """A policy with features is shown at their means."""
    if isinstance(policy, Shared):
        raise LogError("shared weights have no arms of their own; score a log's candidates with --all-arms")
    if isinstance(policy, Fixed):
        return Shown(
            n_positions, [Entry({}, {x: [p] * n_positions for x, p in zip(policy.labels, policy.shares, strict=True)})]
        )
    if isinstance(policy, Linear):
        middle = factored_posterior(np, np.eye(policy.mean.shape[1])[-1], policy.mean, policy.factor)
        (entry,) = _of_table(ArmTable.single(policy.labels, middle), n_positions)
        return Shown(n_positions, [entry._replace(key={"features": "their means"})])
    assert isinstance(policy, ArmTable)
    return Shown(n_positions, list(_of_table(policy, n_positions)))


@job
def show(policy: Any, *, positions: int = 1, rows: int = 10, **options: Any) -> Shown:
    """How likely `policy` is to play each arm, at each of the first `positions` of a slate.

    Given a log that holds posteriors, it shows the first `rows` of them.

    >>> show({"arm": ["a", "b"], "alpha": [1, 3], "beta": [1, 1]})
    arm  propensity
    a          0.25
    b          0.75
    """
    settings = options_of(options, "action", *POLICY)
    try:
        found = load_policy(policy, settings)
    except LogError as not_a_table:
        if is_path(policy) and (is_policy_file(Path(policy)) or not Path(policy).exists() or Path(policy).is_fifo()):
            raise
        return Shown(positions, _of_log(policy, settings, positions, rows, not_a_table))
    return shown(found, positions)
