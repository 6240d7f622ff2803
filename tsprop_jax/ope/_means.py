"""Weighted means of the reward, and intervals for sums of them.

Every stabilised estimate is a sum of such means, each times a coefficient. A mean's *influence* says how much each
reward moved it, and gives the means' correlations. Their own intervals then combine by the MOVER rule (Zou and Donner,
2008), which keeps the lopsided shape of an interval that rests on few clicks.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from tsprop_jax.ope._evidence import LOG
from tsprop_jax.ope._formulas import Estimate, ratio
from tsprop_jax.ope._groups import effective_count, t_score
from tsprop_jax.ope._strata import Stratum

_HARMLESS_LUCK = 0.3  # standard errors of bias, which cost a 95% interval one point of coverage
_MOST_LUCK = 0.7  # of a term's standard error. Always siding with a normal error's sign gains 0.8 of it


class Rewards(NamedTuple):
    """What all means know of the whole log."""

    low: float
    high: float
    origin: float
    n_units: int | None

    @property
    def span(self) -> float:
        return self.high - self.low


class Influence:
    """For each stratum and block, the coefficients of each cell's sums of w r and of w, as [2, batch, column]."""

    def __init__(self, n_units: int | None, parts: Iterable[tuple["Mean", Any]]) -> None:
        """Each part is a mean, and a factor for it or for each of its batches."""
        self._n_units = n_units
        self._cells: dict[Stratum, dict[Any, np.ndarray]] = {}
        for mean, factor in parts:
            blocks = self._cells.setdefault(mean.stratum, {})
            if mean.block not in blocks:
                blocks[mean.block] = np.zeros((2, *mean.stratum.blocks[mean.block].square.shape))
            scale = np.outer(factor * mean.scale, mean.shares)
            blocks[mean.block][:, :, mean.columns] += [scale, -mean.centred * scale]

    @functools.cached_property
    def _by_unit(self) -> np.ndarray:
        total = np.zeros(self._n_units or 0)
        for stratum, blocks in self._cells.items():
            for name, (of_wr, of_w) in blocks.items():
                own: Any = stratum.blocks[name].by_unit
                moved = of_wr.ravel()[own.cell] * own.wr + of_w.ravel()[own.cell] * own.w
                total += np.bincount(own.unit, moved, len(total))
        return total

    def __matmul__(self, other: "Influence") -> float:
        """The covariance."""
        if self._n_units:
            return float(self._by_unit @ other._by_unit)
        total = 0.0
        for stratum, blocks in self._cells.items():
            for name, (a, b) in blocks.items():
                for its_name, (c, d) in other._cells.get(stratum, {}).items():
                    if (sums := stratum.products(name, its_name)) is not None:
                        total += (a * c * sums[2] + (a * d + b * c) * sums[1] + b * d * sums[0]).sum()
        return float(total)


def _wilson(share: float, size: float, t: float) -> tuple[float, float]:
    if not t < 1e100:
        return 0.0, 1.0
    middle, margin = share * size + t * t / 2, t * math.sqrt(size * share * (1 - share) + t * t / 4)
    return max((middle - margin) / (size + t * t), 0), min((middle + margin) / (size + t * t), 1)


