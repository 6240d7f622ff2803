"""`jax.jit` for a function that calls kernels, without compiling the kernels into it.

Under `jit` every tier of every kernel is compiled again in each process, whether or not a row ever needs it. Here the
traced function is cut at its kernels. The stages between them are small and compile at once, and the kernels run as
in a direct call: from the store, on every core, and each tier only once it is needed. An accelerator would wait at
each cut, so there the function stays one program.
"""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var

from tsprop_jax._runtime.compiling import OPTIONS, QUICK_OPTIONS, SMALL_OPTIONS
from tsprop_jax._runtime.host import in_numpy_up_to, n_retries, quickly
from tsprop_jax._runtime.programs import compiled_as, on_one_cpu, text_of
from tsprop_jax._runtime.rowwise import Kernel, on_the_host, primitive
from tsprop_jax._runtime.tiers import Tier

_RETRIED_ROWS = 64  # in a later tier's block, since a small batch leaves it only a few
# A tier is compiled only once this many calls have needed it. Until then NumPy takes its rows, if they are so few that
# this costs at most that share of a compilation.
_NUMPY_RETRIES, _NUMPY_SHARE = 40, 1 / 1000
_MOST_CREDIT = 20  # the one program is set aside once it has failed this many times more than it has served


class _Stage(NamedTuple):
    run: Callable[..., Any]
    inputs: list[Any]
    outputs: list[Any]


def _is_kernel(equation: Any) -> bool:
    return equation.primitive is primitive and all(x.aval.size for x in equation.invars)


@functools.cache
def _with_small_retries(kernel: Kernel) -> Kernel:
    first, *later = kernel.tiers
    return Kernel((first, *(dataclasses.replace(tier, rows=min(tier.rows, _RETRIED_ROWS)) for tier in later)))


def _kernel_stage(equation: Any) -> _Stage:
    kernel = equation.params["kernel"]
    settings = equation.params | {"kernel": _with_small_retries(kernel)}
    in_numpy = _NUMPY_RETRIES if kernel.gradient or kernel.tangent else 0  # NumPy computes values, and no derivatives

    def run(*leaves: Any) -> Any:
        nonlocal in_numpy
        leaves = tuple(np.asarray(x, var.aval.dtype) for x, var in zip(leaves, equation.invars, strict=True))
        before = n_retries.get()
        with in_numpy_up_to(_NUMPY_SHARE if in_numpy > 0 else 0):
            results = on_the_host(leaves, **settings)
        in_numpy -= n_retries.get() > before or math.prod(leaves[0].shape) <= _NUMPY_SHARE * kernel.tiers[0].in_numpy
        return results

    return _Stage(run, equation.invars, equation.outvars)


def _variables(atoms: Any) -> list[Any]:
    return list(dict.fromkeys(x for x in atoms if isinstance(x, Var)))


def _types(variables: Any) -> list[Any]:
    return [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype, weak_type=x.aval.weak_type) for x in variables]


def _part(whole: Any, equations: list[Any], inputs: list[Any], outputs: list[Any]) -> Callable[..., Any]:
    names = whole.debug_info.with_unknown_names()
    part = whole.replace(constvars=[], invars=inputs, outvars=outputs, eqns=equations, debug_info=names)
    return lambda *values: jax.core.eval_jaxpr(part, (), *values)


def _compiled_stage(whole: Any, equations: list[Any], needed_later: set[Any]) -> _Stage:
    made = dict.fromkeys(x for equation in equations for x in equation.outvars)
    inputs = [x for x in _variables(x for equation in equations for x in equation.invars) if x not in made]
    outputs = [x for x in made if x in needed_later]
    run, types = _part(whole, equations, inputs, outputs), _types(inputs)
    return _Stage(compiled_as(text_of(run, types), run, types, SMALL_OPTIONS), inputs, outputs)


def _stages(jaxpr: Any) -> list[_Stage]:
    """Kernels run as early as they can, and all else as late as it can, so that little passes between the stages."""
    kernels_before: dict[Any, int] = collections.defaultdict(int)  # the longest chain of them that leads to a value
    kernels: dict[int, list[Any]] = collections.defaultdict(list)  # by turn
    plain: dict[int, list[Any]] = collections.defaultdict(list)
    for equation in jaxpr.eqns:
        turn = max((kernels_before[x] for x in _variables(equation.invars)), default=0)
        kernels_before.update(dict.fromkeys(equation.outvars, turn + _is_kernel(equation)))
    last = max(kernels_before.values(), default=0)
    due = dict.fromkeys(_variables(jaxpr.outvars), last)  # the first turn that needs a value
    for equation in reversed(jaxpr.eqns):
        if not (turns := [due[x] for x in equation.outvars if x in due]) and not equation.effects:
            continue
        turn = kernels_before[equation.outvars[0]] - 1 if _is_kernel(equation) else min(turns, default=last)
        (kernels if _is_kernel(equation) else plain)[turn].append(equation)
        due.update({x: min(due.get(x, turn), turn) for x in _variables(equation.invars)})
    stages: list[_Stage] = []
    needed = set(_variables(jaxpr.outvars))
    for turn in reversed(range(last + 1)):
        for equation in kernels[turn]:
            stages.append(_kernel_stage(equation))
            needed.update(_variables(equation.invars))
        if plain[turn]:
            stages.append(_compiled_stage(jaxpr, plain[turn][::-1], needed))
            needed.update(stages[-1].inputs)
    return stages[::-1]


