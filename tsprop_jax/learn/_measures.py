"""Two ways for training to measure a policy on some rows: the objective's moments, and how much it explores."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tsprop_jax._posteriors import Independent, Posterior
from tsprop_jax._propensity.api import log_propensity, log_weight_numerator, propensities, rough_slate
from tsprop_jax._runtime.host import in_numpy_up_to
from tsprop_jax._runtime.stages import staged
from tsprop_jax.learn._objective import LOG_NEVER, Log, Objective

Policy = Callable[[Any, Any], Posterior]

_MOST_ARMS = 100  # with more, the played arm's gradient alone is faster, since it leaves out arms that have no chance
_WEIGHT_ERROR = 1e-3  # as a share of the mean weight. A batch's own noise is tens of times larger
_JUDGING_MARGIN = 10  # a reported estimate is held to a tenth of that
_STEPS_APART = 50  # more than a round, so that the first report does not wait for one more compilation
NUMPY_SHARE = 1 / 200  # of the time to compile a tier: rows so few are computed in NumPy instead, at each look
_LEAST_PROPENSITY = 1e-30  # so that its log has a derivative
_STEP_ROWS, _LOOK_ROWS = 64, 4096  # on which `ByPlayedArm` measures exploration, since that needs every arm


def take(log: Log, index: Any) -> Log:
    return jax.tree.map(lambda x: x[index], log)


@dataclasses.dataclass(frozen=True)
class ByPlayedArm:
    """Each weight to relative accuracy, however rare its action. This serves any policy and any log."""

    policy: Policy
    objective: Objective
    joined_after: float = math.inf

    def moments(self, params: Any, rows: Log) -> Array:
        return self.objective.moments(self.policy(params, rows.features), rows)

    def for_step(self, params: Any, rows: Log) -> tuple[Array, Callable[[], Array]]:
        """The moments, and a function for the exploration, which only a floor needs."""

        def exploration() -> Array:
            # Only the likeliest arm's gradient is needed, and that is the kernel which the moments use.
            few, rtol = take(rows, slice(_STEP_ROWS)), self.objective.rtol
            posterior = self.policy(params, few.features)
            likeliest = rough_slate(lax.stop_gradient(posterior), 1, few.mask, rtol)[..., 0].argmax(-1)
            function = log_propensity if rtol is None else log_weight_numerator
            return 1 - jnp.exp(function(posterior, likeliest, mask=few.mask, rtol=rtol)).mean()

        return self.moments(params, rows), exploration

    def for_look(self, params: Any, rows: Log, n_rows: int) -> tuple[Array, Array]:
        """The objective and the exploration."""
        few = take(rows, slice(_LOOK_ROWS))
        value = self.objective(self.policy(params, rows.features), rows, n_rows=n_rows)
        return value, self.objective._exploration(self.policy(params, few.features), few.mask)


class ByAllArms(ByPlayedArm):
    """Everything from one table of all arms' propensities, whose accuracy is absolute.

    An estimator adds weights up, so a tiny weight needs no relative accuracy. Rare actions then need no tiers of their
    own, which are most of the time to compile and to run.
    """

    def moments(self, params: Any, rows: Log) -> Array:
        return self.for_step(params, rows)[0]

    def for_step(self, params: Any, rows: Log) -> tuple[Array, Callable[[], Array]]:
        p = propensities(self.policy(params, rows.features), mask=rows.mask)
        played = jnp.where(jnp.arange(p.shape[-1]) == rows.action[:, None], p, 0).sum(-1)
        moments = self.objective._moments(jnp.log(jnp.maximum(played, _LEAST_PROPENSITY)), p, rows)
        return moments, lambda: 1 - p.max(-1).mean()

    def for_look(self, params: Any, rows: Log, n_rows: int) -> tuple[Array, Array]:
        moments, exploration = self.for_step(params, rows)
        return self.objective._from_moments(moments, n_rows), exploration()


def steps_before_joining(start: Any) -> float:
    """Joining a step into one program saves 1 or 2 ms a step, and compiles for some seconds. See `staged`."""
    if len(start.shape) == 1:  # one posterior for all rows, so that the stages would be the whole cost
        return 0
    return math.inf if start._from_densities else _STEPS_APART


def least_mean_weight(start: Posterior, objective: Objective, log: Log) -> float:
    """`ByAllArms` is accurate enough while the mean weight is at least this. Infinite if it cannot serve."""
    if type(objective) is not Objective or log.position is not None:
        return math.inf
    if not isinstance(start, Independent) or start.shape[-1] > _MOST_ARMS:
        return math.inf
    with np.errstate(over="ignore"):
        effect = np.exp(-log.log_propensity.astype(float))  # on a weight, of an error in a propensity
    if objective.divergence_penalty:
        effect *= 1 - objective.divergence_penalty * np.maximum(log.log_start, LOG_NEVER)
    return float(start._promise[0] * effect.mean() / _WEIGHT_ERROR)


def played_log_propensity(policy: Policy, params: Any, rows: Log, rtol: float | None) -> np.ndarray:
    """For judging a trained policy: by the kernel that training has compiled, where that is accurate enough."""
    posterior = staged(lambda *x: policy(*x))(params, rows.features)
    least_weight = least_mean_weight(posterior, Objective(), rows) * _JUDGING_MARGIN
    with in_numpy_up_to(NUMPY_SHARE), np.errstate(divide="ignore"):
        if least_weight < 1 and len(posterior.shape) > 1:
            p = np.asarray(propensities(posterior, mask=rows.mask), float)
            log_p = np.log(np.take_along_axis(p, rows.action[:, None], 1)[:, 0])
            if np.exp(log_p - rows.log_propensity).mean() >= least_weight:
                return log_p
        return np.asarray(
            log_weight_numerator(posterior, rows.action, position=rows.position, mask=rows.mask, rtol=rtol)
        )