class Mean:
    """sum(h w r) / sum(h w) over one stratum, for the policy that mixes some `columns` of a block by `shares`."""

    def __init__(
        self, rewards: Rewards, stratum: Stratum, block: Any, columns: np.ndarray, shares: np.ndarray, h: np.ndarray
    ) -> None:
        self.rewards, self.stratum, self.block, self.columns, self.shares = rewards, stratum, block, columns, shares
        self.h, sums, self.margins = h, stratum.blocks[block], functools.cache(self._margins)
        self.w, self.ww = sums.w[..., columns] @ shares, sums.ww[..., columns] @ shares**2
        self.exposure = h * stratum.n / (h @ stratum.n)  # each batch's expected share of the weight
        self.starved = float(h @ sums.starved[:, columns] @ shares / (h @ stratum.n))
        self.is_played = bool(h @ self.w[0] > 0)
        if not self.is_played:  # the log's mean is as good a guess as any, and the interval is the whole range
            self.centred = float(stratum.sums[1, ("w", LOG)].sum() / stratum.n.sum())
            self.scale, self.n, self.n_units, self.spread, self.length, self.stderr = (
                0 * h,
                0.0,
                0.0,
                0.0,
                0.0,
                math.inf,
            )
            return
        self.scale = h / (h @ self.w[0])
        self.centred = float(self.scale @ self.w[1])  # the value, less the origin
        self.spread = max(float(self.scale @ self.w[2]) - self.centred**2, 0)  # the rewards' variance
        self.n = self.n_units = 1 / float(self.scale**2 @ self.ww[0])
        squares = float(self.scale**2 @ (self.ww[2] - 2 * self.centred * self.ww[1] + self.centred**2 * self.ww[0]))
        if (own := sums.by_unit) is not None:
            scale = np.zeros(sums.square.shape)
            scale[:, columns] = np.outer(self.scale, shares)
            weight, gain = (np.bincount(own.unit, scale.ravel()[own.cell] * x) for x in (own.w, own.wr))
            self.n_units, squares = float(effective_count(weight)), float(((gain - self.centred * weight) ** 2).sum())
        self.length = math.sqrt(squares) if squares > (1e-7 * rewards.span) ** 2 / self.n else 0.0  # of the influence
        self.stderr = math.inf
        if min(self.n, self.n_units) > 1 + 1e-9:
            self.stderr = math.sqrt(max(self.spread / (self.n - 1), self.length**2 * self.n_units / (self.n_units - 1)))

    @property
    def value(self) -> float:
        return self.centred + self.rewards.origin

    def _margins(self, confidence: float) -> tuple[float, float]:
        """How far Wilson's interval, over the range of the rewards, reaches below the value and above it."""
        span = self.rewards.span
        share, size = min(max(ratio(self.value - self.rewards.low, span), 0), 1), self.n_units
        if self.stderr > 1e-7 * span and 0 < share < 1:
            size = share * (1 - share) * (span / self.stderr) ** 2
        lower, upper = _wilson(share, size, t_score(confidence, self.n_units))
        return span * max(share - lower, 0), span * max(upper - share, 0)

    def by_arm(self) -> dict["Mean", float]:
        """The means that this one mixes, with their shares."""
        if len(self.columns) == 1:
            return {self: 1.0}
        own = self.rewards, self.stratum, self.block
        return {Mean(*own, self.columns[[i]], np.ones(1), self.h): x for i, x in enumerate(self.shares.tolist())}

    @property
    def lag(self) -> float:
        """How much earlier than the middle of the log the weight lies, as a share of the log."""
        return float(0.5 - self.exposure @ self.stratum.time)

    @functools.cached_property
    def lever(self) -> np.ndarray:
        """The factor for each batch that turns the mean into the slope of the reward over the whole log."""
        weight, time = self.scale * self.w[0], self.stratum.time
        centred = time - weight @ time
        variance = weight @ centred**2
        return centred / variance if variance > 1e-6 else 0 * time

    @property
    def slope_variance(self) -> float:
        """If all rows had the same spread."""
        return self.spread * float((self.scale * self.lever) ** 2 @ self.ww[0])


class Finding(NamedTuple):
    """A number that would be 0 but for chance, if an assumption held."""

    size: float
    stderr: float

    @property
    def z(self) -> float:
        return ratio(abs(self.size), self.stderr)


