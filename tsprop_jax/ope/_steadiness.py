"""Whether the gaps between arms changed during a log, as when the best arm at weekends is not that on weekdays.

In each batch, an arm's mean less the most played arm's is a fair estimate of their gap, whatever the sampler did
before. Cochran's Q then tests whether those estimates differ by more than chance.
"""

import numpy as np

from tsprop_jax.ope._formulas import ratio
from tsprop_jax.ope._strata import ARMS, Stratum

_PERIODS = (2, 4, 16, 1000)  # the log is cut into each of these numbers: few show a slow change, and many a quick one
_FEWEST_PLAYS = 5  # for a batch's mean to be used


def chances_if_steady(stratum: Stratum, clustering: float) -> np.ndarray:
    """For each arm, the p-value of its gap's being the same throughout. `clustering` multiplies the variances."""
    from scipy import special

    block, starts = stratum.blocks[ARMS], np.flatnonzero(np.diff(stratum.merged, prepend=-1))
    w, ww = np.add.reduceat(block.w, starts, 1), np.add.reduceat(block.ww[0], starts)
    n, mean, square = ratio(w[0] ** 2, ww), ratio(w[1], w[0]), ratio(w[2], w[0])
    # A few plays' own variance is often too small, as with no click, so their batch's and their arm's are floors.
    own = square - mean**2
    of_batch, of_arm = (ratio((n * own).sum(i, keepdims=True), n.sum(i, keepdims=True)) for i in (1, 0))
    variance = clustering * ratio(np.maximum(own, np.maximum(of_batch, of_arm)), n - 1)
    anchor, enough = np.lexsort((block.w[1].sum(0), stratum.plays.sum(0)))[-1:], n > _FEWEST_PLAYS - 0.5
    weight = ratio(1.0 * (enough & enough[:, anchor]), variance + variance[:, anchor])
    gap, found = mean - mean[:, anchor], np.ones(n.shape[1])
    gap -= ratio((weight * gap).sum(0), weight.sum(0))
    for n_periods in _PERIODS:
        cuts = np.flatnonzero(np.diff((stratum.time[starts] * n_periods).astype(int), prepend=-1))
        total, size = np.add.reduceat(weight * gap, cuts), np.add.reduceat(weight, cuts)
        q, df = ratio(total**2, size).sum(0), (size > 0).sum(0) - 1
        found = np.minimum(found, special.chdtrc(np.maximum(df, 1), q))
    return found * len(_PERIODS)
