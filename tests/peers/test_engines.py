"""The recipes of docs/scaling.md on the real engines, locally. `make test-engines` installs them and runs these."""

import re
import sys

import pytest

from tests.files.logs import P_A, TABLE, read, write
from tests.shared import ROOT


def run_recipe(engine, folder, monkeypatch, **names):
    monkeypatch.chdir(folder)
    write("arms.csv", TABLE), write("log.parquet", {"action": ["a", "b"] * 50, "n": range(100)})
    (recipe,) = re.findall(rf"^```python {engine}\n(.*?)^```", (ROOT / "docs" / "scaling.md").read_text(), re.S | re.M)
    exec(recipe, names)
    found = read("scored")
    assert sorted(found["n"]) == list(range(100))
    assert found["propensity"] == pytest.approx([(P_A, 1 - P_A)[n % 2] for n in found["n"]])


def test_spark(tmp_path, monkeypatch):
    sql = pytest.importorskip("pyspark.sql")
    monkeypatch.setenv("PYSPARK_PYTHON", sys.executable), monkeypatch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
    monkeypatch.chdir(tmp_path)
    local = {"spark.ui.enabled": "false", "spark.driver.host": "127.0.0.1", "spark.driver.bindAddress": "127.0.0.1"}
    with sql.SparkSession.builder.master("local[1]").config(map=local).getOrCreate() as spark:
        run_recipe("spark", tmp_path, monkeypatch, spark=spark)


def test_ray(tmp_path, monkeypatch):
    # Ray then binds to loopback, does not look up this machine's address, and sends no statistics.
    for name in ("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "RAY_USAGE_STATS_ENABLED"):
        monkeypatch.setenv(name, "0")
    ray = pytest.importorskip("ray")
    monkeypatch.chdir(tmp_path)
    with ray.init(
        "local", num_cpus=2, include_dashboard=False, _node_ip_address="127.0.0.1", object_store_memory=10**8
    ):
        run_recipe("ray", tmp_path, monkeypatch)
