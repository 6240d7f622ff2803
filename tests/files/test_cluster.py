"""A real Dask scheduler and two worker processes, on loopback."""

import json
import os
import signal
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from tests.files.logs import LOG, P_A, TABLE, read, two_arms, write
from tests.files.test_evaluate import NUMBERED, numbers

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.xdist_group("cluster")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    folder = tmp_path_factory.mktemp("dask")
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", local_directory=folder, **quiet
    ) as found:
        yield found


def test_a_rerun_redoes_what_is_missing_or_changed(tsprop, cluster):
    columns, truth = two_arms(900)
    for i in range(3):
        write(f"log/{i}.parquet", {name: x[300 * i : 300 * (i + 1)] for name, x in columns.items()}, row_group_size=100)
    line = f"score log -o out --cluster {cluster.scheduler_address}"
    tsprop(line)
    parts = sorted(Path("out").iterdir())
    assert len(parts) == 9
    parts[4].unlink(), parts[5].write_bytes(b"PAR1")
    assert "7 parts were already there" in tsprop(line).err
    np.testing.assert_allclose(read("out")["propensity"], truth, rtol=1e-5)
    write("log/0.parquet", {name: x[:50] for name, x in columns.items()})
    assert "6 parts were already there" in tsprop(line).err
    np.testing.assert_allclose(read("out")["propensity"], np.r_[truth[:50], truth[300:]], rtol=1e-5)


def test_text_logs_changed_policies_and_errors(tsprop, cluster):
    write("log.csv", LOG), write("arms.csv", TABLE)
    line = f"score log.csv --policy arms.csv -o out --cluster {cluster.scheduler_address}"
    tsprop(line)
    write("arms.csv", TABLE.replace("0.5", "-.5"))
    tsprop(line)
    assert read("out")["propensity"] == pytest.approx([1 - P_A, P_A])
    write("log.csv", LOG + "c,0\n")
    tsprop(line, error=["log.csv", "row 3", "no such arm"])
    tsprop("score out --policy arms.csv -o again.csv", error="has not finished")
    write("out/notes.txt", "mine")
    tsprop(line, error="notes.txt")


def test_evaluate_equals_one_process(tsprop, cluster):
    columns, logged = two_arms(2000)
    write("log.parquet", columns | {"propensity": logged}, row_group_size=170), write("arms.csv", NUMBERED)
    line = "evaluate log.parquet --target arms.csv --features x --json"
    alone, spread = (json.loads(tsprop(line + more).out) for more in ("", f" --cluster {cluster.scheduler_address}"))
    assert numbers(spread) == pytest.approx(numbers(alone), rel=1e-9)


def test_no_row_is_lost_or_doubled_when_a_worker_is_killed(tsprop, cluster):
    columns, truth = two_arms(20_000)
    write("log.parquet", columns, row_group_size=100)
    written_at_the_kill = []

    def kill():
        deadline = time.monotonic() + 120
        while len(parts := list(Path("out").glob("part-*"))) < 10 and time.monotonic() < deadline:
            time.sleep(0.005)
        os.kill(next(iter(cluster.workers.values())).pid, signal.SIGKILL)
        written_at_the_kill.append(len(parts))

    killer = threading.Thread(target=kill)
    killer.start()
    tsprop(f"score log.parquet -o out --cluster {cluster.scheduler_address}")
    killer.join()
    assert 10 <= written_at_the_kill[0] < 200 == len(list(Path("out").iterdir()))
    assert read("out")["x"] == columns["x"].tolist()
    np.testing.assert_allclose(read("out")["propensity"], truth, rtol=1e-5)
