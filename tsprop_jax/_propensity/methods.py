"""Assembles kernels into tiers for each method. Cached, because a kernel's identity keys its compilation."""

import functools
from collections.abc import Callable
from functools import partial
from typing import Any

from tsprop_jax._kernels.block import Block
from tsprop_jax._kernels.correlated import genz
from tsprop_jax._kernels.correlated.boxes import Box
from tsprop_jax._kernels.independent import closed_form, grid, slates, tails
from tsprop_jax._runtime.rowwise import Kernel
from tsprop_jax._runtime.tiers import SMALLEST_BLOCK, Tier, fitting

_SHALLOW = 8  # positions that one tier covers when the deepest is not known until run time


def _grid_tier(function: Callable[..., Any], family: Any, n_arms: int, **options: Any) -> tuple[Tier, ...]:
    rows = max(fitting(3000, n_arms), 64)
    return tuple(Tier(partial(function, form, **options), rows) for form in family._grid_forms())


def _march_tier(function: Callable[..., Any], family: Any, n_arms: int, **options: Any) -> Tier:
    size = n_arms * options["depth"]
    return Tier(
        partial(function, family, **options), max(fitting(1024, size, 32), SMALLEST_BLOCK if size < 4096 else 1)
    )


@functools.cache
def slate(family: Any, n_arms: int, depth: int) -> Kernel:
    def tiers(on_grid: Callable[..., Any], marching: Callable[..., Any], **options: Any) -> tuple[Tier, ...]:
        first = _grid_tier(on_grid, family, n_arms, **options) if depth == 1 else ()
        return *first, _march_tier(marching, family, n_arms, depth=depth, **options)

    forward, backward = (
        tiers(grid.propensities_derivative, slates.slate_derivative, transpose=t) for t in (False, True)
    )
    return Kernel(tiers(grid.propensities, slates.slate), tangent=Kernel(forward, transpose=Kernel(backward)))


@functools.cache
def one_arm(family: Any, n_arms: int, depth: int, on_grid: bool, gradient: bool = False) -> Kernel:
    """`depth` is one more than the deepest position that may be asked for. The grid serves position 0 alone."""
    depths = (depth,) if depth <= 2 * _SHALLOW else (_SHALLOW, depth)
    first = _grid_tier(grid.log_propensity, family, n_arms, gradient=gradient) if on_grid else ()
    marching = (_march_tier(tails.log_propensity, family, n_arms, depth=d, gradient=gradient) for d in depths)
    return Kernel((*first, *marching), gradient=None if gradient else one_arm(family, n_arms, depth, on_grid, True))


@functools.cache
def box(make_box: Callable[[Block], Box], n: int, goal: genz.Goal, one_sided: bool, gradient: bool = False) -> Kernel:
    """`n` is the number of limits."""
    forms = (True, False) if one_sided and n > 2 else (False,)
    function = partial(genz.log_probability, make_box, goal=goal, gradient=gradient)
    tiers = tuple(Tier(partial(function, plain=plain), fitting(4096, n * n, 16)) for plain in forms)
    return Kernel(tiers, gradient=None if gradient else box(make_box, n, goal, one_sided, True))


@functools.cache
def beta_sums(family: Any, n_arms: int, relative: bool) -> Kernel:
    """The sums exist only at whole numbers, so their derivative is that of the integral."""
    tiers = tuple(
        Tier(partial(closed_form.log_propensity, size=size, relative=relative), 1) for size in closed_form.SIZES
    )
    return Kernel(tiers, gradient=one_arm(family, n_arms, 1, True, True))
