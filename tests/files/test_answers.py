"""What `evaluate` tells a reader who is no statistician: targets by name, batches, units and the opening sentence."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.files.logs import write
from tests.files.test_replay import bandit_log
from tsprop_jax import logs, ope
from tsprop_jax._driver import stream

RNG = np.random.default_rng(0)
ARMS = np.array(["a", "b", "c"])
ACTION = RNG.choice(3, 6000, p=[0.2, 0.3, 0.5])
FIXED = pd.DataFrame(
    {
        "action": ARMS[ACTION],
        "reward": 1 * (RNG.random(6000) < np.array([0.1, 0.2, 0.3])[ACTION]),
        "propensity": np.array([0.2, 0.3, 0.5])[ACTION],
        "user": RNG.integers(300, size=6000),
    }
)
RATES = FIXED.groupby("action")["reward"].mean().to_numpy()


@pytest.fixture(scope="module")
def adaptive():
    return logs.replay(bandit_log(), "beta", batch="day", all_arms=True, progress=False)


def test_targets_that_need_no_posterior(tsprop):
    write("log.parquet", FIXED), write("shares.csv", "arm,share\nb,0.25\nc,0.75\n")
    write("arms.csv", "arm,alpha,beta\na,9,1\nb,18,2\nc,1,1\n")
    targets = "--target each --target uniform --target shares.csv --target greedy:arms.csv"
    found = json.loads(tsprop(f"evaluate log.parquet {targets} --json").out)["targets"]
    shares = dict(zip([f"always {x}" for x in ARMS], np.eye(3), strict=True))
    shares |= {"uniform": np.ones(3) / 3, "shares": np.array([0, 0.25, 0.75]), "greedy arms": np.array([0.5, 0.5, 0])}
    assert list(found) == list(shares)
    for name, share in shares.items():
        assert found[name]["ips"]["value"] == pytest.approx(
            np.mean(share[ACTION] / FIXED["propensity"] * FIXED["reward"])
        )
    assert [found[f"always {x}"]["stabilised"]["value"] for x in ARMS] == pytest.approx(RATES)
    tsprop("evaluate log.parquet --target always:z", error=["no arm 'z'", "'a', 'b', 'c'"])


def test_the_greedy_version_of_a_logs_own_posteriors():
    log = pd.DataFrame(
        {"loc": [[1, 0], [0, 1], [1, 1]] * 10, "scale": 1.0, "action": 0, "reward": [1, 2, 4] * 10, "propensity": 0.5}
    )
    assert logs.evaluate(log, ("greedy", log)).to_dict()["targets"]["greedy"]["ips"]["value"] == pytest.approx(
        (2 + 4) / 3
    )


@pytest.mark.parametrize("unit", [None, "user"])
def test_streaming_gives_what_the_arrays_give(adaptive, unit, monkeypatch):
    monkeypatch.setattr(stream, "_BATCH_ROWS", 170)
    log = adaptive.assign(user=np.arange(len(adaptive)) % 97).sample(frac=1, random_state=0)
    found = logs.evaluate(log, ["always:a", "uniform"], batch="day", unit=unit).to_dict()
    action, p = np.searchsorted(ARMS, log["action"]), log[[f"propensity_{x}" for x in ARMS]].to_numpy()
    arrays, groups = (log["reward"], action, np.ones(3) / 3, p), {"batch": log["day"], "unit": unit and log[unit]}
    assert found["targets"]["uniform"]["stabilised"] == pytest.approx(ope.stabilised(*arrays, **groups)._asdict())
    for difference, baseline in (found["differences"][1], p), (found["differences"][2], [1, 0, 0]):
        assert difference["estimates"]["stabilised"] == pytest.approx(
            ope.stabilised(*arrays, **groups, baseline=baseline)._asdict()
        )
    weight, units = 1 / 3 / log["propensity"], {"unit": groups["unit"]}
    assert found["targets"]["uniform"]["snips"] == pytest.approx(ope.snips(log["reward"], weight, **units)._asdict())


def test_batches_are_taken_from_keys_of_time_alone(adaptive, tmp_path):
    raw = adaptive[["day", "action", "reward"]]
    logs.replay(raw, "beta", batch="day", posteriors=tmp_path / "arms.csv", progress=False)
    table, wanted = pd.read_csv(tmp_path / "arms.csv"), logs.evaluate(adaptive, "uniform", batch="day").to_dict()
    found = logs.evaluate(raw, "uniform", logging=table, on="day").to_dict()
    assert found["targets"]["uniform"]["stabilised"] == pytest.approx(wanted["targets"]["uniform"]["stabilised"])
    raw, table = (x.assign(country="c" + x["day"].str[-2:]).drop(columns="day") for x in (raw, table))
    found = logs.evaluate(raw, "uniform", logging=table, on="country").to_dict()["targets"]["uniform"]
    assert found["stabilised"]["value"] == pytest.approx(found["snips"]["value"])


def test_a_policy_that_changed_is_noticed(adaptive):
    for log in adaptive.drop(columns="day"), adaptive.sample(frac=1, random_state=0):
        assert "Pass batch=" in logs.evaluate(log, "uniform").to_dict()["warnings"]["uniform"][0]
    assert not logs.evaluate(FIXED.assign(day=np.arange(6000) // 500), "uniform").to_dict()["warnings"]["uniform"]
    assert "all_arms=True" in str(
        logs.evaluate(adaptive[["day", "action", "reward", "propensity"]], "uniform", batch="day")
    )


def test_it_opens_with_the_answer(tsprop):
    write("log.parquet", FIXED), write("same.csv", "arm,share\na,0.2\nb,0.3\nc,0.5\n")
    line = "evaluate log.parquet --target always:a --target always:c --target same.csv --report report.html"
    out = tsprop(line).out
    worse, better, same = out.splitlines()[:3]
    assert (
        worse.startswith("always a: worse than")
        and better.startswith("always c: better than")
        and "cannot tell" in same
    )
    percent, lower, upper = map(float, re.search(r"or (\S+)% \((\S+)% to (\S+)%\)", better).groups())
    assert (
        percent == pytest.approx(100 * (RATES[2] / FIXED["reward"].mean() - 1), abs=0.5)
        and lower < 100 * (0.3 / 0.23 - 1) < upper
    )
    assert re.search(r"^always c +0\.\d{3} +0\.\d{3} to 0\.\d{3} ", out, re.M)
    assert not re.search(r"^(direct|clipped|switch|shrinkage).* to ", out, re.M)
    page = Path("report.html").read_text()
    assert page.index("always a: worse than") < page.index("<table") and "Quantiles" not in page
    assert tsprop(f"{line} --cost").out.startswith("always a: better than the logging policy. Mean cost")


def test_a_failed_check_is_in_the_opening_sentence(tmp_path):
    wrong = {"arm": ARMS, "alpha": [1, 1, 1], "beta": [1, 1, 1]}
    found = logs.evaluate(FIXED.drop(columns="propensity"), "always:c", logging=wrong, report=tmp_path / "report.html")
    assert "but see the doubts" in str(found).splitlines()[0] and "does not agree" in str(found).splitlines()[1]
    assert 'class="answer doubted"' in (tmp_path / "report.html").read_text()
