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


@functools.cache
def oracle():
    spec = importlib.util.spec_from_file_location("oracle", SHARED / "reference" / "oracle.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def cases(group):
    path = SHARED / "reference" / "cases.json"
    return json.loads(path.read_text())[group] if path.exists() else []
