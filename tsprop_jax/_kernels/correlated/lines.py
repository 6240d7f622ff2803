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
import numpy as np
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
_UNSEEN, _UNSEEN_AT_WORST = 1.5, 3  # typical lines, or whole ones, that a feature which none has met could be worth
_PATIENCE = 65_536  # lines: a rare action that would need more is better served by `corners`
_COMMON = 1e-3  # a chance above which the lines go on whatever their spread, since `corners` would be no quicker
_RAREST = 1e-6  # below this, float32's polynomial for the normal tail has no relative accuracy
_RAREST_LATER = 1e-4  # a later position is reached in many ways, and below this the lines can miss one that matters
# What rounding can do to one interval's mass. Each face is misplaced by a few roundings, and the normal CDF is good to
# about one. In a tail both are relative errors, under 1,000 roundings of the chance of beating the strongest rival.
_ROUNDINGS, _TAIL_ROUNDINGS = 10, 1000
GRADIENT_CHUNKS = 8  # the fewest for a gradient, unless `rtol` allows a rough one
_END = 40.0  # of a line, on either side
_DIGITS = np.random.RandomState(0).randint(1 << 32, size=256, dtype=np.uint32)  # a stream that NumPy never changes

# These affect only the speed, and were chosen by timing `benchmarks/shared.py`.
_SOFTNESS = 0.6  # of the faces, in the search for the line
_AIMING_STEPS, _FEW_AIMING_STEPS = 5, 3  # of that search. With few rivals, more steps find no better line
# For a rough goal on a CPU, a stock of lines is made at once and cut into chunks, and each row starts at one of its
# own. The stock's error is all that rows share. A small row needs few lines, and a large one is slow to fetch.
_SMALL_ROW, _MEDIUM_ROW = 128, 2048  # numbers
_STOCK, _MEDIUM_STOCK = 4096, 16_384  # small rows need no more, and a block holds too few large ones to pay for more
_SMALL_CHUNK, _MEDIUM_CHUNK = 256, 512
_ROWS_TOGETHER = 8  # small rows that share a turn of the loop, whose fixed cost would be most of a short chunk's
_GROUP, _MOST_GROUPS = 13, 20  # rivals in one pass over the lines, and passes that are worth compiling
_PADDING = 16  # lines: rows of crossings exactly 4 kB apart would push each other out of the processor's cache


class Task(NamedTuple):
    row_size: int  # the numbers in one row's factor or covariance
    goal: Goal
    depth: int  # more than any position asked for
    gradient: bool
    first_pass: bool = False  # of fixed length, in which an accelerator's host need not wait

    @property
    def stocked(self) -> bool:
        return self.goal.rough and not self.gradient and not self.first_pass and schedule() == "cpu"

    @property
    def chunk(self) -> int:
        """An accelerator's first pass has small chunks so that a million rows fit in one block."""
        if self.stocked and self.row_size <= _SMALL_ROW or self.first_pass and self.fused:
            return _SMALL_CHUNK
        return _MEDIUM_CHUNK if self.stocked and self.row_size <= _MEDIUM_ROW else sobol.CHUNK

    @property
    def n_in_stock(self) -> int:
        stock = _MEDIUM_STOCK if _SMALL_ROW < self.row_size <= _MEDIUM_ROW else _STOCK
        return (stock if self.stocked else sobol.CHUNK) // self.chunk

    @property
    def fused(self) -> bool:
        """Whether the crossings may be computed where they are used, and never stored."""
        return self.row_size <= _SMALL_ROW and self.depth == 1 and not self.gradient


def _aim(faces: Faces, n_steps: int) -> tuple[Array, Array]:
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

    return repeat(n_steps, descend, (jnp.zeros_like(faces.slope[0]), jnp.zeros_like(faces.lead)))


def crossings(lead: Array, along: Array) -> tuple[Array, Array]:
    """The matrix [rival, axis] that takes (1, a line's other coordinates) to where it crosses each face.

    `along` is the slopes as [axis, rival], with the line first. Also says which rivals fall behind at their crossing.
    """
    rate = jnp.where(jnp.abs(along[0]) < epsilon(lead), epsilon(lead), along[0])
    return (jnp.concatenate([lead[None], along[1:]]) / -rate).T, rate > 0


def _larger(a: Array, b: Array) -> Array:
    return jnp.where(a > b, a, b)


