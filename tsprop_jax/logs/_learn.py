"""`learn`: trains a stored policy on a log, and judges the result on rows that the training never saw."""

import dataclasses
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from tsprop_jax import ope
from tsprop_jax._driver import Driver, progress
from tsprop_jax._policies import Policy, Question, Shared, load_policy
from tsprop_jax._policies.linear import Linear, Standardiser
from tsprop_jax._policies.policy_file import Storable, write_policy_file
from tsprop_jax._policies.table import ArmTable
from tsprop_jax._policies.trainable import TrainableLinear, TrainableShared, TrainableTable, with_features
from tsprop_jax._tables.errors import LogError, PlacedError
from tsprop_jax._tables.options import feature_names
from tsprop_jax._tables.rows import Rows
from tsprop_jax.logs._keywords import POLICY, SLATES, job, opened, options_of, warn_of_positions
from tsprop_jax.logs._results import PolicyResult, Table, check_policy_output, estimate_cells, estimate_header
from tsprop_jax.logs._score import logged_columns, policy_of

_TEST_SHARE = 0.2
_FEWEST_ROWS = 50
_TRAINING_RTOL = 0.03  # for shared weights: a batch's own noise is far larger


@dataclasses.dataclass(frozen=True, repr=False)
class Learned(PolicyResult):
    _policy: Storable
    start: ope.Estimate
    learned: ope.Estimate
    difference: ope.Estimate
    warnings: list[str]
    training: Any  # a `learn.Result`
    n_rows: int
    n_test: int
    n_skipped: int
    confidence: float
    cost: bool

    @property
    def clear_gain(self) -> bool:
        return bool(self.difference.upper < 0 if self.cost else self.difference.lower > 0)

    def _parts(self) -> Iterator[Any]:
        yield [f"Judged by beta-IPS on {self.n_test:,} rows that were used neither to train nor to stop."]
        lines = [[name, *estimate_cells(getattr(self, name))] for name in ("start", "learned", "difference")]
        yield Table(["policy", *estimate_header(self.confidence)], lines)
        unclear = self.difference.lower <= 0 <= self.difference.upper
        why = "the difference's interval includes 0" if unclear else "the learned policy is worse"
        yield [
            f"Exploration: it plays other than its likeliest arm {self.training.best.exploration:.1%} of the time, "
            f"and the start {self.training.history[0].exploration:.1%}.",
            "The learned policy is clearly better than the start."
            if self.clear_gain
            else f"There is no clear gain: {why}. Keep the start, or log more rows.",
            *(f"Take care: {warning}" for warning in self.warnings),
        ]

    def _content(self) -> dict[str, Any]:
        counts, training = {"n": self.n_rows, "n_test": self.n_test, "skipped": self.n_skipped}, self.training
        summary = {name: getattr(self, name) for name in ("start", "learned", "difference", "warnings", "clear_gain")}
        return (
            counts
            | summary
            | {"exploration": training.best.exploration, "stopped": training.stopped, "history": training.history}
        )


def _own_columns(rows: Rows, start: Storable, features: list[str]) -> tuple[Any, np.ndarray, np.ndarray]:
    """Each row's features, action and number of arms."""
    if isinstance(start, Shared):
        found = start.layout.read(rows)
        inputs = start.inputs(found.padded(np.arange(len(rows)), max(found.counts.max(initial=0), 1)))
        return inputs.astype(np.float32), found.played(rows)[0], found.counts
    action = rows.actions({x: i for i, x in enumerate(start.labels)})
    rows.reject(action < 0, rows.action_column, "the starting policy has no such arm")
    return rows.features(features), action, np.full(len(rows), len(start.labels))


def _good_rows(
    start: Storable, features: list[str], logging: Policy | None, rtol: float | None, rows: Rows
) -> list[Any]:
    (inputs, action, n_arms), position = _own_columns(rows, start, features), rows.positions()
    if rows.options.position:
        rows.reject(position >= n_arms, rows.position_column, "the position is past the last arm")
    log_p = rows.logged() if logging is None else logging.score(rows, Question(rtol=rtol)).log_p
    rows.reject(log_p == -np.inf, rows.action_column, "the logging policy has no such arm, or never plays it")
    return [x[rows.good] for x in (inputs, action, rows.rewards(), log_p, position, n_arms)]


def _read(driver: Driver, start: Storable, features: list[str], logging: Policy | None, rtol: float | None) -> Any:
    from tsprop_jax.learn import Log

    head = driver.head()
    if logging is None:
        head.logged()  # names a missing column among all of the log's
    columns = [head.reward_column, *features, *logged_columns(head, logging or start)]
    work = functools.partial(_good_rows, start, features, logging, rtol)
    parts = list(driver.each(work, columns, (logging or start).width, "Reading"))
    if (n_rows := driver.counts.used) < _FEWEST_ROWS:
        raise LogError(
            f"{n_rows} good rows are too few to train, stop and judge on; at least {_FEWEST_ROWS} are needed"
        )
    most = max(part[0].shape[1] for part in parts)
    for part in parts if isinstance(start, Shared) else ():
        part[0] = np.pad(part[0], ((0, 0), (0, most - part[0].shape[1]), (0, 0)))
    inputs, action, reward, log_p, position, n_arms = map(np.concatenate, zip(*parts, strict=True))
    mask = np.arange(most) < n_arms[:, None] if isinstance(start, Shared) and n_arms.min() < most else None
    return Log(inputs, action, reward, log_p, position if position.any() else None, mask)


