"""An evaluation's results, and what they say in words."""

import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tsprop_jax._tables.finding import check_output
from tsprop_jax._tables.wording import counted
from tsprop_jax.logs._keywords import job
from tsprop_jax.logs._report import write_report
from tsprop_jax.logs._results import NO_INTERVAL, Result, Table, decimals, estimate_cells, estimate_header, rounded
from tsprop_jax.ope import Agreement, Estimate

LEAD = "stabilised"


class Described(NamedTuple):
    name: str
    meaning: str


ESTIMATORS = {
    LEAD: Described(
        "stabilised SNIPS",
        "SNIPS, with batches evened out if the logging policy learned, and an interval that allows for small counts.",
    ),
    "ips": Described(
        "IPS", "Inverse propensity scoring: the mean of weight times reward. Unbiased, and often the noisiest."
    ),
    "snips": Described(
        "SNIPS", "Self-normalised IPS: IPS divided by the mean weight. Slightly biased in small logs, and steadier."
    ),
    "beta_ips": Described("beta-IPS", "IPS around the baseline reward that makes it steadiest."),
    "clipped_ips": Described("clipped IPS", "IPS with large weights cut, which biases it."),
    "direct": Described(
        "direct method", "What a simple model of the reward predicts. It is only as good as that model."
    ),
    "doubly_robust": Described("doubly robust", "The direct method, corrected by IPS on the model's mistakes."),
    "normalised_doubly_robust": Described(
        "normalised doubly robust", "The same, with the correction divided by the mean weight."
    ),
    "switch_doubly_robust": Described(
        "switch doubly robust", "Doubly robust, but rows with large weights rely on the model alone."
    ),
    "shrinkage_doubly_robust": Described(
        "shrinkage doubly robust", "Doubly robust, with large weights shrunk towards 0."
    ),
}


class Target(NamedTuple):
    estimates: dict[str, Estimate]  # by estimator
    quantiles: dict[float, Estimate]
    warnings: list[str]
    histogram: np.ndarray  # of the weights
    convergence: list[tuple[int, Estimate]]  # β-IPS on the first so many rows, where they are independent


class Difference(NamedTuple):
    target: str
    baseline: str | None  # None is the logging policy
    estimates: dict[str, Estimate]
    relative: tuple[float, float, float] | None  # the leading estimate over the baseline's value, and its interval


class Answer(NamedTuple):
    verdict: str  # "better", "worse" or "cannot tell"
    sentence: str
    doubts: list[str]


def _span(value: float, lower: float, upper: float, mark: str = "") -> tuple[str, str]:
    places = decimals(Estimate(value, 0, lower, upper, 0))
    places = max(places - 1, 0) if mark else places
    first, *ends = (f"{'+' * bool(round(x, places) > 0)}{rounded(x, places)}{mark}" for x in (value, lower, upper))
    return first, " to ".join(ends)


