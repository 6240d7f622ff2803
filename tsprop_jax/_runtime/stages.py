"""`jax.jit` for a function that calls kernels, without compiling the kernels into it.

Under `jit` every tier of every kernel is compiled again in each process, whether or not a row ever needs it. Here the
traced function is cut at its kernels. The stages between them are small and compile at once, and the kernels run as
in a direct call: from the store, on every core, and each tier only once it is needed. An accelerator would wait at
each cut, so there the function stays one program.
"""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal, Var

from tsprop_jax._runtime.programs import compiled_by_text, on_one_cpu
from tsprop_jax._runtime.rowwise import on_the_host, primitive


class _Stage(NamedTuple):
    run: Callable[..., Any]
    inputs: list[Any]
    outputs: list[Any]


def _is_kernel(equation: Any) -> bool:
    return equation.primitive is primitive and all(x.aval.size for x in equation.invars)


def _kernel_stage(equation: Any) -> _Stage:
    def run(*leaves: Any) -> Any:
        leaves = tuple(np.asarray(x, var.aval.dtype) for x, var in zip(leaves, equation.invars, strict=True))
        return on_the_host(leaves, **equation.params)

    return _Stage(run, equation.invars, equation.outvars)


def _variables(atoms: Any) -> list[Any]:
    return list(dict.fromkeys(x for x in atoms if isinstance(x, Var)))


def _compiled_stage(whole: Any, equations: list[Any], needed_later: set[Any]) -> _Stage:
    made = dict.fromkeys(x for equation in equations for x in equation.outvars)
    inputs = [x for x in _variables(x for equation in equations for x in equation.invars) if x not in made]
    outputs = [x for x in made if x in needed_later]
    names = whole.debug_info.with_unknown_names()
    part = whole.replace(constvars=[], invars=inputs, outvars=outputs, eqns=equations, debug_info=names)

    def stage(*values: Any) -> Any:
        return jax.core.eval_jaxpr(part, (), *values)

    types = (jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype, weak_type=x.aval.weak_type) for x in inputs)
    return _Stage(compiled_by_text(stage, *types), inputs, outputs)


def _stages(jaxpr: Any) -> list[_Stage]:
    """Kernels run as early as they can, and all else as late as it can, so that little passes between the stages."""
    kernels_before: dict[Any, int] = collections.defaultdict(int)  # the longest chain of them that leads to a value
    kernels, plain = collections.defaultdict(list), collections.defaultdict(list)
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


def _in_stages(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Callable[[list[Any]], Any]:
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shapes)
    constants, stages = dict(zip(jaxpr.constvars, traced.consts, strict=True)), _stages(jaxpr)

    def run(leaves: list[Any]) -> Any:
        values = constants | dict(zip(jaxpr.invars, leaves, strict=True))

        def read(atoms: Any) -> list[Any]:
            return [x.val if isinstance(x, Literal) else values[x] for x in atoms]

        for stage in stages:
            values.update(zip(stage.outputs, stage.run(*read(stage.inputs)), strict=True))
        return jax.tree.unflatten(structure, read(jaxpr.outvars))

    return run


def staged(function: Callable[..., Any]) -> Callable[..., Any]:
    """Its arguments are pytrees of arrays, and its results may be NumPy's."""
    whole, known = jax.jit(function), {}

    def run(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        if not on_one_cpu(leaves):
            return whole(*arguments)
        if (key := (structure, *map(jax.typeof, leaves))) not in known:
            known[key] = _in_stages(function, arguments)
        return known[key](leaves)

    return run