def _prepared(driver: Driver, start: Policy, logging: Policy | None, rtol: float | None) -> tuple[Any, Any]:
    """The policy as a function of its parameters, and the rows to train it on."""
    if not isinstance(start, Storable) or (isinstance(start, ArmTable) and start.on):
        raise LogError("the start must be one policy: a policy file, or a table of posteriors without keys")
    names = driver.head().names
    features = feature_names(names, driver.options)
    if isinstance(start, Linear | Shared):
        if features and set(features) != set(start.columns(names)):
            raise LogError("--features differs from the starting policy's features; leave it out, or fit a new start")
        features = start.columns(names)
    log = _read(driver, start, features, logging, rtol)
    if isinstance(start, Shared):
        return TrainableShared.of(start, log.features), log
    if isinstance(start, ArmTable):
        if not features:
            return TrainableTable(start), log._replace(features=None)
        spread = log.features.std(0)
        start = with_features(start, Standardiser(features, log.features.mean(0), np.where(spread > 0, spread, 1)))
    policy, inputs = TrainableLinear.of(start, start.inputs.standardised(log.features))
    return policy, log._replace(features=inputs)


def _trained(policy: Any, log: Any, output: Path | None, wanted: bool | None, **settings: Any) -> Any:
    """Writes `output` whenever the policy improves."""
    from tsprop_jax.learn import NonFiniteError, train

    def checkpoint(result: Any) -> None:
        if output is not None and result.best is result.history[-1]:
            write_policy_file(output, policy.stored(result.params))
        advance(result.history[-1].step - result.history[-2].step)

    try:
        with progress.shown(settings["max_steps"], "Training", wanted, "steps") as advance:
            return train(policy, policy.zeros, log, progress=checkpoint, **settings)
    except NonFiniteError as error:
        kept = f"; the best policy before it is in {output}" if output and error.result.best.step else ""
        raise PlacedError(f"{error}{kept}") from None


@job
def learn(
    log: Any,
    policy: Any,
    *,
    output: Any = None,
    logging: Any = None,
    objective: str = "beta_ips",
    max_weight: float = 100.0,
    variance_penalty: float = 0.0,
    divergence_penalty: float = 0.0,
    min_exploration: float = 0.1,
    learning_rate: float = 0.02,
    max_steps: int = 2000,
    seed: int = 0,
    cost: bool = False,
    rtol: float | None = None,
    confidence: float = 0.95,
    on_error: str = "stop",
    progress: bool | None = None,
    **options: Any,
) -> Learned:
    """`policy`, improved by gradient ascent on its estimated value on `log`.

    The result is a policy with `save(path)`. It also holds the estimates `start`, `learned` and `difference`, from a
    fifth of the rows that the training never saw. `output` is a policy file that is rewritten at each improvement.
    `logging` and `cost` are as for `evaluate`, and the other arguments as for `learn.Objective` and `learn.train`.
    """
    import optax

    from tsprop_jax.learn import Objective
    from tsprop_jax.learn._measures import played_log_propensity

    path = None if output is None else check_policy_output(output, log, policy, logging)
    settings = options_of(options, "action", "reward", "propensity", "features", *SLATES, *POLICY)
    with opened(log, settings, on_error, progress) as driver:
        start, logger = (
            load_policy(policy, settings, all_keys=False),
            None if logging is None else policy_of(driver, logging, log),
        )
        warn_of_positions(driver)
        trainable, rows = _prepared(driver, start, logger, rtol)
    driver.warn_of_skipped()
    order = np.random.default_rng([seed, 1]).permutation(len(rows.reward))
    test, rest = (
        jax.tree.map(lambda x, at=at: x[at], rows) for at in np.split(order, [round(_TEST_SHARE * len(order))])
    )
    goal = Objective(
        objective,
        max_weight=max_weight,
        variance_penalty=variance_penalty,
        divergence_penalty=divergence_penalty,
        rtol=rtol or _TRAINING_RTOL if isinstance(start, Shared) else None,
    )
    training = {"objective": goal, "optimizer": optax.adam(learning_rate), "min_exploration": min_exploration}
    rest = rest._replace(reward=-rest.reward) if cost else rest
    result = _trained(trainable, rest, path, progress, max_steps=max_steps, seed=seed, **training)
    if path is not None:
        write_policy_file(path, trainable.stored(result.params))

    def weights(params: Any) -> np.ndarray:
        return ope.weights(played_log_propensity(trainable, params, test, rtol), test.log_propensity)

    before, after = weights(trainable.zeros), weights(result.params)
    return Learned(
        trainable.stored(result.params),
        ope.beta_ips(test.reward, before, confidence=confidence),
        ope.beta_ips(test.reward, after, confidence=confidence),
        ope.difference(test.reward, after, before, confidence=confidence),
        ope.diagnose(test.reward, after),
        result,
        len(order),
        len(after),
        driver.counts.skipped,
        confidence,
        cost,
    )
