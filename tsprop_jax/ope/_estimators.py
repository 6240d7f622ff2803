"""The estimators on arrays."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tsprop_jax._arrays import positive, rows
from tsprop_jax._checks import is_traced, require
from tsprop_jax._posteriors.base import as_array
from tsprop_jax._runtime.settings import plainly
from tsprop_jax.ope import _formulas
from tsprop_jax.ope._formulas import FORMULAS, Estimate, Terms
from tsprop_jax.ope._groups import clustered_stderr, effective_count, numbered, t_score, too_few_units


def weighted_rows(**named: Any) -> tuple[Any, list[Any]]:
    """`rows`, with every argument whose name starts with "weight" checked to be one."""
    xp, arrays = rows(**named)
    for i, name in enumerate(named):
        if name.startswith("weight") and xp is np:
            require(
                name,
                arrays[i] >= 0,
                arrays[i],
                "a weight is a ratio of probabilities, not its log, and cannot be negative",
            )
        elif name.startswith("weight"):
            arrays[i] = xp.where(arrays[i] >= 0, arrays[i], xp.nan)
    return xp, arrays


def _linearised(xp: Any, estimator: str, terms: Terms) -> tuple[Any, Any, Any]:
    """The value, each row's influence on it, and the effective sample size."""
    mean = {name: x.mean() for name, x in terms.items()}
    if xp is np and estimator in ("snips", "normalised_doubly_robust") and mean["w"] == 0:
        raise ValueError("every weight is 0: the target never plays a logged action, so there is nothing to normalise")
    value, slopes = FORMULAS[estimator](mean)
    influence: Any = sum(slope * terms[name] for name, slope in slopes.items())
    return value, influence, _formulas.effective_size(estimator, mean, len(influence))


def _estimate(value: Any, influence: Any, ess: Any, confidence: float, unit: Any, weight: Any = None) -> Estimate:
    n_rows = len(influence)
    if unit is None:
        stderr = influence.std(ddof=1) / n_rows**0.5 if n_rows > 1 else np.inf
        return _formulas.with_interval(value, stderr, ess, confidence)
    unit, centred = numbered("unit", unit, n_rows), influence - influence.mean()
    n_units = float(effective_count(np.bincount(unit, weight if isinstance(weight, np.ndarray) else None)))
    by_unit = jax.ops.segment_sum(centred, unit, unit.max() + 1) if is_traced(centred) else np.bincount(unit, centred)
    for message in too_few_units(n_units):
        warnings.warn(message, stacklevel=3)
    stderr = clustered_stderr(by_unit, n_rows, n_units)
    return _formulas.with_interval(value, stderr, ess, confidence, t_score(confidence, n_units))


def _from_terms(xp: Any, estimator: str, terms: Terms, confidence: float, unit: Any) -> Estimate:
    return _estimate(*_linearised(xp, estimator, terms), confidence, unit, terms.get("w", terms.get("clipped")))


def _from_weights(estimator: str, reward: Any, weight: Any, confidence: float, unit: Any) -> Estimate:
    xp, arrays = weighted_rows(reward=reward, weight=weight)
    return _from_terms(xp, estimator, _formulas.row_terms(*arrays), confidence, unit)


def _from_model(
    estimator: str, reward: Any, weight: Any, predicted: Any, expected: Any, confidence: float, unit: Any, **cuts: float
) -> Estimate:
    xp, arrays = weighted_rows(reward=reward, weight=weight, predicted=predicted, expected=expected)
    terms = _formulas.row_terms(*arrays[:2]) | _formulas.model_terms(*arrays, **cuts)
    return _from_terms(xp, estimator, terms, confidence, unit)


@plainly
def weights(log_target: Any, log_logging: Any) -> Any:
    """Importance weights from log propensities, which neither underflow nor lose digits.

    >>> weights([-800.0, -np.inf], [-800.0, -1.0]).tolist()
    [1.0, 0.0]
    """
    target, logging = as_array("log_target", log_target), as_array("log_logging", log_logging)
    if is_traced(target) or is_traced(logging):
        return jnp.exp(target - logging)
    target, logging = np.asarray(target, np.float64), np.asarray(logging, np.float64)
    for name, x in (("log_target", target), ("log_logging", logging)):
        require(name, x <= 1e-6, x, "must be the log of a probability, so at most 0")
    require(
        "log_logging", logging > -np.inf, logging, "the logging policy played this action, so it cannot be impossible"
    )
    return np.exp(target - logging)


