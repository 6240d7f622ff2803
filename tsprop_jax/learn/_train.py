"""The training loop."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from tsprop_jax._arrays import positive, rows
from tsprop_jax._checks import require
from tsprop_jax._posteriors import MultivariateNormal, Posterior
from tsprop_jax._propensity.api import log_propensity
from tsprop_jax._propensity.request import Request
from tsprop_jax._runtime.host import in_numpy_up_to
from tsprop_jax._runtime.settings import plainly
from tsprop_jax._runtime.stages import staged
from tsprop_jax.learn._measures import (
    NUMPY_SHARE,
    ByAllArms,
    ByPlayedArm,
    Policy,
    least_mean_weight,
    steps_before_joining,
    take,
)
from tsprop_jax.learn._objective import Log, Objective

_STEPS_PER_ROUND = 40  # between looks at the held-out rows
_MOST_HELD_OUT = 30_000  # more would only slow each look
_MEMORY = 0.9  # of the running moments: about ten batches, so they keep up with the parameters
_AIM_ABOVE_FLOOR = 1.15  # so that most rounds, and not half, are above it
_LEAST_FLOOR = 1e-6  # a start that explores less than this is greedy, and is held to no floor
_LEAST_LOSS = 1e-3  # in standard deviations of the reward: a noisy estimate can exceed the best reward
_MULTIPLIER_RATE, _STIFFNESS = 0.02, 5.0  # of the augmented Lagrangian, per relative shortfall


class Progress(NamedTuple):
    step: int
    train: float  # the objective on recent batches
    held_out: float
    exploration: float  # on held-out rows


class Result(NamedTuple):
    params: chex.ArrayTree  # the best on held-out rows that kept the floor; the start if none beat it
    best: Progress
    history: list[Progress]
    stopped: str  # "running", "converged", "max_steps", "interrupted" or "non-finite"


class NonFiniteError(FloatingPointError):
    """Training met NaN or infinity. `result` holds the best parameters before it did."""

    def __init__(self, message: str, result: Result) -> None:
        super().__init__(message)
        self.result = result


class _State(NamedTuple):
    params: Any
    optimizer: Any
    overall: Array
    multiplier: Any


def _checked(log: Log) -> Log:
    log = Log(jax.tree.map(np.asarray, log.features), *(None if x is None else np.asarray(x) for x in log[1:]))
    _, (_, log_p, _) = rows(reward=log.reward, log_propensity=log.log_propensity, action=log.action)
    require("log_propensity", log_p <= 1e-6, log_p, "must be the log of a probability, so at most 0")
    for path, leaf in jax.tree.leaves_with_path(log):
        if leaf.shape[:1] != log_p.shape:
            raise ValueError(f"log{jax.tree_util.keystr(path)} is {leaf.shape}, but the log has {len(log_p)} rows")
    return log


def _cause(policy: Policy, params: Any, batch: Log) -> str:
    """Repeats a failed step outside `jit`, where bad values are named."""
    if not all(np.isfinite(x).all() for x in jax.tree.leaves(params)):
        return "the parameters are not finite; lower the learning rate"
    try:
        log_p = log_propensity(policy(params, batch.features), batch.action, position=batch.position, mask=batch.mask)
    except ValueError as error:
        return f"the policy gave a bad posterior: {error}"
    if (largest := np.max(np.asarray(log_p) - batch.log_propensity)) > 20:
        return f"an importance weight of exp({largest:.0f}) overflows; set max_weight"
    return "the objective or its gradient is not finite; check the rewards' scale and the policy's derivatives"


def _with_start(policy: Policy, params: Any, log: Log, objective: Objective) -> tuple[Log, Posterior]:
    """Names any bad row. Gives the log, with `log_start` if that is needed, and the posterior or only its shapes."""
    if not objective.divergence_penalty and objective.rtol is not None:
        shapes = jax.eval_shape(lambda *x: policy(*x), params, log.features)
        if isinstance(shapes, MultivariateNormal):  # a whole log's matrices may not fit in memory
            return log, shapes
    start = staged(lambda *x: policy(*x))(params, log.features)
    Request(start, log.mask, action=log.action, position=log.position).check_values()
    if objective.divergence_penalty and log.log_start is None:
        log_start = log_propensity(start, log.action, position=log.position, mask=log.mask, rtol=objective.rtol)
        log = log._replace(log_start=np.asarray(log_start))
    return log, start


def _on_rows(log: Log, function: Callable[..., Any]) -> Callable[..., Any]:
    """`function(..., log)`, compiled. Positions stay concrete, so that the kernel is one for the deepest of them."""
    compiled = staged(lambda rows, *arguments: function(*arguments, rows._replace(position=log.position)))

    def run(*arguments: Any) -> Any:
        with in_numpy_up_to(NUMPY_SHARE):
            return compiled(log._replace(position=None), *arguments)

    return run


def _make_look(measures: ByPlayedArm, held: Log, n_rows: int) -> Callable[[int, Any, Array], Progress]:
    def measure(params: Any, overall: Array, rows: Log) -> tuple[Array, Array, Array]:
        return measures.objective._from_moments(overall, n_rows), *measures.for_look(params, rows, n_rows)

    compiled = _on_rows(held, measure)

    def look(step: int, params: Any, overall: Array) -> Progress:
        found = Progress(step, *map(float, compiled(params, overall)))
        if np.isnan(found).any():  # direct calls raise for a bad value, or warn of rows that missed their accuracy
            measure(params, overall, held)
        return found

    return look


def _make_step(measures: ByPlayedArm, optimizer: Any, n_rows: int, floor: float, reward: np.ndarray) -> Any:
    objective, has_floor = measures.objective, floor > _LEAST_FLOOR
    # An argument and not constants, so that the stored program serves the next log too.
    facts = np.array([n_rows, floor, np.std(reward) or 1.0, np.max(reward)], float)

    def loss(params: Any, state: _State, batch: Log, facts: Any) -> tuple[Array, tuple[Array, Array]]:
        n_rows, floor, unit, _ = facts
        moments, exploration = measures.for_step(params, batch)
        value, pressure = objective._at(moments, state.overall, n_rows) / unit, jnp.zeros_like(state.multiplier)
        if has_floor:
            left = exploration()
            pressure = jax.lax.stop_gradient(_AIM_ABOVE_FLOOR - left / floor).astype(pressure.dtype)
            value += jnp.maximum(state.multiplier + _STIFFNESS * pressure, 0) * left
        return -value, (moments, pressure)

    def step(facts: Any, state: _State, batch: Log) -> tuple[_State, Array]:
        n_rows, _, unit, best = facts = facts.astype(state.overall.dtype)
        gradient, (moments, pressure) = jax.grad(loss, has_aux=True)(state.params, state, batch, facts)
        value = jnp.maximum((best - objective._from_moments(state.overall, n_rows)) / unit, _LEAST_LOSS)
        try:  # optimisers that use the loss, as Polyak's does, take it to be 0 at best
            updates, optimizer_state = optimizer.update(gradient, state.optimizer, state.params, value=value)
        except TypeError as error:
            if "missing" not in str(error):
                raise
            raise ValueError(
                "train cannot use an optimizer that searches along a line or evaluates the loss itself, such as "
                f"optax.lbfgs, because its steps see small random batches. Use one such as optax.adam ({error})"
            ) from None
        params = optax.apply_updates(state.params, updates)
        finite = functools.reduce(
            jnp.logical_and, (jnp.isfinite(x).all() for x in jax.tree.leaves((value, moments, gradient, params)))
        )
        multiplier = jnp.maximum(state.multiplier + _MULTIPLIER_RATE * jnp.maximum(pressure, -1), 0)
        return _State(params, optimizer_state, _MEMORY * state.overall + (1 - _MEMORY) * moments, multiplier), finite

    return functools.partial(staged(step, joined_after=measures.joined_after), facts)


@plainly
def train(
    policy: Policy,
    params: chex.ArrayTree,
    log: Log,
    *,
    objective: Objective | None = None,
    optimizer: optax.GradientTransformation | None = None,
    min_exploration: float = 0.1,
    batch_size: int = 512,
    max_steps: int = 2000,
    patience: int = 8,
    held_out: float = 0.2,
    seed: int = 0,
    progress: Callable[[Result], None] | None = None,
) -> Result:
    """Maximises `objective` over `params`, where `policy(params, features)` gives the posterior.

    Args:
        policy: any differentiable function to any posterior.
        params: where to start.
        log: the logged rows.
        objective: β-IPS by default.
        optimizer: Adam at 0.02 by default. One that needs a line search, as L-BFGS does, is refused.
        min_exploration: a floor on `exploration`, or the start's own if that is less. 0 turns it off.
        batch_size: rows per step.
        max_steps: the most steps.
        patience: stops after this many looks at the held-out rows, 40 steps apart, bring no gain.
        held_out: the share of rows kept for stopping. Their value is optimistic; judge the result on others.
        seed: fixes the split and the batches.
        progress: called with the result so far after each look; a place to save checkpoints.

    An interrupt (Ctrl-C) returns the best result so far. NaN or infinity raises `NonFiniteError`.
    """
    positive(batch_size=batch_size, max_steps=max_steps, patience=patience)
    if not 0 < held_out < 1 or not 0 <= min_exploration < 1:
        raise ValueError(f"held_out ({held_out}) must be in (0, 1) and min_exploration ({min_exploration}) in [0, 1)")
    objective, log, rng = objective or Objective(), _checked(log), np.random.default_rng(seed)
    n_held = min(round(held_out * len(log.reward)), _MOST_HELD_OUT)
    if not 2 <= n_held <= len(log.reward) - 2:
        raise ValueError(f"{len(log.reward)} rows are too few to train on some and hold out {held_out:.0%}")
    params = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x, 1.0)), params)
    log, posterior = _with_start(policy, params, log, objective)
    least_weight = least_mean_weight(posterior, objective, log)
    held_rows, train_rows = np.split(rng.permutation(len(log.reward)), [n_held])
    held, first, n_train = take(log, held_rows), take(log, train_rows[:n_held]), len(train_rows)
    by_played_arm = ByPlayedArm(policy, objective)
    measures = ByAllArms(policy, objective, steps_before_joining(posterior)) if least_weight < 1 else by_played_arm
    overall = _on_rows(first, measures.moments)(params)

    def too_rough(overall: Array) -> bool:
        return measures is not by_played_arm and np.asarray(overall)[0] < least_weight

    if too_rough(overall):
        measures, overall = by_played_arm, _on_rows(first, by_played_arm.moments)(params)
    look = _make_look(measures, held, n_train)
    start = look(0, params, overall)
    result, floor = Result(params, start, [start], "running"), min(min_exploration, start.exploration)
    optimizer = optax.with_extra_args_support(optimizer or optax.adam(0.02))
    settings = optimizer, n_train, floor, log.reward
    step = _make_step(measures, *settings)
    state = _State(params, optimizer.init(params), overall, np.zeros((), overall.dtype))

    try:
        for number in range(1, max_steps + 1):
            batch = take(log, train_rows[rng.choice(n_train, min(batch_size, n_train), replace=False)])
            after, finite = step(state, batch)
            if not finite:
                message = f"training stopped at step {number}: {_cause(policy, state.params, batch)}"
                raise NonFiniteError(message, result._replace(stopped="non-finite"))
            state = after
            if number % _STEPS_PER_ROUND and number < max_steps:
                continue
            if too_rough(state.overall):
                measures = by_played_arm
                look, step = _make_look(measures, held, n_train), _make_step(measures, *settings)
            now = look(number, state.params, state.overall)
            result = result._replace(history=[*result.history, now])
            if now.held_out > result.best.held_out and now.exploration >= floor:
                result = result._replace(params=state.params, best=now)
            if progress is not None:
                progress(result)
            if number - result.best.step >= patience * _STEPS_PER_ROUND:
                return result._replace(stopped="converged")
    except KeyboardInterrupt:
        return result._replace(stopped="interrupted")
    return result._replace(stopped="max_steps")
