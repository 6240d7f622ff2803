"""Correlated normal arms."""

from typing import Any

import numpy as np

from tsprop_jax._posteriors.base import FINITE, Posterior, centred_for_tracing


class MultivariateNormal(Posterior):
    """Jointly normal rewards, as when arms share weights: `loc` [..., K], `covariance` [..., K, K], maybe singular."""

    loc: Any
    covariance: Any
    _rules = {"loc": FINITE, "covariance": FINITE}
    _placing = ("loc", "covariance")
    _methods = ("qmc",)

    def __init__(self, loc: Any, covariance: Any) -> None:
        super().__init__(loc, covariance)

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch axes, then the number of arms."""
        loc, covariance = np.shape(self.loc), np.shape(self.covariance)
        if len(covariance) < 2 or covariance[-1] != covariance[-2] or loc[-1:] not in ((), covariance[-1:]):
            raise ValueError(f"loc must be [..., K] and covariance [..., K, K], but the shapes are {self._described()}")
        return self._broadcast([loc, covariance[:-1]])

    def _leaves(self) -> tuple[Any, ...]:
        if not isinstance(self.covariance, np.ndarray) or self.covariance.ndim < 2:
            return self._parameters
        spread = np.sqrt(np.abs(np.diagonal(self.covariance, axis1=-2, axis2=-1)))
        return centred_for_tracing(self.loc, spread), self.covariance