@plainly
def ips(reward: Any, weight: Any, *, confidence: float = 0.95, unit: Any = None) -> Estimate:
    """Inverse propensity scoring: mean(weight * reward). Unbiased.

    >>> float(ips([1, 0, 1, 0], [2.0, 0.5, 1.0, 0.5]).value)
    0.75
    """
    return _from_weights("ips", reward, weight, confidence, unit)


@plainly
def snips(reward: Any, weight: Any, *, confidence: float = 0.95, unit: Any = None) -> Estimate:
    """Self-normalised IPS: sum(weight * reward) / sum(weight). Slightly biased, and usually steadier."""
    return _from_weights("snips", reward, weight, confidence, unit)


@plainly
def beta_ips(reward: Any, weight: Any, *, confidence: float = 0.95, unit: Any = None) -> Estimate:
    """IPS around the baseline b = mean(r (w² - w)) / mean(w² - w), which minimises its variance."""
    return _from_weights("beta_ips", reward, weight, confidence, unit)


@plainly
def clipped_ips(reward: Any, weight: Any, *, max_weight: float, confidence: float = 0.95, unit: Any = None) -> Estimate:
    """IPS with weights cut at `max_weight`. The interval leaves out the bias that this brings."""
    positive(max_weight=max_weight)
    xp, (reward, weight) = weighted_rows(reward=reward, weight=weight)
    return _from_terms(xp, "clipped_ips", _formulas.clipped_terms(reward, weight, max_weight), confidence, unit)


@plainly
def direct(expected: Any, *, confidence: float = 0.95, unit: Any = None) -> Estimate:
    """The direct method. `expected` is a reward model's mean under the target; its bias is not in the interval."""
    xp, (expected,) = rows(expected=expected)
    return _from_terms(xp, "direct", {"expected": expected}, confidence, unit)


@plainly
def doubly_robust(
    reward: Any,
    weight: Any,
    predicted: Any,
    expected: Any,
    *,
    normalise: bool = False,
    confidence: float = 0.95,
    unit: Any = None,
) -> Estimate:
    """The direct method plus the weighted residual, which `normalise` divides by the mean weight.

    `predicted` is the model's reward for the logged action, and `expected` its mean under the target.
    Fit the model on other rows than these.
    """
    estimator = "normalised_doubly_robust" if normalise else "doubly_robust"
    return _from_model(estimator, reward, weight, predicted, expected, confidence, unit)


@plainly
def switch_doubly_robust(
    reward: Any,
    weight: Any,
    predicted: Any,
    expected: Any,
    *,
    max_weight: float,
    confidence: float = 0.95,
    unit: Any = None,
) -> Estimate:
    """Doubly robust, but rows whose weight is above `max_weight` rely on the model alone (Wang and others, 2017).

    The interval leaves out the model's error in those rows.
    """
    positive(max_weight=max_weight)
    return _from_model(
        "switch_doubly_robust", reward, weight, predicted, expected, confidence, unit, max_weight=max_weight
    )


@plainly
def shrinkage_doubly_robust(
    reward: Any,
    weight: Any,
    predicted: Any,
    expected: Any,
    *,
    shrinkage: float,
    confidence: float = 0.95,
    unit: Any = None,
) -> Estimate:
    """Doubly robust, with each weight w shrunk to w λ / (w² + λ), where λ is `shrinkage` (Su and others, 2020).

    The interval leaves out the bias that this brings.
    """
    positive(shrinkage=shrinkage)
    return _from_model(
        "shrinkage_doubly_robust", reward, weight, predicted, expected, confidence, unit, shrinkage=shrinkage
    )


@plainly
def difference(
    reward: Any,
    weight: Any,
    weight_baseline: Any,
    *,
    estimator: str = "beta_ips",
    confidence: float = 0.95,
    unit: Any = None,
) -> Estimate:
    """One policy's value less a baseline's, paired row by row, by "ips", "snips" or "beta_ips". `ess` is the lesser."""
    if estimator not in ("ips", "snips", "beta_ips"):
        raise ValueError(f"estimator must be 'ips', 'snips' or 'beta_ips', not {estimator!r}")
    xp, (reward, *both) = weighted_rows(reward=reward, weight=weight, weight_baseline=weight_baseline)
    ours, theirs = (_linearised(xp, estimator, _formulas.row_terms(reward, x)) for x in both)
    return _estimate(
        ours[0] - theirs[0], ours[1] - theirs[1], xp.minimum(ours[2], theirs[2]), confidence, unit, both[0] + both[1]
    )
