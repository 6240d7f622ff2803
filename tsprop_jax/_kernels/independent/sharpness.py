"""Checks, from an integrand's values at a grid's nodes, that the grid was fine enough for it.

On a normal curve whose log has the second difference -b from node to node, the midpoint rule errs by at most
2 exp(-2π² / b) of the mass (Poisson's summation formula). Near each node, a smooth integrand is like the normal curve
that bends as much as it does. So mass is charged at that rate, and the charges add up to an estimate of the error.
Logs add, so the bend counts every arm, however many there are and whichever is the narrowest.

A crowd makes a lopsided curve, whose bend grows quickly to the left, and there the bend at a node understates the error
20 times. So a growing bend is followed one node further. On 23,000 ordinary and crowded rows, every row whose true
error was above 0.6 of its promise then had an estimate above 0.26 of it.

Unlike a comparison of two sums, the estimate has no sign, and so cannot come out near 0 by luck.
"""

import math
from typing import NamedTuple

from jax import Array

from tsprop_jax._kernels.backend import once, xp

# The share of the promised error that an estimate may reach. The rest is for rounding, and for what it overlooks:
# most where it sees only a CDF, whose log bends less than its density's. `tests/search.py` tests both.
SHARE_OF_PROMISE, SHARE_BY_CDF = 0.2, 0.05
NEIGHBOURS = 3  # the other nodes that one node's charge depends on
_LEAST_BEND = 0.25  # is charged 1e-34, which is nothing and yet does not underflow


class Watched(NamedTuple):
    """What to check. Both are [..., node, row], and broadcast."""

    curve: Array  # whose log bends as the integrand's does; 0 where it is not known
    mass: Array | None = None  # what is charged at each node; by default the curve is a CDF, and this is its rise


def charges_by_bend(mass: Array, bend: Array) -> Array:
    """At each node but the last. A bend of 0 is one that is not known."""
    here, right = bend[..., :-1, :], bend[..., 1:, :]
    bend = xp.where((right != 0) & (right < here), 2 * here - right, here)
    return 2 * mass[..., :-1, :] * xp.exp(-2 * math.pi**2 / xp.maximum(bend, _LEAST_BEND))


def charges(watched: Watched) -> Array:
    """At all nodes but `NEIGHBOURS`: the first, and the last two."""
    before, here, after = watched.curve[..., :-2, :], watched.curve[..., 1:-1, :], watched.curve[..., 2:, :]
    ratio = (before / here) * (after / here)
    bend = once(-xp.log(xp.where((ratio > 0) & (ratio < math.inf), ratio, 1)))
    return charges_by_bend(xp.abs(after - before) / 2 if watched.mass is None else watched.mass[..., 1:-1, :], bend)
