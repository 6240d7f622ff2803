"""Reference material that lives outside the repository. Tests that need it skip when it is absent."""

import functools
import importlib.util
import json
import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SHARED = Path(os.environ.get("TSPROP_SHARED", ROOT.parent / "shared"))
needs_reference = pytest.mark.skipif(not (SHARED / "reference").is_dir(), reason="the reference oracle is not here")
needs_obd = pytest.mark.skipif(not (SHARED / "obd").is_dir(), reason="the Open Bandit Dataset samples are not here")


def pairs(families, *, usual):
    """Each family with whether it is in float64. Those not `usual` are left to `make test-all`."""
    both = [(family, double) for family in families for double in (False, True)]
    marks = {True: (), False: pytest.mark.thorough}
    chosen = [
        pytest.param(*x, marks=marks[name in usual.split()], id=name)
        for x in both
        for name in [f"{x[0]}{(32, 64)[x[1]]}"]
    ]
    return pytest.mark.parametrize("family, double", chosen, indirect=["double"])


@functools.cache
def oracle():
    spec = importlib.util.spec_from_file_location("oracle", SHARED / "reference" / "oracle.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def cases(group):
    path = SHARED / "reference" / "cases.json"
    return json.loads(path.read_text())[group] if path.exists() else []