def _largest(x: Any, sign: int, among: Array, depth: int) -> Array:
    """The `depth` largest of `sign` times x, as [depth, line]. x is [rival, line], or a list of its rows."""
    penalty = once(jnp.where(among, 0, -jnp.inf).astype(x[0].dtype)[:, None])
    if not isinstance(x, list) and (depth > 4 or len(x) > _MOST_GROUPS * _GROUP or schedule() != "cpu"):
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


def intervals(at: Any, rising: Array, ranks: Ranks | None, depth: int) -> tuple[Array, Array]:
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


class _Rows(NamedTuple):
    matrix: Array  # of `crossings`
    rising: Array
    ranks: Ranks
    start: Array  # which chunk of the stock is the row's first
    bound: Array  # on the chance
    exact: Array  # whether all lines give the same answer


def _prepared(faces: Faces, ranks: Ranks, task: Task) -> tuple[Array, _Rows]:
    """One row's axes, and what its lines need."""
    mean, bend = _aim(faces, _FEW_AIMING_STEPS if task.goal.rough and task.fused else _AIMING_STEPS)
    mean = jnp.where((mean != 0).any(), mean, faces.slope[faces.lead.argmin()])
    line = polytope.crossing_all(mean, faces.slope, bend) if task.gradient else polytope.pointing(mean)
    axes, along = (polytope.quick_basis if task.goal.rough else polytope.basis)(faces.slope, bend, line)
    # Rows that met the same points in the same way would err alike, and a mean over a log would keep that error. So
    # digits of the row itself mirror its axes and pick its first chunk. They do not depend on the other rows.
    digits = jnp.asarray(_DIGITS)[jnp.floor(256 * faces.lead.min()).astype(jnp.int32) % len(_DIGITS)]
    if task.goal.rough:
        bits = (digits >> jnp.arange(len(axes), dtype=jnp.uint32) % 24) & 1
        sign = jnp.where(bits.at[0].set(0), -1, 1).astype(axes.dtype)[:, None]
        axes, along = axes * sign, along * sign
    exact = ~along[1:].any() | (ranks.fewest == 0) & (ranks.most >= polytope.n_rivals(faces))
    bound = polytope.bound(faces.lead, ranks.most, task.depth)
    return axes, _Rows(*crossings(faces.lead, along), ranks, (digits >> 24).astype(jnp.int32), bound, exact)


def _points(n_chunks: Array, n_axes: int, task: Task, dtype: Any) -> Array:
    """The next stock of lines, as [chunk, axis, line]. Axis 0 holds 1."""
    n_made = task.n_in_stock
    points = jnp.ones((n_made, 1, task.chunk), dtype)
    if n_axes > 1:
        numbers = n_chunks * task.chunk // sobol.CHUNK + jnp.arange(n_made * task.chunk // sobol.CHUNK, dtype=jnp.int32)
        cube = jax.vmap(lambda i: sobol.chunk(i, jnp.uint32(0), n_axes - 1, task.goal.most_chunks, dtype))(numbers)
        normal = once(gaussian.quantile(once(cube))).reshape(len(numbers), n_axes - 1, -1, task.chunk)
        points = jnp.concatenate([points, normal.swapaxes(1, 2).reshape(n_made, n_axes - 1, task.chunk)], 1)
    return once(jnp.pad(points, ((0, 0), (0, 0), (0, _PADDING))))


def _fused_end(row: _Rows, points: Array, sign: int) -> Array:
    """One end of `intervals`, for an accelerator. Each end has its own matrix, or XLA would store the crossings."""
    idle = jnp.where(jnp.arange(len(points)) == 0, -_END, 0).astype(points.dtype)
    matrix = jnp.where((row.rising == (sign > 0))[:, None], sign * row.matrix, idle)
    at: Any = sum(matrix[:, i, None] * points[i] for i in range(len(points)))
    return sign * at.max(0, initial=-_END)[None]


