"""From a batch of a log to the same batch with its propensities."""

import copy
import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa

from tsprop_jax._propensity.request import check_tolerance
from tsprop_jax.logs._errors import LogError, listed
from tsprop_jax.logs._numbers import Style
from tsprop_jax.logs._options import Options, lookup, plain
from tsprop_jax.logs._policies import InLog, Policy, Shared, load_policy
from tsprop_jax.logs._policies.base import Question
from tsprop_jax.logs._policies.parameters import FAMILY_NAMES
from tsprop_jax.logs._rows import Rows

REASON = "propensity_error"


class Scorer:
    """A picklable function from an Arrow batch to that batch with `propensity` and `log_propensity` added.

    `policy` is the path of a table of arms or of a policy file, read at once. Without it, each row holds its own
    posterior. The other arguments are the options of `tsprop score`, but for `n_arms`: with `all_arms` and lists
    of different lengths, it is the longest length, so that every batch gets the same columns.

    >>> batch = pa.record_batch({"loc": [[0.0, 0.0]], "scale": [[1.0, 2.0]], "action": [1]})
    >>> round(Scorer()(batch)["propensity"][0].as_py(), 4)
    0.5
    """

    def __init__(
        self,
        policy: str | os.PathLike[str] | None = None,
        *,
        action: str = "action",
        position: str | None = None,
        first_position: int = 1,
        on: Sequence[str] = (),
        family: str | None = None,
        all_arms: bool = False,
        n_arms: int = 0,
        prefix: str = "",
        epsilon: float = 0.0,
        double: bool = False,
        on_error: str = "stop",
        rtol: float | None = None,
    ) -> None:
        if not 0 <= epsilon <= 1:
            raise LogError(f"epsilon is {epsilon}, but must be from 0 to 1")
        if on_error not in ("stop", "skip") or family not in (None, *FAMILY_NAMES):
            raise LogError(f"on_error must be 'stop' or 'skip', and family one of {listed(FAMILY_NAMES)}")
        check_tolerance(rtol, "rtol")
        keys = (on,) if isinstance(on, str) else tuple(on)
        self._options = Options(action, position=position, first_position=first_position, on=keys, family=family)
        self._policy = None if policy is None else load_policy(Path(policy), self._options)
        if isinstance(self._policy, Shared):
            self._policy = dataclasses.replace(self._policy, n_arms=n_arms)
        self._all_arms, self._n_arms, self._prefix, self._epsilon = all_arms, n_arms, prefix, epsilon
        self._double, self._rtol, self._skip, self._style = double, rtol, on_error == "skip", Style()

    def _reading(self, policy: Policy, options: Options, style: Style) -> Self:
        """A copy that knows one file's policy and its way of writing numbers."""
        other = copy.copy(self)
        other._policy, other._options, other._style = policy, options, style
        return other

    def __call__(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """Raises `LogError` at the first bad row, unless `on_error` is "skip"."""
        if not isinstance(batch, pa.RecordBatch):
            raise TypeError(f"expected a pyarrow.RecordBatch, not {type(batch).__name__}")
        rows = Rows(batch, self._options, self._style)
        policy = self._policy or dataclasses.replace(InLog.of(batch, self._options), n_arms=self._n_arms)
        played = (
            not self._all_arms or self._options.action != Options.action or bool(lookup(rows.names, Options.action))
        )
        scores = policy.score(rows, Question(played, self._all_arms, self._double, self._rtol)).mixed(self._epsilon)
        values = {}
        if played:
            scores.reject_lacking(rows)
            values = {"propensity": np.exp(scores.log_p), "log_propensity": scores.log_p}
        if scores.p is not None:
            values |= {f"propensity_{label}": p for label, p in zip(scores.labels, scores.p.T, strict=True)}
        added = {
            self._prefix + name: pa.array(x, mask=None if rows.good.all() else ~rows.good) for name, x in values.items()
        }
        if self._skip:
            added[self._prefix + REASON] = rows.reasons()
        ours = set(map(plain, added))
        if taken := [name for name in rows.names if plain(name) in ours]:
            raise LogError(f"the log already has {listed(taken)}; to keep it, name the new columns with --prefix")
        if not self._skip:
            rows.raise_first()
        schema = pa.schema([*batch.schema, *((name, x.type) for name, x in added.items())], batch.schema.metadata)
        return pa.record_batch([*batch.columns, *added.values()], schema=schema)
