"""What an evaluation's numbers say, in sentences."""

import math
from typing import NamedTuple

from tsprop_jax._tables.options import plain
from tsprop_jax.logs._results import decimals, rounded
from tsprop_jax.ope import Estimate

LEAD = "stabilised"
_COUNTED = ("click", "conversion", "purchase", "order", "signup", "sale", "install")
_DOUBTED = ", but see the doubts below"


class Difference(NamedTuple):
    target: str
    baseline: str | None  # None is the logging policy
    estimates: dict[str, Estimate]
    relative: tuple[float, float, float] | None  # the leading estimate over the baseline's value, and its interval


class Answer(NamedTuple):
    verdict: str  # "better", "worse" or "cannot tell"
    sentence: str
    doubts: list[str]


class Earned(NamedTuple):
    """The logging policy's mean reward less an even split's."""

    estimate: Estimate
    doubts: list[str]


def span(value: float, lower: float, upper: float, mark: str = "", whole: bool = False) -> tuple[str, str]:
    """A signed number, and its interval."""
    places = decimals(Estimate(value, 0, lower, upper, 0))
    places = 0 if whole else max(places - 1, 0) if mark else places
    first, *ends = (f"{'+' * bool(round(x, places) > 0)}{rounded(x, places)}{mark}" for x in (value, lower, upper))
    return first, "unknown" if math.isnan(lower) else " to ".join(ends)


def percent(chance: float) -> str:
    """Never 0% or 100%, which a posterior's chance is not."""
    return "<0.1%" if chance < 0.001 else ">99.9%" if chance > 0.999 else f"{chance:.1%}"


class Asked(NamedTuple):
    """How the results are to be read."""

    confidence: float
    every_look: bool
    cost: bool
    reward: str  # its column

    @property
    def noun(self) -> str:
        return "cost" if self.cost else "reward"

    @property
    def level(self) -> str:
        return f"{100 * self.confidence:g}% interval"

    def verdict(self, gain: Estimate, logged: float) -> str:
        noise = 1e-9 * abs(logged)
        higher, lower = gain.lower > noise, gain.upper < -noise
        return "cannot tell" if not (higher or lower) else "better" if higher != self.cost else "worse"

    def answer(self, difference: Difference, logged: float, doubts: list[str]) -> Answer:
        """By the leading estimator alone."""
        name, baseline, estimates, relative = difference
        gain, other = estimates[LEAD], baseline or "the logging policy"
        value, interval = span(gain.value, gain.lower, gain.upper)
        size = f"{value} ({self.level} {interval})"
        if relative:
            size += ", or {} ({})".format(*span(100 * relative[0], 100 * relative[1], 100 * relative[2], "%"))
        verdict = self.verdict(gain, logged)
        opening = f"cannot tell it from {other}" if verdict == "cannot tell" else f"{verdict} than {other}"
        return Answer(
            verdict, f"{name}: {opening}{_DOUBTED * bool(doubts)}. Mean {self.noun} differs by {size}.", doubts
        )

    def successes(self) -> str:
        """What a 0/1 reward counts."""
        name = plain(self.reward).removesuffix("s")
        return f"{name}s" if name in _COUNTED else "costly outcomes" if self.cost else "conversions"

    def earnings(self, gain: Estimate, n_rows: int, logged: float, counts_successes: bool, doubts: list[str]) -> Answer:
        """The logging policy against an even split."""
        mean = span(gain.value, gain.lower, gain.upper)[0]
        total, interval = span(n_rows * gain.value, n_rows * gain.lower, n_rows * gain.upper, whole=counts_successes)
        if counts_successes:
            amount = f"{'fewer' if gain.value < 0 else 'more'} {self.successes()}"
        else:
            amount = f"{'less' if gain.value < 0 else 'more'} total {self.noun}"
        verdict = self.verdict(gain, logged)
        luck = ", which may be chance" * (verdict == "cannot tell" and not math.isnan(gain.lower))
        sentence = (
            f"The logging policy had {total.lstrip('+-')} {amount} than an even split would have "
            f"({self.level} {interval}), or {mean} a row{luck}{_DOUBTED * bool(doubts)}."
        )
        return Answer(verdict, sentence, doubts)
