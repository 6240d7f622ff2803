import re
from pathlib import Path

import pytest

from tsprop_jax._runtime import store


@pytest.mark.optimised
def test_the_demo_agrees_with_its_simulator(tsprop):
    out = tsprop("demo -o here").out
    arms = re.findall(r"^\d +(\S+) +(\S+)$", out, re.M)
    assert len(arms) == 5 and all(float(exact) == pytest.approx(float(played), abs=0.005) for exact, played in arms)
    lower, upper, truth = map(float, re.search(r"^beta-IPS .* (\S+) to (\S+) .* (\S+)$", out, re.M).groups())
    assert lower < truth < upper and "candidate" in Path("here/report.html").read_text()


def test_a_stored_kernel_is_reused_unless_it_is_damaged(tmp_path, monkeypatch):
    import jax

    def build():
        built.append(True)
        return jax.jit(lambda x: 2 * x).lower(1.0).compile()

    built = []
    monkeypatch.setattr(store, "_folder", tmp_path)
    assert [store.stored(("double",), build)(4.0) for _ in range(2)] == [8, 8] and len(built) == 1
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-9])
    assert store.stored(("double",), build)(4.0) == 8 and len(built) == 2
