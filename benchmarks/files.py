"""The command on large Parquet logs: time beside the bare parts, peak memory, the time to start, and long logs."""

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


def write_long_log(folder: Path, n_rows: int, n_arms: int = 10, n_items: int = 1000) -> None:
    """The same requests twice: in `lists.parquet`, and with a row for each candidate in `long.parquet`."""
    loc, scale, action = problems.normal(n_requests := n_rows // n_arms, n_arms)
    first = np.random.default_rng(0).integers(n_items, size=(n_requests, 1))
    items = pa.array([f"item{i}" for i in range(n_items)]).take(((first + np.arange(n_arms)) % n_items).ravel())
    own, offsets = {"item": items, "loc": loc.ravel(), "scale": scale.ravel()}, np.arange(0, loc.size + 1, n_arms)
    lists = {name: pa.ListArray.from_arrays(offsets, x) for name, x in own.items()}
    pq.write_table(pa.table({"request": np.arange(n_requests), **lists, "action": action}), folder / "lists.parquet")
    shown = (np.arange(n_arms) == action[:, None]).ravel()
    pq.write_table(
        pa.table({"request": np.arange(n_requests).repeat(n_arms), **own, "shown": shown}), folder / "long.parquet"
    )


def long_logs(run: Run, folder: Path) -> None:
    """A long log gets every candidate's propensity. Lists are timed with all arms, and with the played one alone."""
    lines = {
        "long": "score long.parquet --request request --chosen shown --action item -o long_out.parquet",
        "all_arms": "score lists.parquet --all-arms -o all_out.parquet",
        "played": "score lists.parquet -o played_out.parquet",
    }
    for n_rows, repeats in (run.size(1_000_000), 2), (run.size(5_000_000), 1):  # the first run compiles
        write_long_log(folder, n_rows)
        found = {name: [command(folder, *line.split()) for _ in range(repeats)][-1] for name, line in lines.items()}
        wide = pq.read_table(folder / "all_out.parquet", columns=[f"propensity_{i}" for i in range(10)])
        own = pq.read_table(folder / "long_out.parquet", columns=["propensity"])[0].to_numpy()
        seconds, megabytes = found.pop("long")
        run.record(
            f"score, long log of {n_rows:,} rows",
            seconds=seconds,
            peak_mb=megabytes,
            **{f"times_lists_{name}": seconds / x[0] for name, x in found.items()},
            difference=float(np.abs(own - np.column_stack(wide.columns).ravel()).max()),
        )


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
        long_logs(run, folder)
