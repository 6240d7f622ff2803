"""Exact, fast, differentiable propensities for Thompson sampling.

The subpackages `ope`, `models`, `learn`, `interop` and `logs` are imported on demand.
"""

from tsprop_jax._posteriors import Beta, Gamma, LogNormal, MultivariateNormal, Normal, Posterior, StudentT
from tsprop_jax._propensity.api import log_propensity, propensities, sample, slate_propensities
from tsprop_jax._propensity.mvn import CDFResult, mvn_cdf

__version__ = "0.1.0"
__all__ = [
    "Beta",
    "CDFResult",
    "Gamma",
    "LogNormal",
    "MultivariateNormal",
    "Normal",
    "Posterior",
    "StudentT",
    "log_propensity",
    "mvn_cdf",
    "propensities",
    "sample",
    "slate_propensities",
]
