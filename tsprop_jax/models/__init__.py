"""Reward models, from logged rows to the posterior that Thompson sampling draws from.

Models are immutable: `update` returns a new one. They are fitted in NumPy float64. `posterior` takes
`exploration`, which multiplies every standard deviation: above 1 explores more, below 1 less.
"""

from tsprop_jax.models._arms import BetaBernoulli, NormalArms
from tsprop_jax.models._regression import LinearRegression, LogisticRegression
from tsprop_jax.models._weights import per_arm_posterior, shared_posterior

__all__ = [
    "BetaBernoulli",
    "LinearRegression",
    "LogisticRegression",
    "NormalArms",
    "per_arm_posterior",
    "shared_posterior",
]
