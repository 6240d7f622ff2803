import re
from pathlib import Path

import pytest


@pytest.mark.optimised
def test_the_demo_agrees_with_its_simulator(tsprop):
    out = tsprop("demo -o here").out
    arms = re.findall(r"^\d +(\S+) +(\S+)$", out, re.M)
    assert len(arms) == 5 and all(float(exact) == pytest.approx(float(played), abs=0.005) for exact, played in arms)
    lower, upper, truth = map(float, re.search(r"^beta-IPS .* (\S+) to (\S+) .* (\S+)$", out, re.M).groups())
    assert lower < truth < upper and "candidate" in Path("here/report.html").read_text()