@dataclasses.dataclass(frozen=True)
class Sum:
    rewards: Rewards
    terms: dict[Mean, float]
    luck: float = 0.0  # a bias, which the value leaves out
    slack: float = 0.0  # how much further the interval reaches: up if positive, and else down

    def __add__(self, other: "Sum") -> "Sum":
        terms = self.terms | {mean: self.terms.get(mean, 0) + x for mean, x in other.terms.items()}
        terms = {mean: x for mean, x in terms.items() if abs(x) > 1e-12}
        return Sum(self.rewards, terms, self.luck + other.luck, self.slack + other.slack)

    def __mul__(self, factor: float) -> "Sum":
        terms = {mean: factor * x for mean, x in self.terms.items()}
        return Sum(self.rewards, terms, factor * self.luck, factor * self.slack)

    def __sub__(self, other: "Sum") -> "Sum":
        return self + other * -1

    @property
    def value(self) -> float:
        return sum((x * mean.value for mean, x in self.terms.items()), -self.luck)

    @property
    def lag(self) -> float:
        """How much the sum falls short for each unit by which all rewards rise over the log."""
        return sum(x * mean.lag for mean, x in self.terms.items())

    def _covariance(self, first: dict[Mean, float], second: dict[Mean, float]) -> float:
        """Of two sums in which each mean's error has the given signed size.

        A mean whose rewards were all alike has no influence to go by, and is taken to be independent of the others.
        """
        ours, theirs = (
            Influence(self.rewards.n_units, ((mean, x / mean.length) for mean, x in sizes.items() if mean.length))
            for sizes in (first, second)
        )
        alone = sum(x * second.get(mean, 0) for mean, x in first.items() if not mean.length)
        return ours @ (ours if second is first else theirs) + alone

    def _length(self, sizes: dict[Mean, float]) -> float:
        return math.sqrt(max(self._covariance(sizes, sizes), 0))

    def errors(self, confidence: float, upward: bool, within: "Sum | None" = None) -> dict[Mean, float]:
        """Each term's margin, on the side that moves this sum, or the one that it is `within`, up or down."""
        signs, wider = (within or self).terms, 1.0
        if self.slack and upward == (self.slack > 0):
            wider += ratio(abs(self.slack), 2 * self.stderr)  # a 95% margin is two standard errors
        sides = {mean: int((signs.get(mean, x) > 0) == upward) for mean, x in self.terms.items()}
        return {mean: wider * x * mean.margins(confidence)[sides[mean]] for mean, x in self.terms.items()}

    @functools.cached_property
    def stderr(self) -> float:
        if len(self.terms) == 1:
            return sum(abs(x) * mean.stderr for mean, x in self.terms.items())
        return self._length({mean: x * min(mean.stderr, self.rewards.span / 2) for mean, x in self.terms.items()})

    def settled(self) -> "Sum":
        """With only as much luck as matters, and no more than its terms' errors can hold.

        Luck is only estimated, so the end of the interval that it moves inwards lags behind.
        """
        if not self.luck:
            return self
        most = _MOST_LUCK * sum(abs(x) * min(mean.stderr, self.rewards.span / 2) for mean, x in self.terms.items())
        size = max(min(abs(self.luck), most) - _HARMLESS_LUCK * self.stderr, 0)
        luck, slack = (math.copysign(x, self.luck) for x in (size, min(size, _HARMLESS_LUCK * self.stderr)))
        return dataclasses.replace(self, luck=luck, slack=slack)

    def estimate(self, confidence: float, ess: float) -> Estimate:
        below, above = (self._length(self.errors(confidence, upward)) for upward in (False, True))
        return Estimate(self.value, self.stderr, self.value - below, self.value + above, ess)

    def over(self, base: "Sum", confidence: float) -> tuple[float, float, float] | None:
        """This sum as a share of another, between the shares R at which the interval of self - R base reaches 0."""
        top, bottom, ends = self.value, base.value, []
        if not bottom > 0:
            return None
        whole, unit = self - base * (top / bottom), max(abs(top), bottom)  # so that fourth powers stay in range
        top, bottom = top / unit, bottom / unit
        for upward in (False, True):
            ours, theirs = ((x * (1 / unit)).errors(confidence, upward, whole) for x in (self, base))
            a = bottom**2 - self._covariance(theirs, theirs)
            b = top * bottom - self._covariance(ours, theirs)
            square, sign = b * b - a * (top**2 - self._covariance(ours, ours)), 1 if upward else -1
            end = ratio(b + sign * math.sqrt(max(square, 0)), a)
            is_bounded = a > 0 or (a < 0 <= square and sign * (end - top / bottom) > 0)
            ends.append(end if is_bounded else sign * math.inf)
        return top / bottom, ends[0], ends[1]

    def slope(self) -> Finding:
        """How much the sum rises from the start of the log to its end."""
        levers = [(mean, x * mean.lever) for mean, x in self.terms.items()]
        size = sum(float(mean.scale * x @ (mean.w[1] - mean.centred * mean.w[0])) for mean, x in levers)
        influence = Influence(self.rewards.n_units, levers)
        # Rows' own errors understate the variance where clicks are few, and the overall spread does where weights vary.
        variance = max(influence @ influence, sum(x * x * mean.slope_variance for mean, x in self.terms.items()))
        return Finding(size, math.sqrt(variance))

    def left_behind(self, drift: float) -> Finding:
        """What the sum would gain if each mean's trend beyond the common `drift` carried it to the log's middle.

        Trends are taken arm by arm: a mixture seems to have one whenever its rare arms happen to go unplayed.
        """
        terms = {part: x * share * mean.lag for mean, x in self.terms.items() for part, share in mean.by_arm().items()}
        size, stderr = Sum(self.rewards, terms).slope()
        return Finding(size - drift * sum(x for mean, x in terms.items() if mean.lever.any()), stderr)
