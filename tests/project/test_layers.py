"""Imports point down the table in docs/architecture.md."""

import ast
import subprocess
import sys

from tests.shared import ROOT

LAYERS = [
    "__main__",
    "_cli",
    "logs _simulation",
    "_driver",
    "_policies",
    "_shapes",
    "interop learn",
    "ope models",
    "_propensity _arrays",
    "_runtime _checks",
    "_posteriors",
    "_kernels _tables",
]
DEPTH = {part: i for i, layer in enumerate(LAYERS) for part in layer.split()}


def imports(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, file
            yield from (f"{node.module}.{x.name}" for x in node.names)
        elif isinstance(node, ast.Import):
            yield from (x.name for x in node.names)


def test_no_import_points_up():
    package, wrong = ROOT / "tsprop_jax", []
    for file in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = file.relative_to(package).parts[0].removesuffix(".py")
        parts = {x.split(".")[1] for x in imports(file) if x.startswith("tsprop_jax.")} - {own}
        wrong += [(file.name, part) for part in parts if DEPTH[part] <= DEPTH[own]]
        wrong += [(file.name, "_tables")] * ("_tables" in parts and DEPTH[own] > DEPTH["_shapes"])
    assert not wrong


def test_tables_need_no_jax_and_logs_no_frame_library():
    code = """import sys
import tsprop_jax._tables.opening, tsprop_jax._shapes.rows, tsprop_jax._tables.writing
assert "jax" not in sys.modules
import tsprop_jax.logs
assert not {"polars", "optax", "distributed", "matplotlib"} & set(sys.modules)"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
