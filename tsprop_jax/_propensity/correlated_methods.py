"""Assembles kernels into tiers for correlated arms. Cached, because a kernel's identity keys its compilation."""

import functools
from collections.abc import Callable
from functools import partial
from typing import Any

from tsprop_jax._kernels.block import Block
from tsprop_jax._kernels.correlated import boxes, corners, genz, lines, polytope
from tsprop_jax._kernels.correlated.boxes import Box
from tsprop_jax._kernels.correlated.polytope import Build
from tsprop_jax._kernels.correlated.runs import Goal
from tsprop_jax._kernels.special import sobol
from tsprop_jax._runtime.rowwise import Kernel
from tsprop_jax._runtime.tiers import Tier, fitting

_ROUGH = 0.01  # an `rtol` that lines always reach, unless the action is rare


def _genz_tiers(make_box: Callable[[Block], Box], n: int, one_sided: bool, **options: Any) -> list[Tier]:
    """`n` is the number of limits."""
    forms = (True, False) if one_sided and n > 2 else (False,)
    function = partial(genz.log_probability, make_box, **options)
    return [Tier(partial(function, plain=plain), fitting(4096, n * n, 16)) for plain in forms]


@functools.cache
def cdf(n: int, goal: Goal, one_sided: bool, gradient: bool = False) -> Kernel:
    tiers = _genz_tiers(boxes.cdf_box, n, one_sided, goal=goal, gradient=gradient, singular_too=True)
    return Kernel(tuple(tiers), gradient=None if gradient else cdf(n, goal, one_sided, True))


def _polytope_tiers(build: Build, n_arms: int, size: int, goal: Goal, **options: Any) -> list[Tier]:
    """`size` is how many numbers a row holds."""
    thorough = not corners.lists_every_set(n_arms, options["depth"])
    fast, rows = (
        partial(lines.log_propensity, build, goal=goal, thorough=thorough, **options),
        fitting(250_000, size, 64),
    )
    fused = size <= lines.FUSED_AXES * n_arms and options["depth"] == 1 and not options["gradient"]
    size = 4 * size + sobol.CHUNK * (4 if fused else 2 * n_arms)
    tiers = [Tier(partial(fast, one_chunk=False), rows, size=size)]
    if goal.rtol >= _ROUGH:  # most rows need only one chunk
        tiers.insert(0, Tier(partial(fast, one_chunk=True), rows, on_cpu=False, size=size))
    if goal.relative or goal.rtol < _ROUGH:
        tiers.append(Tier(partial(corners.log_propensity, build, goal=goal, **options), 1))
    return tiers


@functools.cache
def low_rank(n_arms: int, n_weights: int, goal: Goal, depth: int, gradient: bool = False) -> Kernel:
    tiers = _polytope_tiers(polytope.from_factor, n_arms, n_arms * n_weights, goal, depth=depth, gradient=gradient)
    return Kernel(tuple(tiers), gradient=None if gradient else low_rank(n_arms, n_weights, goal, depth, True))


@functools.cache
def correlated(n_arms: int, rank: int | None, goal: Goal, depth: int, gradient: bool = False) -> Kernel:
    """Full-rank rows' first positions go to Genz's method. `rank` is the first row's, if known; it picks the tiers."""
    options: dict[str, Any] = {"goal": goal, "depth": depth, "gradient": gradient}
    full = _genz_tiers(boxes.winning_box, max(n_arms - 1, 1), True, goal=goal, gradient=gradient, singular_too=False)
    if depth == 1 and n_arms <= 3:  # exact, singular or not
        tiers = full
    else:
        width = 16 if rank is None else max(1 << (rank - 1).bit_length(), 4)
        build = partial(polytope.from_low_rank_covariance, width)
        low = _polytope_tiers(build, n_arms, n_arms**2, **options)[: (width < n_arms - 1) * (1 + (goal.rtol >= _ROUGH))]
        first = low + full * (depth == 1 and not (low and rank))
        tiers = first + _polytope_tiers(polytope.from_covariance, n_arms, n_arms**2, **options)
    return Kernel(tuple(tiers), gradient=None if gradient else correlated(n_arms, rank, goal, depth, True))
