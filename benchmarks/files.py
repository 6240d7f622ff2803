"""The command on large Parquet logs: time beside the bare parts, peak memory, and the time to start."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import tsprop_jax as tp
from benchmarks import problems
from benchmarks.harness import Run, timed

# A child inherits its parent's peak memory, so a small process stands between this one and the command.
_MEASURED = """import os, sys
_, status, used = os.wait4(os.spawnv(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)
print(status, used.ru_maxrss)"""


def command(folder: Path, *arguments: Any) -> tuple[float, float]:
    """Its seconds, start-up included, and its peak megabytes."""
    line, began = (
        [sys.executable, "-c", _MEASURED, sys.executable, "-m", "tsprop_jax", *map(str, arguments)],
        time.perf_counter(),
    )
    done = subprocess.run(
        line, cwd=folder, env=os.environ | {"TSPROP_CACHE_DIR": str(folder / "cache")}, capture_output=True, text=True
    )
    status, peak = map(int, done.stdout.split()[-2:])
    if status:
        raise RuntimeError(done.stderr)
    return time.perf_counter() - began, peak / (2**20 if sys.platform == "darwin" else 2**10)


def write_log(path: Path, n_rows: int) -> float:
    """Returns the kernel's seconds on these rows."""
    loc, scale, action = problems.normal(n_rows)
    seconds, log_p = min(
        (timed(lambda: tp.log_propensity(tp.Normal(loc, scale), action)) for _ in range(2)), key=lambda x: x[0]
    )
    lists = {
        name: pa.ListArray.from_arrays(np.arange(0, x.size + 1, 10), x.ravel())
        for name, x in (("loc", loc), ("scale", scale))
    }
    plain = {"action": action, "reward": (loc[:, 0] > 0) * 1, "logged": np.exp(log_p), "x1": loc[:, 1], "x2": loc[:, 2]}
    pq.write_table(pa.table(lists | plain), path)
    return seconds


def main(run: Run) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_log(folder / "log.parquet", 1000)
        cold, warm = (command(folder, "score", "log.parquet", "-o", "out.parquet")[0] for _ in range(2))
        run.record("score, 1,000 rows", first_run_s=cold, second_run_s=warm)
        jobs = {
            "score": "score log.parquet -o out.parquet",
            "fit": "fit log.parquet --model logistic --features x* -o policy.npz",
            "evaluate": "evaluate log.parquet --target policy.npz --propensity logged",
        }
        for n_rows in (run.size(500_000), run.size(5_000_000)):
            kernel = write_log(folder / "log.parquet", n_rows)
            bare = timed(lambda: pq.write_table(pq.read_table(folder / "log.parquet"), folder / "copy.parquet"))[0]
            for job, line in jobs.items():
                seconds, megabytes = [command(folder, *line.split()) for _ in range(1 + (n_rows < 1e6))][
                    -1
                ]  # once compiled
                parts = (
                    {"kernel_s": kernel, "bare_read_write_s": bare, "ratio": seconds / (kernel + bare)}
                    if job == "score"
                    else {}
                )
                run.record(f"{job}, {n_rows:,} rows", seconds=seconds, peak_mb=megabytes, **parts)