def _run_stages(jaxpr: Any, stages: list[_Stage], given: list[Any]) -> list[Any]:
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))

    def read(atoms: Any) -> list[Any]:
        return [x.val if isinstance(x, Literal) else values[x] for x in atoms]

    for stage in stages:
        values.update(zip(stage.outputs, stage.run(*read(stage.inputs)), strict=True))
    return read(jaxpr.outvars)


def _with_settled(function: Callable[[Any], Any], block: Any) -> Any:
    outputs, settled = function(block)
    return (outputs, settled), settled


def _only_tier(equation: Any) -> Tier:
    """The first; but for one row, which costs nothing, the tier before the last resort, which settles more."""
    tiers = [tier for tier in equation.params["kernel"].tiers if tier.on_cpu]
    return tiers[-2:][0] if math.prod(equation.outvars[0].aval.shape[: equation.params["n_batch"]]) == 1 else tiers[0]


def _described(jaxpr: Any) -> tuple[str, tuple[Any, ...]]:
    """The text of all but the kernels, and their tiers. Lowering those too would take most of a second."""
    kernels = list(filter(_is_kernel, jaxpr.eqns))
    inputs = [*jaxpr.constvars, *jaxpr.invars, *(x for kernel in kernels for x in kernel.outvars)]
    outputs = [*jaxpr.outvars, *(x for kernel in kernels for x in kernel.invars)]
    rest = _part(jaxpr, [x for x in jaxpr.eqns if not _is_kernel(x)], inputs, outputs)
    tiers = tuple(
        (_only_tier(x).function, _only_tier(x).rows, str(x.params["structure"]), x.params["n_batch"]) for x in kernels
    )
    return text_of(rest, _types(inputs)), tiers


def _in_one_program(jaxpr: Any) -> Any:
    """One program in which each kernel has only one tier. It also says whether those settled every row."""
    equations, settled, inputs = [], [], [*jaxpr.constvars, *jaxpr.invars]
    for equation in jaxpr.eqns:
        if _is_kernel(equation):
            tier = _only_tier(equation)
            kernel = Kernel((dataclasses.replace(tier, function=functools.partial(_with_settled, tier.function)),))
            like = equation.outvars[0].aval
            settled.append(Var(jax.core.ShapedArray(like.shape[: equation.params["n_batch"]], np.dtype(bool))))
            outputs = [*equation.outvars, settled[-1]]
            equation = equation.replace(params=equation.params | {"kernel": kernel}, outvars=outputs)
        equations.append(equation)
    run = _part(jaxpr, equations, inputs, [*jaxpr.outvars, *settled])

    def program(*values: Any) -> Any:
        results = run(*values)
        return results[: len(jaxpr.outvars)], jnp.array([x.all() for x in results[len(jaxpr.outvars) :]]).all()

    text, tiers = _described(jaxpr)
    return compiled_as(text, program, _types(inputs), OPTIONS | (QUICK_OPTIONS if quickly.get() else {}), tiers)


class _Traced:
    """A function, for arguments of one shape. Only earlier calls, and no clock, decide the way that a call goes."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...], joined_after: float) -> None:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        self._jaxpr, self._constants, self._structure = traced.jaxpr, traced.consts, jax.tree.structure(shapes)
        self._credit = -joined_after  # the calls that needed no later tier, less those that did

    @functools.cached_property
    def _stages(self) -> list[_Stage]:
        return _stages(self._jaxpr)

    @functools.cached_property
    def _joined(self) -> Any:
        return _in_one_program(self._jaxpr)

    def __call__(self, leaves: list[Any]) -> Any:
        given, settled = [*self._constants, *leaves], False
        if self._credit >= 0:
            results, flag = self._joined(*given)
            settled = bool(np.asarray(flag))
        if not settled:
            before = n_retries.get()
            results = _run_stages(self._jaxpr, self._stages, given)
            settled = self._credit < 0 and n_retries.get() == before
        self._credit = min(self._credit + (1 if settled else -1), _MOST_CREDIT)
        return jax.tree.unflatten(self._structure, results)


def staged(function: Callable[..., Any], *, joined_after: float = math.inf) -> Callable[..., Any]:
    """Its arguments are pytrees of arrays, and its results may be NumPy's.

    Where the kernels have little to do, passing between the stages is half of a call. So once `joined_after` more calls
    have needed no later tier than have, the stages are joined into one program with one tier of each kernel. That is
    then tried first.
    """
    whole, known = jax.jit(function), {}

    def run(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        if not on_one_cpu(leaves):
            return whole(*arguments)
        if (key := (structure, *((x.shape, x.dtype) if hasattr(x, "dtype") else type(x) for x in leaves))) not in known:
            known[key] = _Traced(function, arguments, joined_after)
        return known[key](leaves)

    return run