def _along(row: _Rows, points: Array, task: Task) -> _Sums:
    """The sums over one chunk of lines, cut into `_RUNS` parts."""
    at: Any = None
    if task.fused and schedule() != "cpu":
        start, end = (_fused_end(row, points[:, : task.chunk], sign) for sign in (1, -1))
    else:
        if task.fused and task.stocked:
            at = [sum(x[i] * points[i, : task.chunk] for i in range(len(x))) for x in row.matrix]
        else:
            at = once(matmul(row.matrix, points))[:, : task.chunk]
        start, end = once(intervals(at, row.rising, row.ranks, task.depth))
    masses = once(_mass(start, end))
    mass, gradient = masses.sum(0), None
    if task.gradient:
        first, last = (jnp.where(masses > 0, jnp.exp(gaussian.log_pdf(x)), 0) for x in (start, end))
        gradient = pulled(at, (start, end), (-first, last), points[:, : task.chunk])
    by_run = mass.reshape(_RUNS, -1)
    if schedule() == "cpu":
        parts, squares = runs.totals(by_run), matmul(mass, mass)
    else:  # in one reduction, so that the masses are not stored
        zero = jnp.zeros((), mass.dtype)
        parts, squares = lax.reduce((by_run, by_run**2), (zero, zero), lambda x, y: (x[0] + y[0], x[1] + y[1]), (1,))
    return _Sums(parts, squares.sum(), gradient)


def _with_chunk(row: _Rows, sums: _Sums, chunks: Array, n_chunks: Array, task: Task) -> _Sums:
    # XOR keeps the chunks so far an aligned stretch of the sequence, and so as even as its start.
    new = _along(row, once(chunks[(n_chunks ^ row.start) % len(chunks)]) if len(chunks) > 1 else chunks[0], task)
    totals = runs.merged(sums.runs, n_chunks) + runs.by_run(new.runs, n_chunks, _RUNS)
    return _Sums(totals, sums.squares + new.squares, sums.gradient + new.gradient if task.gradient else None)


def _first_pass(rows: _Rows, task: Task) -> _Sums:
    """A loop, since XLA would hold all the chunks in memory at once if it could."""
    chunks = _points(jnp.int32(0), rows.matrix.shape[-1], task, rows.matrix.dtype)
    each = lax.map(lambda points: jax.vmap(lambda row: _along(row, points, task))(rows), chunks)
    totals = each.runs.swapaxes(0, 1).reshape(-1, _RUNS, len(chunks)).sum(2)
    return _Sums(totals, each.squares.sum(0), each.gradient.sum(0) if task.gradient else None)


def _coverage(n_axes: int) -> float:
    """The standard errors that must fit in the goal. In few dimensions the sequence far outdoes its runs.

    Fitted on rows of linear Thompson sampling, so that well under 1 in 100 misses its goal.
    """
    return max(2.4 - 4 / n_axes, 1.4)


def _judged(rows: _Rows, sums: _Sums, n_lines: Array, task: Task) -> tuple[Array, Array, Array, Array]:
    """Each row's chance, its error, whether that meets the goal, and whether more points are likely to."""
    goal, total = task.goal, sums.runs.sum(1)
    p, seen = total / n_lines, (total**2 >= _FEWEST_HITS * sums.squares) & (sums.squares > 0)
    unseen = jnp.where(seen, _UNSEEN * sums.squares / total, _UNSEEN_AT_WORST) / n_lines
    error = jnp.hypot(_coverage(rows.matrix.shape[-1]) * runs.relative_error(sums.runs) * p, unseen)
    error = jnp.where(rows.exact, 0, jnp.minimum(error, jnp.maximum(rows.bound, p)))
    rounding = task.depth * epsilon(p) * jnp.minimum(_ROUNDINGS, _TAIL_ROUNDINGS * rows.bound)
    if not goal.relative:
        allowed = jnp.maximum(goal.tolerance, goal.rtol * p)
        return p, error + rounding, error + rounding <= allowed, rounding < allowed
    allowed, expected = goal.allowed(p) * p, error * jnp.sqrt(n_lines / _PATIENCE)
    hopeful = (p > _COMMON) | (seen & (expected <= max(goal.rtol, runs.RELATIVE_PROMISE) * p))
    met = (seen | rows.exact) & (p > _RAREST) & (error + rounding <= allowed)
    return p, error + rounding, met, hopeful & (rounding < allowed) | (n_lines < sobol.CHUNK)


class _State(NamedTuple):
    n_chunks: Array
    sums: _Sums
    going: Array
    verdict: tuple[Array, Array, Array]  # each row's chance and error when it stopped, and whether it met the goal


