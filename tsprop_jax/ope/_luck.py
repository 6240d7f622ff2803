"""The winner's curse: the bias that comes from a sampler's following its own luck.

An arm that was lucky early is played more. That raises its share of the log, and dilutes its luck, while an unlucky
arm's stays. Each effect is a fraction of one arm's standard error, but they all have one sign, so over many close arms
or many strata they add up to several. By Stein's lemma, the bias is the sum, over rewards, of each one's variance times
how much it moves its own coefficient. That is computed here, for a sampler that responds as Thompson's does.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from tsprop_jax.ope._evidence import LOG
from tsprop_jax.ope._formulas import ratio
from tsprop_jax.ope._strata import ARMS, Stratum

_EDGE = 1e-12  # keeps chances off 0 and 1
_LEAST_FIT = 0.25  # the share of the chances' movements that rewards must explain, to count as their cause
_MOST_RESPONSE = 1.5  # where Thompson sampling's is 1


def _before(x: np.ndarray) -> np.ndarray:
    """For each batch, the sum over those before it."""
    return x.cumsum(0) - x


def _response(z: np.ndarray, probit: np.ndarray, weight: np.ndarray) -> float:
    """How far the chances moved with each arm's lead: 1 under Thompson sampling, and 0 under a fixed schedule."""
    cause, effect = np.diff(z, axis=0), np.diff(probit, axis=0)
    both, of_cause, of_effect = ((weight[1:] * x).sum() for x in (cause * effect, cause**2, effect**2))
    fits = both**2 > _LEAST_FIT * of_cause * of_effect
    return float(np.clip(both / of_cause, -_MOST_RESPONSE, _MOST_RESPONSE)) if fits else 0.0


class Luck(NamedTuple):
    """Of one stratum. Arrays are [batch, arm]."""

    n: np.ndarray  # [batch]
    p: np.ndarray  # the logging policy's chances
    pull: np.ndarray  # the variance of the arm's mean reward so far, times the slope of its chance in that mean

    @classmethod
    def of(cls, stratum: Stratum) -> Self:
        from scipy import special

        block, n = stratum.blocks[ARMS], stratum.n
        p = np.clip(n[:, None] / block.square, _EDGE, 1 - _EDGE)
        mean, square = (stratum.sums[power, ("w", LOG)].sum() / n.sum() for power in (1, 2))
        plays = _before(stratum.plays) + 1
        means = (_before(stratum.plays * ratio(block.w[1], block.w[0])) + mean) / plays
        variance = max(square - mean**2, 1e-300) / plays

        def rivals(x: np.ndarray) -> np.ndarray:
            return ((p * x).sum(1, keepdims=True) - p * x) / np.maximum(p.sum(1, keepdims=True) - p, _EDGE)

        spread = np.sqrt(variance + rivals(variance))
        z, probit = (means - rivals(means)) / spread, special.ndtri(p)
        # A chance does not respond where it is extreme, or where a floor holds it up although the arm is far behind.
        density = np.exp(-np.maximum(z * z, probit * probit) / 2) / math.sqrt(2 * math.pi)
        return cls(n, p, _response(z, probit, density) * variance * density / spread)

    def _so_far(self, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each batch's part of a mean, and that of the batches before it."""
        part = h * self.n / (h @ self.n)
        return part, _before(part)

    def of_mean(self, h: np.ndarray, shares: np.ndarray, scaled_for: np.ndarray) -> float:
        """The bias of the mean of a policy with these `shares`, when h is 1 / sqrt(sum(`scaled_for` / p))."""
        (part, earlier), arms = self._so_far(h), np.flatnonzero(shares)
        own, p = scaled_for[arms] / self.p[:, arms], self.p[:, arms]
        own /= (1 / self.p[:, scaled_for > 0] @ scaled_for[scaled_for > 0])[:, None]
        slope = (own - p) / (2 * p * (1 - p))  # of log h in the arm's chance
        return -float(part * earlier @ (self.pull[:, arms] * slope) @ shares[arms])

    def of_share(self, h: np.ndarray, arm: int, anchor: int) -> float:
        """The bias of an arm's share of the log times its gap to the anchor. The anchor's luck takes share from it."""
        lost = self.pull[:, anchor] * np.minimum(self.p[:, arm] / (1 - self.p[:, anchor]), 1)
        return float(self.n / self.n.sum() * self._so_far(h)[1] @ (self.pull[:, arm] + lost))
