"""Every example in the manual runs.

A page's blocks run in order in one folder. `python` blocks share their names, a block marked `csv NAME` is saved
as that file, and `sh` blocks' `tsprop` lines are run. A `text` block must be part of what the block before it printed.
Set-up lines (`make`, `pip`, `dask`) are left to `.ci/run` and to the cluster's own tests, and `python`
blocks that name an engine to `tests/peers/test_engines.py`.
"""

import re
import shlex
from pathlib import Path

import pytest

from tests.files.test_cluster import cluster  # noqa: F401
from tests.shared import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
@pytest.mark.optimised
def test_examples_run_and_links_lead_somewhere(page, tsprop, request, capsys):
    text, names, printed = page.read_text(), {"__name__": "example"}, ""
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for kind, name, body in re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", text, re.S | re.M):
        assert kind in ("python", "sh", "csv", "text")
        if kind == "text":
            for part in body.split("...\n"):
                assert " ".join(part.split()) in " ".join(printed.split()), printed
        printed = ""
        if kind == "python" and not name:
            exec(compile(body, page.name, "exec"), names)
            printed = capsys.readouterr().out
        elif kind == "csv":
            Path(name).write_text(body)
        for line in body.replace("\\\n", "").splitlines() if kind == "sh" else ():
            if "--cluster" in line:
                line = re.sub(r"tcp://\S+", request.getfixturevalue("cluster").scheduler_address, line)
            program, *arguments = shlex.split(line, comments=True)
            assert program in ("tsprop", "make", "pip", "dask")
            if program == "tsprop":
                printed += tsprop("", *arguments).out