@dataclasses.dataclass(frozen=True, repr=False)
class Evaluated(Result):
    log_name: str
    n_rows: int
    n_skipped: int
    confidence: float
    max_weight: float
    cost: bool
    logged: Estimate  # the mean reward
    targets: dict[str, Target]
    differences: list[Difference]
    agreement: Agreement | None  # of the actions with the logging policy
    no_interval: list[str]  # the estimators whose interval leaves out its main error on this log
    batches: int | None
    unit: str | None
    two_valued: bool  # whether the reward is, as a click is
    notes: list[str]  # what a replay assumed
    timelines: list[Any]

    @property
    def _noun(self) -> str:
        return "cost" if self.cost else "reward"

    @property
    def _common_doubts(self) -> list[str]:
        findings = self.agreement.findings if self.agreement else []
        failed = [" ".join(["The log does not agree with the policy said to have written it.", *findings])] * bool(
            findings
        )
        left_out = (
            f"{counted(self.n_skipped, 'bad row')} had to be left out. If such rows differ from the rest, "
            "the estimate is biased."
        )
        return failed + [left_out] * bool(self.n_skipped)

    def _answer(self, difference: Difference) -> Answer:
        """By the leading estimator alone."""
        name, baseline, estimates, relative = difference
        gain, level = estimates[LEAD], f"{100 * self.confidence:g}% interval"
        noise = 1e-9 * abs(self.logged.value)
        higher, lower = gain.lower > noise, gain.upper < -noise
        verdict = "cannot tell" if not (higher or lower) else "better" if higher != self.cost else "worse"
        other = "the logging policy" if baseline is None else baseline
        value, interval = _span(gain.value, gain.lower, gain.upper)
        if relative and all(map(math.isfinite, relative)):
            percent, its_interval = _span(100 * relative[0], 100 * relative[1], 100 * relative[2], "%")
            size = f"{value} ({level} {interval}), or {percent} ({its_interval})"
        else:
            size = f"{value} ({level} {interval})"
        opening = (
            f"{name}: cannot tell it from {other}" if verdict == "cannot tell" else f"{name}: {verdict} than {other}"
        )
        doubts = list(dict.fromkeys(self._common_doubts + self.targets[name].warnings))
        return Answer(
            verdict,
            f"{opening}{', but see the doubts below' * bool(doubts)}. Mean {self._noun} differs by {size}.",
            doubts,
        )

    @property
    def answers(self) -> dict[str, Answer]:
        """For each target, against the logging policy."""
        return {x.target: self._answer(x) for x in self.differences if x.baseline is None}

    @property
    def _method(self) -> str:
        design = [
            f"evens out the log's {counted(self.batches, 'update')}"
            if self.batches
            else "takes the logging policy to be fixed"
        ]
        design.append(f"keeps the rows of each {self.unit!r} together" if self.unit else "takes rows to be unrelated")
        method = f"Estimated from {counted(self.n_rows, 'row')} by stabilised SNIPS, which here {' and '.join(design)}."
        paired = "A difference compares the policies update by update, so it need not be the gap between their means."
        return f"{method}\n{paired}" if self.batches else method

    def _cells(self, name: str, estimator: str) -> list[str]:
        found = self.targets[name].estimates
        return estimate_cells(found[estimator], found[LEAD] if estimator in self.no_interval else None)

    def _overview(self) -> Table:
        lines = [
            ["the logging policy", *estimate_cells(self.logged)],
            *([name, *self._cells(name, LEAD)] for name in self.targets),
        ]
        return Table(["policy", f"mean {self._noun}", *estimate_header(self.confidence)[1:]], lines)

    def _detail(self, name: str) -> Table:
        lines = [
            [x.name, *self._cells(name, key)] for key, x in ESTIMATORS.items() if key in self.targets[name].estimates
        ]
        pairs = (x for x in self.differences if x.target == name)
        lines += [[f"difference from {x.baseline or 'the log'}", *estimate_cells(x.estimates[LEAD])] for x in pairs]
        return Table([name, *estimate_header(self.confidence)], lines)

    def _parts(self) -> Iterator[Any]:
        answers = self.answers
        common = [x for x in next(iter(answers.values())).doubts if all(x in y.doubts for y in answers.values())]
        lines = [
            line
            for x in answers.values()
            for line in (x.sentence, *(f"  Doubt: {y}" for y in x.doubts if y not in common))
        ]
        yield lines + [f"{'Doubt about all' if len(answers) > 1 else '  Doubt'}: {x}" for x in common]
        yield self._overview()
        yield [*self._method.splitlines(), *self.notes]
        if len(self.targets) <= 3:
            yield from map(self._detail, self.targets)
            yield [f"{NO_INTERVAL} marks an estimator whose interval would leave out its main error on this log."]

    def _content(self) -> dict[str, Any]:
        def by_target(part: str) -> dict[str, Any]:
            return {name: getattr(target, part) for name, target in self.targets.items()}

        return {
            "n": self.n_rows,
            "skipped": self.n_skipped,
            "confidence": self.confidence,
            "logged": self.logged,
            "targets": by_target("estimates"),
            "differences": self.differences,
            "quantiles": by_target("quantiles"),
            "warnings": by_target("warnings"),
            "check": self.agreement,
            "lead": LEAD,
            "answers": self.answers,
            "no_interval": self.no_interval,
        }

    @job
    def write_report(self, path: Any) -> None:
        """Writes one self-contained HTML page."""
        check_output(Path(path), [])
        write_report(
            Path(path),
            "evaluation.html",
            results=self,
            estimators=ESTIMATORS,
            lead=LEAD,
            decimals=decimals,
            rounded=rounded,
        )
