"""The command as a process: how it starts and ends."""

import os
import signal
import subprocess
import sys

import pytest

from tests.files.logs import P_A, TABLE, read, write

TSPROP = [sys.executable, "-m", "tsprop_jax"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("arms.csv", TABLE)


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("module", ["numpy", "pyarrow"])
def test_an_interrupt_while_it_starts(module):
    hook = (
        f"lambda event, what: event == 'import' and what[0] == {module!r} and os.kill(os.getpid(), {signal.SIGINT:d})"
    )
    code = f"import os, sys; from tsprop_jax._cli import main; sys.addaudithook({hook}); main()"
    done = subprocess.run([sys.executable, "-c", code, "show", "arms.csv"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "error: interrupted\n")


def test_refusals_on_a_busy_machine_end_cleanly():
    write("log.csv", "action,note\n" + "a,some text\n" * 50_000)
    in_python = "from tsprop_jax import logs\ntry: logs.score('log.csv')\nexcept logs.LogError: raise SystemExit(1)"
    lines = [[*TSPROP, "score", "log.csv", "-o", "out.csv"], [sys.executable, "-c", in_python]] * 2
    for process in [subprocess.Popen(line, stderr=subprocess.PIPE, text=True) for line in lines]:
        assert "terminate" not in process.communicate()[1] and process.returncode == 1


def test_standard_input_leaves_no_copy_behind(tmp_path):
    os.mkdir("temporary")
    line, environment = (
        [*TSPROP, "score", "-", "--policy", "arms.csv", "-o", "out.parquet"],
        os.environ | {"TMPDIR": str(tmp_path / "temporary")},
    )
    subprocess.run(line, input="action\na\n".encode("utf-16"), env=environment, check=True)
    assert read()["propensity"] == pytest.approx([P_A]) and not os.listdir("temporary")
