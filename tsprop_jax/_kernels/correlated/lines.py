"""Shared weights, along lines: the fast path for the polytopes of `polytope`.

A line through the space of z crosses each face once, so the chance of a rank along that line is exact: it is the
normal mass between two crossings. All lines are parallel, and point to where the played arm does best. Sobol points
place them across the other axes. The crossings of a whole chunk of lines are one matrix product, and all rows of a
block share the points.

A row is given up if the points run out, or if it needs relative accuracy and its polytope is too small: few lines meet
it, or rounding could matter.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tsprop_jax._kernels.backend import matmul, once, repeat, schedule
from tsprop_jax._kernels.block import Block
from tsprop_jax._kernels.correlated import polytope, runs
from tsprop_jax._kernels.correlated.polytope import Answer, Build, Faces, Ranks
from tsprop_jax._kernels.correlated.runs import Goal
from tsprop_jax._kernels.special import gaussian, sobol
from tsprop_jax._kernels.special.floats import epsilon

_RUNS = 16
_FEWEST_HITS = 60  # effective lines, below which their spread says little
_PATIENCE = 64  # chunks: a rare action that would need more is better served by `corners`
_COMMON = 1e-3  # a chance above which the lines go on whatever their spread, since `corners` would be no quicker
_RAREST_LATER = 1e-4  # a later position is reached in many ways, and below this the lines can miss one that matters
# What rounding can do to one interval's mass. Each face is misplaced by a few roundings, and the normal CDF is good to
# about one. In a tail both are relative errors, under 1,000 roundings of the chance of beating the strongest rival.
_ROUNDINGS, _TAIL_ROUNDINGS = 10, 1000
_RAREST = 1e-6  # below this, float32's polynomial for the normal tail has no relative accuracy
GRADIENT_CHUNKS = 8  # the fewest for a gradient, unless `rtol` allows a rough one
_SOFTNESS = 0.6  # of the faces, in the search for the line
FUSED_AXES = 8
_END = 40.0  # of a line, on either side
_GROUP = 13  # rivals in one pass over the lines
_PADDING = 16  # lines: rows of crossings exactly 4 kB apart would push each other out of the processor's cache


def _aim(faces: Faces) -> tuple[Array, Array]:
    """Roughly the mean of z given that the arm wins, and how much each face bends the density there."""

    def pushes(mean: Array) -> tuple[Array, Array]:
        slack = once(jnp.maximum((faces.lead + matmul(faces.slope, mean)) / _SOFTNESS, -_END))
        hazard = once(gaussian.reverse_hazard(slack))
        return hazard / _SOFTNESS, jnp.clip(hazard * (hazard + slack), 0, 1) / _SOFTNESS**2

    def descend(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        force, bend = pushes(state[0])
        step = matmul(force, faces.slope) - state[0]
        length = (step**2).sum()
        return state[0] + step * (length / (length + (bend * matmul(faces.slope, step) ** 2).sum() + 1e-30)), bend

    return repeat(5, descend, (jnp.zeros_like(faces.slope[0]), jnp.zeros_like(faces.lead)))


def crossings(lead: Array, along: Array) -> tuple[Array, Array]:
    """The matrix [rival, axis] that takes (1, a line's other coordinates) to where it crosses each face.

    `along` is the slopes as [axis, rival], with the line first. Also says which rivals fall behind at their crossing.
    """
    rate = jnp.where(jnp.abs(along[0]) < epsilon(lead), epsilon(lead), along[0])
    return (jnp.concatenate([lead[None], along[1:]]) / -rate).T, rate > 0


def _larger(a: Array, b: Array) -> Array:
    return jnp.where(a > b, a, b)


def _largest(x: Array, sign: int, among: Array, depth: int) -> Array:
    """The `depth` largest of `sign` times x, as [depth, line]."""
    penalty = once(jnp.where(among, 0, -jnp.inf).astype(x.dtype)[:, None])
    if depth > 4 or len(x) > 20 * _GROUP or schedule() != "cpu":
        values = jnp.concatenate([sign * x + penalty, jnp.full((depth, x.shape[1]), -_END, x.dtype)])
        return values.max(0)[None] if depth == 1 else lax.top_k(values.T, depth)[0].T

    def insert(top: list[Array], value: Array) -> list[Array]:
        for i, kept in enumerate(top):
            top[i], value = _larger(kept, value), jnp.where(kept > value, value, kept)
        return top

    def add_group(top: list[Array], start: int) -> list[Array]:
        values = [sign * x[i] + penalty[i] for i in range(start, min(start + _GROUP, len(x)))]
        if depth == 1:  # in four chains, which a processor runs side by side
            values = [functools.reduce(_larger, values[i::4]) for i in range(min(len(values), 4))]
        return once(functools.reduce(insert, values, list(top)))

    return jnp.stack(functools.reduce(add_group, range(0, len(x), _GROUP), [jnp.full_like(x[0], -_END)] * depth))


def intervals(at: Array, rising: Array, ranks: Ranks | None, depth: int) -> tuple[Array, Array]:
    """Where along each line the rank is as asked, from the crossings `at`: two ends, as [interval, line].

    In interval i, i of the `rising` rivals are still ahead, and the rest of those ahead are others.
    """
    starts, ends = _largest(at, 1, rising, depth), -_largest(at, -1, ~rising, depth)
    if depth == 1 or ranks is None:
        return starts, ends
    i, edge = jnp.arange(depth), jnp.full_like(starts[:1], _END)
    ends = jnp.concatenate([-edge, ends])  # entry j is where the j-th of the others goes ahead
    first, last = (ends[jnp.clip(x - i, 0, depth)] for x in (ranks.fewest, ranks.most + 1))
    return jnp.maximum(starts, first), jnp.minimum(jnp.concatenate([edge, starts[:-1]]), last)


def _mass(start: Array, end: Array) -> Array:
    """An interval as short as its ends' rounding is empty."""
    first, last = (gaussian.bulk(x)[1] for x in (start, end))
    mass = jnp.where(start > 0, first - last, jnp.where(end < 0, last - first, 1 - first - last))
    return jnp.where(end - start > 16 * epsilon(start) * (1 + jnp.abs(start)), mass, 0)


def pulled(at: Array, ends: tuple[Array, Array], pulls: tuple[Array, Array], points: Array) -> Array:
    """The gradient in `crossings`' matrix of a sum whose slopes in the intervals' two `ends` are `pulls`."""
    pairs = [(end, pull) for x, y in zip(ends, pulls, strict=True) for end, pull in zip(x, y, strict=True)]
    shares = once([pull / jnp.maximum((at == end).sum(0, dtype=at.dtype), 1) for end, pull in pairs])  # twin rivals
    by_face: Any = sum(jnp.where(at == end, x, 0) for (end, _), x in zip(pairs, shares, strict=True))
    return matmul(once(by_face), points.T)


def in_faces(faces: Faces, axes: Array, gradient: Array) -> Faces:
    """From a gradient in `crossings`' matrix."""
    return jax.vjp(lambda x: crossings(x.lead, matmul(axes, x.slope.T))[0], faces)[1](gradient)[0]


class _Sums(NamedTuple):
    runs: Array
    squares: Array
    gradient: Any


def _with_chunk(row: tuple[Array, Array, Ranks], sums: _Sums, points: Array, n_chunks: Array, depth: int) -> _Sums:
    matrix, rising, ranks = row
    if schedule() == "accelerator" and len(points) <= FUSED_AXES:  # then the crossings are never stored
        at: Any = sum(matrix[:, i, None] * points[i] for i in range(len(points)))
    else:
        at = once(matmul(matrix, points))
    start, end = once(intervals(at := at[:, : sobol.CHUNK], rising, ranks, depth))
    masses = once(_mass(start, end))
    mass, gradient = masses.sum(0), sums.gradient
    if gradient is not None:
        first, last = (jnp.where(masses > 0, jnp.exp(gaussian.log_pdf(x)), 0) for x in (start, end))
        gradient = gradient + pulled(at, (start, end), (-first, last), points[:, : sobol.CHUNK])
    totals = runs.merged(sums.runs, n_chunks) + runs.by_run(mass, n_chunks, _RUNS)
    return _Sums(totals, sums.squares + matmul(mass, mass), gradient)


def _coverage(n_axes: int) -> float:
    """The standard errors that must fit in the goal. In few dimensions the sequence far outdoes its runs."""
    return max(2.4 - 4 / n_axes, 1.4)


def _judged(
    sums: _Sums, n_chunks: Array, bound: Array, exact: Array, n_axes: int, depth: int, goal: Goal
) -> tuple[Array, Array, Array, Array]:
    """Each row's chance, its error, whether that meets the goal, and whether more points are likely to."""
    n_lines, total = (sobol.CHUNK * n_chunks).astype(bound.dtype), sums.runs.sum(1)
    p, seen = total / n_lines, (total**2 >= _FEWEST_HITS * sums.squares) & (sums.squares > 0)
    unseen = (
        jnp.where(seen, 1.5 * sums.squares / total, 3) / n_lines
    )  # what a feature that no line has met could be worth
    error = jnp.where(exact, 0, jnp.hypot(_coverage(n_axes) * runs.relative_error(sums.runs) * p, unseen))
    rounding = depth * epsilon(p) * jnp.minimum(_ROUNDINGS, _TAIL_ROUNDINGS * bound)
    error = jnp.minimum(error, jnp.maximum(bound, p))
    if not goal.relative:
        allowed = jnp.maximum(goal.tolerance, goal.rtol * p)
        return p, error + rounding, error + rounding <= allowed, rounding < allowed
    allowed, expected = goal.allowed(p) * p, error * jnp.sqrt(n_chunks.astype(p.dtype) / _PATIENCE)
    hopeful = (p > _COMMON) | (seen & (expected <= max(goal.rtol, runs.RELATIVE_PROMISE) * p))
    met = (seen | exact) & (p > _RAREST) & (error + rounding <= allowed)
    return p, error + rounding, met, hopeful & (rounding < allowed)


def _solve(faces: Faces, ranks: Ranks, goal: Goal, depth: int, gradient: bool, one_chunk: bool) -> Answer:
    def prepare(faces: Faces, ranks: Ranks) -> tuple[Array, Array, Array, Array, Array]:
        mean, bend = _aim(faces)
        n_faces = polytope.n_rivals(faces)
        mean = jnp.where((mean != 0).any(), mean, faces.slope[faces.lead.argmin()])
        line = polytope.crossing_all(mean, faces.slope, bend) if gradient else polytope.pointing(mean)
        axes, along = polytope.basis(faces.slope, bend, line)
        exact = ~(jnp.abs(along[1:]) > 0).any() | (ranks.fewest == 0) & (ranks.most >= n_faces)
        return axes, *crossings(faces.lead, along), polytope.bound(faces.lead, ranks.most, depth), exact

    axes, matrix, rising, bound, exact = jax.vmap(prepare)(faces, ranks)
    rows, n_rows, n_axes = (matrix, rising, ranks), len(bound), axes.shape[1]
    last_chance = polytope.has_many_sets(faces, ranks, depth)  # no later tier can be sure of these rows
    fewest_chunks = GRADIENT_CHUNKS if gradient and not goal.rtol else 1

    def add_chunk(state: tuple[Array, _Sums, Array, Any]) -> tuple[Array, _Sums, Array, Any]:
        n_chunks, sums, going, verdict = state
        points = jnp.ones((1, sobol.CHUNK), bound.dtype)
        if n_axes > 1:
            cube = sobol.chunk(n_chunks, jnp.uint32(0), n_axes - 1, goal.most_chunks, bound.dtype)
            points = jnp.concatenate([points, once(gaussian.quantile(once(cube)))])
        one_row = functools.partial(
            _with_chunk, points=once(jnp.pad(points, ((0, 0), (0, _PADDING)))), n_chunks=n_chunks, depth=depth
        )
        sums = _on_rows(one_row, going, rows, sums)

        def judge() -> tuple[Array, Any]:
            p, error, met, hopeful = _judged(sums, n_chunks + 1, bound, exact, n_axes, depth, goal)
            hopeful |= last_chance
            new = jax.tree.map(functools.partial(jnp.where, going), (p, error, met), verdict)
            return going & (~met & hopeful & ~exact | (n_chunks + 1 < fewest_chunks) & ~exact), new

        going, verdict = (
            judge() if one_chunk else lax.cond(runs.is_whole(n_chunks + 1), judge, lambda: (going, verdict))
        )
        return n_chunks + 1, sums, going, verdict

    zeros = jnp.zeros_like(bound)
    sums = _Sums(jnp.zeros((n_rows, _RUNS), bound.dtype), zeros, jnp.zeros_like(matrix) if gradient else None)
    start = jnp.int32(0), sums, ranks.served & (ranks.share > 0), (zeros, zeros, zeros > 0)
    if one_chunk:
        _, sums, _, (p, error, met) = add_chunk(start)
    else:
        _, sums, _, (p, error, met) = lax.while_loop(lambda x: x[2].any() & (x[0] < goal.most_chunks), add_chunk, start)
    total, later = sums.runs.sum(1), ranks.most > 0
    if goal.relative:
        met &= ~later | exact | (p > _RAREST_LATER)
        if not one_chunk:
            met |= last_chance & (error <= goal.tolerance) & (exact | (total**2 > _FEWEST_HITS * sums.squares))
    slopes = None
    if gradient:
        slopes = jax.vmap(in_faces)(faces, axes, sums.gradient / jnp.where(total > 0, total, 1)[:, None, None])
    return Answer(jnp.log(p), error, slopes, met)


def _on_rows(function: Any, wanted: Array, rows: Any, sums: _Sums) -> _Sums:
    """On a CPU only the `wanted` rows are computed; an accelerator needs them all side by side to be full."""
    if schedule() != "cpu":
        new = jax.vmap(function)(rows, sums)
        return jax.tree.map(lambda x, y: jnp.where(wanted, x.T, y.T).T, new, sums)
    chosen = jnp.argsort(~wanted)

    def update(i: Array, sums: _Sums) -> _Sums:
        row = chosen[i]
        new = function(*jax.tree.map(lambda x: x[row], (rows, sums)))
        return jax.tree.map(lambda all_, one: lax.dynamic_update_index_in_dim(all_, one, row, 0), sums, new)

    return lax.fori_loop(jnp.int32(0), wanted.sum(dtype=jnp.int32), update, sums)


def log_propensity(build: Build, block: Block, *, gradient: bool, **options: Any) -> tuple[Any, Array]:
    """Besides the `goal`, the options are:

    - `depth`, which is more than any position asked for;
    - `one_chunk`, for a first pass of fixed length, in which an accelerator's host need not wait.
    """
    solve = functools.partial(_solve, gradient=gradient, **options)
    return polytope.answered(build, solve, block, gradient, block.parameters[0].dtype)
