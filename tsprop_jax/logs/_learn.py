"""Trains a stored policy on a log, and judges the result on rows that the training never saw."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from tsprop_jax import learn, ope
from tsprop_jax._propensity.api import log_weight_numerator
from tsprop_jax.logs._check import logged_columns
from tsprop_jax.logs._errors import LogError, PlacedError, located
from tsprop_jax.logs._files import Source
from tsprop_jax.logs._options import Options, feature_names
from tsprop_jax.logs._policies import Policy
from tsprop_jax.logs._policies.base import Question
from tsprop_jax.logs._policies.linear import Linear, Standardiser
from tsprop_jax.logs._policies.policy_file import Storable, write_policy_file
from tsprop_jax.logs._policies.shared import Shared
from tsprop_jax.logs._policies.table import ArmTable
from tsprop_jax.logs._rows import Rows
from tsprop_jax.logs._stream import batches
from tsprop_jax.logs._trainable import TrainableLinear, TrainableShared, TrainableTable, with_features

_TEST_SHARE = 0.2
_FEWEST_ROWS = 50
_TRAINING_RTOL = 0.03


class Learned(NamedTuple):
    start: ope.Estimate
    learned: ope.Estimate
    difference: ope.Estimate
    warnings: list[str]
    training: learn.Result
    n_rows: int
    n_test: int
    n_skipped: int


@dataclasses.dataclass(frozen=True)
class Learning:
    log: Source
    start: Policy
    logging: Policy | None
    options: Options
    skip: bool = False
    rtol: float | None = None

    def _own_columns(self, rows: Rows, start: Storable, features: list[str]) -> tuple[Any, np.ndarray, np.ndarray]:
        """Each row's features, action and number of arms."""
        if isinstance(start, Shared):
            found = start.layout.read(rows)
            inputs = start.inputs(found.padded(np.arange(len(rows)), max(found.counts.max(initial=0), 1)))
            return inputs.astype(np.float32), found.played(rows)[0], found.counts
        action = rows.actions({x: i for i, x in enumerate(start.labels)})
        rows.reject(action < 0, rows.action_column, "the starting policy has no such arm")
        return rows.features(features), action, np.full(len(rows), len(start.labels))

    def _read(self, start: Storable, features: list[str]) -> tuple[learn.Log, int]:
        head, parts, n_read = Rows(self.log.head(), self.options, self.log.style), [], 0
        if self.logging is None:
            head.logged()  # names a missing column among all of the log's
        columns = [head.reward_column, *features, *logged_columns(head, self.logging or start)]
        for placed in batches(self.log.pieces, columns, (self.logging or start).width):
            with placed.located():
                rows = Rows(placed.batch, self.options, self.log.style)
                (inputs, action, n_arms), position = self._own_columns(rows, start, features), rows.positions()
                if self.options.position:
                    rows.reject(position >= n_arms, rows.position_column, "the position is past the last arm")
                log_p = (
                    rows.logged() if self.logging is None else self.logging.score(rows, Question(rtol=self.rtol)).log_p
                )
                rows.reject(
                    log_p == -np.inf, rows.action_column, "the logging policy has no such arm, or never plays it"
                )
                part = inputs, action, rows.rewards(), log_p, position, n_arms
                if not self.skip:
                    rows.raise_first()
            parts.append([x[rows.good] for x in part])
            n_read += len(rows)
        if (n_rows := sum(len(part[0]) for part in parts)) < _FEWEST_ROWS:
            raise LogError(
                f"{n_rows} good rows are too few to train, stop and judge on; at least {_FEWEST_ROWS} are needed"
            )
        most = max(part[0].shape[1] for part in parts)
        for part in parts if isinstance(start, Shared) else ():
            part[0] = np.pad(part[0], ((0, 0), (0, most - part[0].shape[1]), (0, 0)))
        *arrays, n_arms = map(np.concatenate, zip(*parts, strict=True))
        log = learn.Log(*arrays)._replace(
            mask=np.arange(most) < n_arms[:, None] if np.any(n_arms < most) and isinstance(start, Shared) else None
        )
        return log._replace(position=log.position if log.position.any() else None), n_read - n_rows

    def _prepared(self) -> tuple[TrainableTable | TrainableLinear | TrainableShared, learn.Log, int]:
        start, names = self.start, self.log.schema.names
        if not isinstance(start, Storable) or (isinstance(start, ArmTable) and start.on):
            raise LogError("the start must be one policy: a policy file, or a table of arms without keys")
        features = feature_names(names, self.options)
        if isinstance(start, Linear | Shared):
            if features and set(features) != set(start.columns(names)):
                raise LogError(
                    "--features differs from the starting policy's features; leave it out, or fit a new start"
                )
            features = start.columns(names)
        log, n_skipped = self._read(start, features)
        if isinstance(start, Shared):
            return TrainableShared.of(start, log.features), log, n_skipped
        if isinstance(start, ArmTable):
            if not features:
                return TrainableTable(start), log._replace(features=None), n_skipped
            spread = log.features.std(0)
            start = with_features(start, Standardiser(features, log.features.mean(0), np.where(spread > 0, spread, 1)))
        policy, inputs = TrainableLinear.of(start, start.inputs.standardised(log.features))
        return policy, log._replace(features=inputs), n_skipped

    def run(
        self, output: Path, confidence: float, progress: Callable[[learn.Result], Any], *, seed: int, **settings: Any
    ) -> Learned:
        """Writes `output` whenever the policy improves. `settings` go to `learn.train`."""
        with located(self.log.path):
            policy, log, n_skipped = self._prepared()
        if isinstance(policy, TrainableShared):  # a batch's own noise is far larger
            settings["objective"] = dataclasses.replace(settings["objective"], rtol=self.rtol or _TRAINING_RTOL)
        order = np.random.default_rng([seed, 1]).permutation(len(log.reward))
        test, rest = (
            jax.tree.map(lambda x, rows=rows: x[rows], log)
            for rows in np.split(order, [round(_TEST_SHARE * len(order))])
        )

        def checkpoint(result: learn.Result) -> None:
            if result.best is result.history[-1]:
                write_policy_file(output, policy.stored(result.params))
            progress(result)

        try:
            result = learn.train(policy, policy.zeros, rest, seed=seed, progress=checkpoint, **settings)
        except learn.NonFiniteError as error:
            kept = f"; the best policy before it is in {output}" if error.result.best.step else ""
            raise PlacedError(f"{error}{kept}") from None
        write_policy_file(output, policy.stored(result.params))
        before, after = (
            ope.weights(
                log_weight_numerator(
                    policy(params, test.features), test.action, position=test.position, mask=test.mask, rtol=self.rtol
                ),
                test.log_propensity,
            )
            for params in (policy.zeros, result.params)
        )
        estimates = [ope.beta_ips(test.reward, weight, confidence=confidence) for weight in (before, after)]
        gain = ope.difference(test.reward, after, before, confidence=confidence)
        return Learned(
            estimates[0],
            estimates[1],
            gain,
            ope.diagnose(test.reward, after),
            result,
            len(order),
            len(after),
            n_skipped,
        )
