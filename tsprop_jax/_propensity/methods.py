"""Assembles kernels into tiers for independent arms. Cached, because a kernel's identity keys its compilation."""

import functools
from collections.abc import Callable
from functools import partial
from typing import Any

from tsprop_jax._kernels.independent import closed_form, contenders, grid, rare, slates, tails
from tsprop_jax._kernels.independent.arms import are_smooth
from tsprop_jax._runtime.rowwise import Kernel
from tsprop_jax._runtime.tiers import SMALLEST_BLOCK, Tier, fitting

_SHALLOW = 8  # positions that one march covers when the deepest is not known until run time
_DEEPEST_ON_GRID = 16
_WIDTHS = 64, 192  # the numbers of slots that a large row's contenders are gathered into
# NumPy gets through this many arms, over all rows, in about the time that compiling the tier would take.
_NUMPY_ON_GRID, _NUMPY_MARCHING = 2_000_000, 40_000


def _node_counts(family: Any, double: bool, depth: int) -> tuple[int, ...]:
    """The most nodes in each grid tier. A small grid is tried first, wherever every row takes that many."""
    if not family._from_densities:
        return tuple(n * (1 + double) for n in ((96, 320) if depth > 1 else (48, 160)))
    small, large = (64, 160) if depth == 1 and family._log_concave else (88, 256)
    return (2 * small, 2 * large) if double else (small, large)


def _grid_tiers(
    function: Callable[..., Any], family: Any, n_arms: int, double: bool, widths: tuple[int, ...], **options: Any
) -> list[Tier]:
    tiers, counts = [], _node_counts(family, double, options.get("depth", 1))
    widths = (*(width for width in widths if 2 * width <= n_arms), n_arms)
    for width, most_nodes in [*((widths[0], n) for n in counts[:-1]), *((width, counts[-1]) for width in widths)]:
        kernel = function if width == n_arms else partial(contenders.among_contenders, function, width)
        rows = (
            max(fitting(130_000, width * most_nodes), 32)
            if family._from_densities
            else max(fitting(3000 // (1 + (function is grid.slate and options["depth"] > 1)), width), 32)
        )
        in_numpy = _NUMPY_ON_GRID * counts[0] // most_nodes // (1 + double)
        on_cpu = family._from_densities or most_nodes == counts[-1]
        size = max(width * most_nodes * (options["depth"] if function is grid.slate else 1) * (1 + double), 8 * n_arms)
        tiers.append(Tier(partial(kernel, family, most_nodes=most_nodes, **options), rows, in_numpy, on_cpu, size))
    return tiers


def _march_tier(function: Callable[..., Any], family: Any, n_arms: int, **options: Any) -> Tier:
    size = n_arms * options["depth"]
    rows = max(fitting(1024, size, 32), SMALLEST_BLOCK if size < 4096 else 1)
    return Tier(partial(function, family, **options), rows, _NUMPY_MARCHING // options["depth"])


@functools.cache
def slate(family: Any, n_arms: int, double: bool, depth: int) -> Kernel:
    def derivative(transpose: bool) -> tuple[Tier, ...]:
        first = _grid_tiers(grid.first_position_derivative, family, n_arms, double, (), transpose=transpose)
        marching = _march_tier(slates.slate_derivative, family, n_arms, depth=depth, transpose=transpose)
        return *((first[-1:] if family._from_densities else first) if depth == 1 else ()), marching

    first = _grid_tiers(grid.slate, family, n_arms, double, _WIDTHS, depth=depth) if depth <= _DEEPEST_ON_GRID else []
    smooth = partial(are_smooth, family)
    tangent = Kernel(derivative(False), transpose=Kernel(derivative(True), smooth=smooth), smooth=smooth)
    return Kernel((*first, _march_tier(slates.slate, family, n_arms, depth=depth)), tangent=tangent)


@functools.cache
def one_arm(family: Any, n_arms: int, double: bool, depth: int, grid_depth: int, gradient: bool = False) -> Kernel:
    """`depth` is one more than the deepest position that may be asked for. The grid serves those below `grid_depth`."""
    grid_depth = min(grid_depth, _DEEPEST_ON_GRID)
    tiers = _grid_tiers(grid.log_propensity, family, n_arms, double, _WIDTHS, depth=grid_depth, gradient=gradient)
    if family._log_concave:  # rare actions are commoner than rows that need a larger grid
        function = partial(rare.log_propensity, family, gradient=gradient, n_nodes=72 if double else 32)
        tiers.insert(
            min(len(tiers), 1 + (n_arms >= 2 * _WIDTHS[0]) + (not tiers[0].on_cpu)) if depth == 1 else len(tiers),
            Tier(function, max(fitting(2048, n_arms), 32), _NUMPY_ON_GRID // 2, size=256 * n_arms),
        )
    for deepest in (depth,) if depth <= 2 * _SHALLOW else (_SHALLOW, depth):
        tiers.append(_march_tier(tails.log_propensity, family, n_arms, depth=deepest, gradient=gradient))
    if gradient:
        return Kernel(tuple(tiers), smooth=partial(are_smooth, family))
    return Kernel(tuple(tiers), gradient=one_arm(family, n_arms, double, depth, grid_depth, True))


@functools.cache
def beta_sums(family: Any, n_arms: int, double: bool, relative: bool) -> Kernel:
    """The sums exist only at whole numbers, so their derivative is that of the integral."""
    tiers = tuple(
        Tier(partial(closed_form.log_propensity, size=size, relative=relative), 1) for size in closed_form.SIZES
    )
    return Kernel(tiers, gradient=one_arm(family, n_arms, double, 1, 1, True))
