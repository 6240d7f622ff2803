"""On a GPU: speed, error, transfer and compile time beside the simulation. Without one: the program's counts."""

import importlib.util
import json
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib

import tsprop_jax as tp
from benchmarks import a100, problems, shared, works
from benchmarks.harness import Run, timed

ROWS = 1 << 20
_TWO, _PLAYED = ("f4", "f4"), ("f4", "f4", "i4")


def _played(loc: Any, scale: Any, action: Any) -> Any:
    return tp.log_propensity(tp.Normal(loc, scale), action)


# Each program's function, and the dtypes of its arguments: floats are [row, arm], and integers [row].
PROGRAMS: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "Normal, all arms": (lambda *x: tp.propensities(tp.Normal(*x)), _TWO),
    "Normal, played action": (_played, _PLAYED),
    "Normal, gradient": (jax.grad(lambda *x: _played(*x).sum(), (0, 1)), _PLAYED),
    "Beta, all arms": (lambda *x: tp.propensities(tp.Beta(*x)), _TWO),
    "Normal slates, all arms": (lambda *x: tp.slate_propensities(tp.Normal(*x), 3), _TWO),
    "Normal slates, played action": (
        lambda loc, scale, action, position: tp.log_propensity(tp.Normal(loc, scale), action, position=position),
        (*_PLAYED, "i4"),
    ),
    "4 shared weights, rtol=0.03": (
        lambda loc, factor, action: tp.log_propensity(tp.LowRankNormal(loc, factor), action, rtol=0.03),
        ("f4", "factor", "i4"),
    ),
}


def counts(name: str, n_rows: int = ROWS, n_arms: int = 10) -> dict[str, Any]:
    function, kinds = PROGRAMS[name]
    arguments = {"f4": ((n_rows, n_arms), "f4"), "i4": ((n_rows,), "i4"), "factor": ((n_rows, n_arms, 4), "f4")}
    return a100.figures(a100.compiled(function, *map(arguments.__getitem__, kinds)), n_rows)


def measure(run: Run) -> None:
    """On whichever device JAX uses."""
    values = problems.normal(n_rows := run.size(ROWS))[:2]
    there = [timed(lambda: jax.device_put(values)) for _ in range(3)]
    back = min(timed(lambda x=x: jax.device_get(x[0]))[0] for _, x in there)
    run.record(f"transfer of {n_rows:,} rows", to_device_s=min(x[0] for x in there), back_s=back)
    for title, work in list(works.WORKS.items())[: 2 if run.quick else None]:
        if work.n_rows > 1 and not work.inside_jit:
            works.measure(run, title, work._replace(n_rows=min(ROWS, 16 * work.n_rows)))
    if not run.quick:
        shared.error_and_time(run, 50, 16, 32_000)


def _with_the_compiler(run: Run) -> None:
    """In a process of its own, since JAX looks for its plugins only once."""
    folder = Path(sys.prefix, "cuda")
    if not (folder / f"jax_cuda13_plugin-{jaxlib.__version__}.dist-info").exists():
        a100.install(folder)
    path = os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))
    line = [sys.executable, "-m", "benchmarks", "gpu", "-o", run.output, *["--quick"] * run.quick]
    subprocess.run(line, env=os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": path}, check=True)
    run.results += json.loads((run.output / "gpu.json").read_text())["results"]


def main(run: Run) -> None:
    if jax.default_backend() != "cpu":
        measure(run)
        print(f"To share these figures, send us {run.output / 'gpu.json'}. It names your hardware, and nothing else.")
    elif importlib.util.find_spec("jax_cuda13_plugin"):
        print("There is no GPU here, so nothing is measured. These are counts, and a bound, for an A100.")
        for name in list(PROGRAMS)[: 1 if run.quick else None]:
            run.record(name, **counts(name))
    else:
        _with_the_compiler(run)
