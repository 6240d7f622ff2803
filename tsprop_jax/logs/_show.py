"""Every arm's propensities under each of a file's posteriors."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from tsprop_jax.logs._errors import LogError, located
from tsprop_jax.logs._options import Options
from tsprop_jax.logs._policies import InLog, Shared, load_policy
from tsprop_jax.logs._policies.base import Question
from tsprop_jax.logs._policies.linear import Linear
from tsprop_jax.logs._policies.policy_file import is_policy_file
from tsprop_jax.logs._policies.table import ArmTable
from tsprop_jax.logs._rows import Rows
from tsprop_jax.logs._stream import batches, open_log
from tsprop_jax.models._weights import factored_posterior


class Shown(NamedTuple):
    key: dict[str, Any]
    propensities: dict[str, list[float]]  # for each arm, at each position


def _check_depth(n_positions: int, n_arms: int) -> None:
    if n_positions > n_arms:
        raise LogError(f"--positions is {n_positions}, but there are only {n_arms} arms")


def _of_table(table: ArmTable, n_positions: int) -> Iterator[Shown]:
    _check_depth(n_positions, table.arm.shape[1])
    key, position = np.divmod(np.arange(len(table.arm) * n_positions), n_positions)
    p = table.p(key, position).reshape(len(table.arm), n_positions, -1)
    if np.isnan(p).any():
        raise LogError("a posterior is outside the range where accuracy is promised")
    for parts, i in table.keys.items():
        names = {name: values[part] for (name, values), part in zip(table.on.items(), parts, strict=True)}
        yield Shown(
            names, {table.labels[arm]: x.tolist() for arm, x in zip(table.arm[i], p[i].T, strict=True) if arm >= 0}
        )


def _of_rows(rows: Rows, policy: InLog, n_positions: int, first_row: int) -> Iterator[Shown]:
    question = Question(played=False, all_arms=True, double=True)
    first = policy.score(rows, question)
    rows.raise_first()
    _check_depth(n_positions, len(first.labels))
    later = []
    for position in range(1, n_positions):
        batch = rows.batch.append_column("position", pa.array(np.minimum(position, first.n_available - 1)))
        placed = Rows(batch, dataclasses.replace(rows.options, position="position", first_position=0), rows.style)
        later.append(np.asarray(policy.score(placed, question).p) * (position < first.n_available)[:, None])
        placed.raise_first()
    assert first.p is not None and first.available is not None
    for i, (p, available) in enumerate(zip(np.stack([first.p, *later], -1), first.available, strict=True)):
        yield Shown(
            {"row": first_row + i + 1},
            {first.labels[arm]: p[arm].tolist() for arm in np.flatnonzero(available).tolist()},
        )


def show(path: Path, options: Options, n_positions: int, most_rows: int) -> list[Shown]:
    """A policy with features is shown at their means; a log, in its first `most_rows` rows."""
    try:
        policy = load_policy(path, options)
    except LogError as not_a_table:
        if is_policy_file(path):
            raise
        log = open_log(path, options)
        try:
            in_log = InLog.of(log.head(), options)
        except LogError:
            raise not_a_table from None
        found: list[Shown] = []
        for placed in batches(log.pieces, in_log.columns([]), in_log.width):
            with placed.located():
                found += _of_rows(
                    Rows(placed.batch[: most_rows - len(found)], options, log.style), in_log, n_positions, len(found)
                )
            if len(found) == most_rows:
                break
        return found
    with located(path):
        if isinstance(policy, Shared):
            raise LogError("shared weights have no arms of their own; see a log's candidates with `score --all-arms`")
        if isinstance(policy, Linear):
            middle = factored_posterior(np, np.eye(policy.mean.shape[1])[-1], policy.mean, policy.factor)
            return [
                x._replace(key={"features": "their means"})
                for x in _of_table(ArmTable.single(policy.labels, middle), n_positions)
            ]
        assert isinstance(policy, ArmTable)
        return list(_of_table(policy, n_positions))
