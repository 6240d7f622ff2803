"""From a whole log's tally to estimates, differences and warnings."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from tsprop_jax.logs._errors import LogError
from tsprop_jax.logs._evaluation.tally import Evaluation, Tally
from tsprop_jax.ope import Agreement, Estimate
from tsprop_jax.ope._formulas import FORMULAS, effective_size, with_interval
from tsprop_jax.ope._moments import Moments

_MODEL_FREE = ("ips", "snips", "beta_ips")
_MODEL_BASED = ("direct", "doubly_robust", "normalised_doubly_robust")
_LEVELS = (0.1, 0.25, 0.5, 0.75, 0.9)


class Target(NamedTuple):
    estimates: dict[str, Estimate]  # by estimator
    quantiles: dict[float, Estimate]
    warnings: list[str]
    histogram: np.ndarray  # of the weights
    convergence: list[tuple[int, Estimate]]  # β-IPS on the first so many rows


class Difference(NamedTuple):
    target: str
    baseline: str | None  # None is the logging policy
    estimates: dict[str, Estimate]


class Results(NamedTuple):
    n_rows: int
    n_skipped: int
    confidence: float
    max_weight: float
    logged: Estimate  # the mean reward
    targets: dict[str, Target]
    differences: list[Difference]
    agreement: Agreement | None  # of the actions with the logging policy


def _linearised(moments: Moments, target: str | None, estimator: str) -> tuple[float, dict[Any, float], float]:
    means: dict[Any, float] = dict(zip(moments.names, moments.mean, strict=True))
    if target is None:
        return means["reward"], {"reward": 1.0}, moments.n_rows
    mean = {key[1]: value for key, value in means.items() if isinstance(key, tuple) and key[0] == target}
    if estimator in _MODEL_BASED and abs(mean["ww"] - 2 * mean["w"] + 1) < 1e-10:
        estimator = "ips"  # every weight is 1: the log is the target's own, and needs no model
    with np.errstate(divide="ignore", invalid="ignore"):
        value, slopes = FORMULAS[estimator](mean)
    return (
        value,
        {(target, term): slope for term, slope in slopes.items()},
        effective_size(estimator, mean, moments.n_rows),
    )


def _estimate(moments: Moments, target: str | None, estimator: str, confidence: float) -> Estimate:
    value, slopes, ess = _linearised(moments, target, estimator)
    return with_interval(value, moments.stderr(slopes) if np.isfinite(value) else np.nan, ess, confidence)


def _difference(moments: Moments, target: str, baseline: str | None, estimator: str, confidence: float) -> Estimate:
    ours, theirs = (_linearised(moments, name, estimator) for name in (target, baseline))
    stderr = moments.stderr(ours[1] | {term: -slope for term, slope in theirs[1].items()})
    return with_interval(ours[0] - theirs[0], stderr, min(ours[2], theirs[2]), confidence)


def _target(name: str, tally: Tally, growing: list[Moments], confidence: float) -> Target:
    whole, sums = growing[-1], {kind: value for (owner, kind), value in tally.sums.items() if owner == name}
    if sums.get("lacking") == whole.n_rows:
        raise LogError(f"the target {name!r} has none of the logged actions; are the arms' labels the same?")
    if not sums["rewards"].weight.any():
        raise LogError(f"every weight is 0: the target {name!r} never plays a logged action")
    warnings = sums["weights"].warnings(sums.get("unsupported", 0) / whole.n_rows)
    if sums.get("lacking"):
        warnings.append(f"In {sums['lacking']:,} rows the target lacks the logged action, so they have weight 0.")
    estimators = (*_MODEL_FREE, "clipped_ips", *(_MODEL_BASED if "lacking" in sums else ()))
    return Target(
        {estimator: _estimate(whole, name, estimator, confidence) for estimator in estimators},
        {level: sums["rewards"].quantile(level, confidence=confidence) for level in _LEVELS},
        warnings,
        sums["weights"].histogram,
        [(part.n_rows, _estimate(part, name, "beta_ips", confidence)) for part in growing],
    )


def summarise(plan: Evaluation, tally: Tally, confidence: float) -> Results:
    growing = list(itertools.accumulate(tally.segments[i] for i in sorted(tally.segments)))
    whole, (first, *others) = growing[-1], plan.targets
    targets = {name: _target(name, tally, growing, confidence) for name in plan.targets}
    pairs: list[tuple[str, str | None]] = [
        *((name, None) for name in plan.targets),
        *((name, first) for name in others),
    ]
    differences = [
        Difference(*pair, {x: _difference(whole, *pair, x, confidence) for x in _MODEL_FREE}) for pair in pairs
    ]
    agreement = tally.sums[None, "actions"].verdict(tally.labels) if plan.logging else None
    logged = _estimate(whole, None, "ips", confidence)
    return Results(whole.n_rows, tally.n_skipped, confidence, plan.max_weight, logged, targets, differences, agreement)