def _solve(faces: Faces, ranks: Ranks, task: Task) -> Answer:
    axes, rows = jax.vmap(functools.partial(_prepared, task=task))(faces, ranks)
    zeros = jnp.zeros_like(rows.bound)
    last_chance = polytope.has_many_sets(faces, ranks, task.depth)  # no later tier can be sure of these rows
    fewest_chunks = GRADIENT_CHUNKS if task.gradient and not task.goal.rtol else 1
    most_chunks = task.goal.most_chunks * sobol.CHUNK // task.chunk
    together = _ROWS_TOGETHER if task.stocked and task.fused else 1
    points = functools.partial(_points, n_axes=axes.shape[1], task=task, dtype=zeros.dtype)

    def judge(state: _State) -> _State:
        p, error, met, hopeful = _judged(rows, state.sums, (task.chunk * state.n_chunks).astype(zeros.dtype), task)
        verdict = jax.tree.map(functools.partial(jnp.where, state.going), (p, error, met), state.verdict)
        more = ~met & (hopeful | last_chance) | (state.n_chunks < fewest_chunks)
        return state._replace(going=state.going & ~rows.exact & more, verdict=verdict)

    def unfinished(state: _State) -> Array:
        return state.going.any() & (state.n_chunks < most_chunks)

    def add_stock(state: _State) -> _State:
        step, end = functools.partial(add_chunk, points(state.n_chunks)), state.n_chunks + task.n_in_stock
        if task.n_in_stock == 1:
            return step(state)
        return lax.while_loop(lambda x: unfinished(x) & (x.n_chunks < end), step, state)

    def add_chunk(chunks: Array, state: _State) -> _State:
        one_row = functools.partial(_with_chunk, chunks=chunks, n_chunks=state.n_chunks, task=task)
        sums = _on_rows(one_row, state.going, rows, state.sums, together)
        state = state._replace(n_chunks=state.n_chunks + 1, sums=sums)
        going, verdict = lax.cond(runs.is_whole(state.n_chunks), lambda: judge(state)[-2:], lambda: state[-2:])
        return state._replace(going=going, verdict=verdict)

    sums = _Sums(
        jnp.zeros((len(zeros), _RUNS), zeros.dtype), zeros, jnp.zeros_like(rows.matrix) if task.gradient else None
    )
    state = _State(jnp.int32(0), sums, ranks.served & (ranks.share > 0), (zeros, zeros, zeros > 0))
    if task.first_pass:
        state = judge(state._replace(n_chunks=jnp.int32(task.n_in_stock), sums=_first_pass(rows, task)))
    else:
        state = lax.while_loop(unfinished, add_stock, state)
    sums, (p, error, met) = state.sums, state.verdict
    total = sums.runs.sum(1)
    if task.goal.relative:
        met &= (ranks.most == 0) | rows.exact | (p > _RAREST_LATER)
        if not task.first_pass:
            seen = rows.exact | (total**2 > _FEWEST_HITS * sums.squares)
            met |= last_chance & seen & (error <= task.goal.tolerance)
    met &= jnp.isfinite(rows.matrix).all((1, 2))  # or every interval would have passed for empty
    slopes = None
    if task.gradient:
        slopes = jax.vmap(in_faces)(faces, axes, sums.gradient / jnp.where(total > 0, total, 1)[:, None, None])
    return Answer(jnp.log(p), error, slopes, met)


def _on_rows(function: Any, wanted: Array, rows: _Rows, sums: _Sums, together: int) -> _Sums:
    """On a CPU only the `wanted` rows are computed; an accelerator needs them all side by side to be full."""
    if schedule() != "cpu":
        new = jax.vmap(function)(rows, sums)
        return jax.tree.map(lambda x, y: jnp.where(wanted, x.T, y.T).T, new, sums)
    chosen, n_wanted = jnp.nonzero(wanted, size=len(wanted))[0], wanted.sum(dtype=jnp.int32)

    def update(i: Array, sums: _Sums) -> _Sums:
        if together == 1:
            row = chosen[i].astype(jnp.uint32)  # unsigned, so that no step goes on wrapping negative indices
            new = function(*jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, row, 0, False), (rows, sums)))
            return jax.tree.map(lambda all_, x: lax.dynamic_update_index_in_dim(all_, x, row, 0), sums, new)
        some = chosen[jnp.minimum(i * together + jnp.arange(together), n_wanted - 1)]
        new = jax.vmap(function)(*once(jax.tree.map(lambda x: x[some], (rows, sums))))
        return jax.tree.map(lambda all_, x: all_.at[some].set(x), sums, new)

    return lax.fori_loop(jnp.int32(0), -(-n_wanted // together), update, sums)


def log_propensity(build: Build, task: Task, block: Block) -> tuple[Any, Array]:
    solve = functools.partial(_solve, task=task)
    return polytope.answered(build, solve, block, task.gradient, block.parameters[0].dtype)
