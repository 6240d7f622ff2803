"""From a whole log's tally to estimates, differences and warnings."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from tsprop_jax._policies.fixed import Fixed
from tsprop_jax._tables.errors import LogError
from tsprop_jax._tables.wording import counted, worded
from tsprop_jax.logs._evaluate.results import LEAD, Difference, Evaluated, Target
from tsprop_jax.logs._evaluate.tally import Evaluation, Tally
from tsprop_jax.logs._evaluate.targets import Column
from tsprop_jax.logs._replay.policy import Replayed
from tsprop_jax.ope import Estimate
from tsprop_jax.ope._formulas import FORMULAS, effective_size, with_interval
from tsprop_jax.ope._groups import clustered_stderr, effective_count, t_score
from tsprop_jax.ope._moments import Moments

_MODEL_FREE = ("ips", "snips", "beta_ips")
_MODEL_BASED = (
    "direct",
    "doubly_robust",
    "normalised_doubly_robust",
    "switch_doubly_robust",
    "shrinkage_doubly_robust",
)
_BIASED = ("clipped_ips", "direct", "switch_doubly_robust", "shrinkage_doubly_robust")
_LEVELS = (0.1, 0.25, 0.5, 0.75, 0.9)


class _Linear(NamedTuple):
    value: float
    slopes: dict[Any, float]  # in the terms of one target's moments
    ess: float


class _Sums(NamedTuple):
    """One target's."""

    moments: Moments
    by_unit: dict[Any, np.ndarray] | None

    def linearised(self, estimator: str | None) -> _Linear:
        """The estimator None is the log's own mean."""
        mean: dict[Any, float] = dict(zip(self.moments.names, self.moments.mean, strict=True))
        if estimator is None:
            return _Linear(mean["reward"], {"reward": 1.0}, self.moments.n_rows)
        if estimator in _MODEL_BASED and abs(mean["ww"] - 2 * mean["w"] + 1) < 1e-10:
            estimator = "ips"  # every weight is 1: the log is the target's own, and needs no model
        with np.errstate(divide="ignore", invalid="ignore"):
            return _Linear(*FORMULAS[estimator](mean), effective_size(estimator, mean, self.moments.n_rows))

    def estimate(self, x: _Linear, confidence: float) -> Estimate:
        if not np.isfinite(x.value):
            return with_interval(x.value, np.nan, x.ess, confidence)
        if (sums := self.by_unit) is None:
            return with_interval(x.value, self.moments.stderr(x.slopes), x.ess, confidence)
        influence: Any = sum(slope * sums[term] for term, slope in x.slopes.items())
        influence, n_rows = influence - sums["n"] * influence.sum() / self.moments.n_rows, self.moments.n_rows
        n_units = float(effective_count(sums["n" if set(x.slopes) <= {"reward", "expected"} else "w"]))
        return with_interval(
            x.value, clustered_stderr(influence, n_rows, n_units), x.ess, confidence, t_score(confidence, n_units)
        )

    def less(self, estimator: str, first: "_Sums | None", confidence: float) -> Estimate:
        """The difference from the `first` target, or from the log."""
        ours, theirs = self.linearised(estimator), first.linearised(estimator) if first else self.linearised(None)
        slopes = ours.slopes | {("first", term) if first else term: -slope for term, slope in theirs.slopes.items()}
        return self.estimate(_Linear(ours.value - theirs.value, slopes, min(ours.ess, theirs.ess)), confidence)


def _target(name: str, plan: Evaluation, tally: Tally, sums: _Sums, confidence: float) -> Target:
    n_rows, lacking, rewards = sums.moments.n_rows, tally.get((name, "lacking")), tally[name, "rewards"]
    if lacking == n_rows:
        raise LogError(f"the target {name!r} has none of the logged actions; are the arms' labels the same?")
    if not (is_played := rewards.weight.any()) and not isinstance(plan.targets[name], Fixed):
        raise LogError(f"every weight is 0: the target {name!r} never plays a logged action")
    lead, batched = tally[None, "stabiliser"].estimate(name, confidence), plan.design.has_batches
    evened = batched and not isinstance(plan.targets[name], Column) and bool(plan.logging or plan.recorded)
    warnings = plan.design.warnings(tally.parts(None, "watched"), evened) + lead.warnings
    warnings += tally[name, "weights"].warnings(tally.get((name, "unsupported"), 0) / n_rows, stabilised=evened)
    if lacking:
        warnings.append(f"In {counted(lacking, 'row')} the target lacks the logged action, so they have weight 0.")
    estimators = (*_MODEL_FREE, "clipped_ips", *(() if lacking is None else _MODEL_BASED))
    growing = [] if batched or sums.by_unit else list(itertools.accumulate(tally.parts(name, "moments")))
    return Target(
        {x: sums.estimate(sums.linearised(x), confidence) for x in estimators} | {LEAD: lead.estimate},
        {level: rewards.quantile(level, confidence=confidence) for level in _LEVELS if is_played},
        list(map(worded, warnings)),
        tally[name, "weights"].histogram,
        [(x.n_rows, (part := _Sums(x, None)).estimate(part.linearised("beta_ips"), confidence)) for x in growing],
    )


def summarise(
    log_name: str, plan: Evaluation, tally: Tally, n_skipped: int, confidence: float, cost: bool
) -> Evaluated:
    def sums_of(name: str) -> _Sums:
        *_, whole = itertools.accumulate(tally.parts(name, "moments"))
        return _Sums(whole, tally[name, "units"].table()[1] if plan.design.unit else None)

    sums, stabiliser = {name: sums_of(name) for name in plan.targets}, tally[None, "stabiliser"]
    targets = {name: _target(name, plan, tally, x, confidence) for name, x in sums.items()}
    differences = []
    for name, baseline in plan.pairs:
        lead, first = stabiliser.difference(name, baseline, confidence), None if baseline is None else sums[baseline]
        estimates = {x: sums[name].less(x, first, confidence) for x in _MODEL_FREE} | {LEAD: lead.estimate}
        differences.append(Difference(name, baseline, estimates, lead.relative))
    some, replayed = next(iter(sums.values())), plan.logging if isinstance(plan.logging, Replayed) else None
    changed = plan.design.has_batches or plan.design.warnings(tally.parts(None, "watched"), True)
    return Evaluated(
        log_name=log_name,
        n_rows=some.moments.n_rows,
        n_skipped=n_skipped,
        confidence=confidence,
        max_weight=plan.max_weight,
        cost=cost,
        logged=some.estimate(some.linearised(None), confidence),
        targets=targets,
        differences=differences,
        agreement=tally[None, "actions"].verdict(plan.logging) if plan.logging else None,
        no_interval=[x for x in FORMULAS if changed or x in _BIASED],
        batches=len(stabiliser.by_batch.table()[0]) if plan.design.has_batches else None,
        unit=plan.design.unit,
        two_valued=len(tally[next(iter(sums)), "rewards"].rewards) <= 2,
        notes=list(map(worded, replayed.notes())) if replayed else [],
        timelines=list(replayed.history.timelines()) if replayed else [],
    )
