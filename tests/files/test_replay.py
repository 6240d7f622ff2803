"""`replay`, against a sampler that records its own posteriors, and against a real experiment."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

from tests import exact
from tests.files import sampler
from tests.files.logs import read, write
from tests.shared import SHARED
from tsprop_jax import logs
from tsprop_jax._driver import stream

SCHEDULES = {
    "row": {},
    "batch": {"batch": "round"},
    "clock": {"time": "at", "every": "1h"},
    "late": {"time": "at", "every": "1h", "reward_time": "paid"},
}
MODELS = ["beta", "normal", "linear", "logistic"]
pytestmark = pytest.mark.filterwarnings("ignore:the replay leaves out")  # the late rewards that never came


def replayed(log, model="beta", **options):
    return logs.replay(log, model, progress=False, **options)["propensity"].to_numpy()


def beta_chances(successes, failures):
    return exact.propensities("Beta", 1 + np.array(successes), 1 + np.array(failures))


def bandit_log(n_batches=12, size=150, rates=(0.3, 0.4, 0.5), joins=0, epsilon=0.0, seed=0):
    """Daily updates. The last arm is there from batch `joins`."""
    rng, counts, days = np.random.default_rng(seed), np.ones((2, len(rates))), []
    for day in range(n_batches):
        draws = rng.beta(*counts, (size, len(rates)))[:, : None if day >= joins else -1]
        action = np.where(rng.random(size) < epsilon, rng.integers(draws.shape[1], size=size), draws.argmax(1))
        reward = 1 * (rng.random(size) < np.array(rates)[action])
        np.add.at(counts, (1 - reward, action), 1)
        days.append(pd.DataFrame({"day": f"2025-03-{day + 1:02}", "action": sampler.ARMS[action], "reward": reward}))
    return pd.concat(days, ignore_index=True)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("model", MODELS)
def test_each_model_and_schedule(model, schedule, monkeypatch):
    log, options = sampler.simulate(model, schedule), sampler.keywords(model) | SCHEDULES[schedule] | {"arms": "a,b,c"}
    found = replayed(log, model, **options)
    np.testing.assert_allclose(found, log["truth"], rtol=1e-6)
    changed = log.assign(reward=log["reward"].where(log.index < 25, 1 - log["reward"]))
    assert (replayed(changed, model, **options) == found)[:26].all()
    monkeypatch.setattr(stream, "_BATCH_ROWS", 9)
    for rows in [log] + [log.sample(frac=1, random_state=0)] * (schedule != "row"):
        np.testing.assert_allclose(replayed(rows, model, **options), rows["truth"], rtol=1e-6)


@pytest.mark.parametrize("schedule", ["row", "late"])
@pytest.mark.parametrize(
    "model, extra",
    [
        (model, x)
        for model in MODELS[:3]
        for x in ({"discount": 0.7}, {"window": 3, "discount": 0.9}, {"smallest": True})
    ]
    + [("logistic", {"window": 3})],
)
def test_forgetting_and_the_smallest_draw(model, extra, schedule, monkeypatch):
    monkeypatch.setattr(stream, "_BATCH_ROWS", 9)
    log = sampler.simulate(model, schedule, 25, **extra)
    found = replayed(log, model, arms="a,b,c", **sampler.keywords(model), **SCHEDULES[schedule], **extra)
    np.testing.assert_allclose(found, log["truth"], rtol=1e-6)


def test_a_long_log_that_updates_after_every_row():
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"action": rng.integers(2, size=5000), "reward": rng.normal(size=5000)})
    own = np.eye(2)[log["action"]]
    n, total = ((x.cumsum(0) - x) for x in (own, own * log[["reward"]].to_numpy()))
    truth = special.ndtr(((total / (1 + n)) @ [1, -1]) * (own @ [1, -1]) / np.sqrt((1 / (1 + n)).sum(1)))
    with pytest.warns(UserWarning, match="could not have played"):
        np.testing.assert_allclose(replayed(log, "normal"), truth, rtol=1e-4)


def test_segments_slates_mixing_and_exploration_sampling():
    log = pd.DataFrame({"site": list("xyxxy"), "action": list("aabcb"), "reward": [1, 0, 0, 1, 1]})
    after = beta_chances([1, 0, 0], [0, 1, 0])
    assert replayed(log, by="site") == pytest.approx([1 / 3, 1 / 2, 1 / 4, after[2], 2 / 3])
    spread, x = after * (1 - after), log[log["site"] == "x"]
    assert replayed(x, rule="exploration-sampling", epsilon=0.3)[2] == pytest.approx(
        0.7 * spread[2] / spread.sum() + 0.1
    )
    slates = pd.DataFrame({"slot": [1, 2, 1, 2], "action": list("abca"), "reward": [1, 0, 0, 0]})
    later = exact.slate("Beta", ([2, 1, 1], [1, 2, 1]), 2)
    assert replayed(slates, position="slot") == pytest.approx([1 / 3, 1 / 3, later[2, 0], later[0, 1]])


def test_dates_in_mixed_spellings_and_a_window_of_time():
    days = ["10 Mar 2025", "2025-03-09", "03/13/2025", "2025-03-09T00:00:00Z", "03/11/2025"]
    log = pd.DataFrame({"day": days, "action": list("aaaba"), "reward": [1, 1, 1, np.nan, 1]})
    for schedule in {"batch": "day"}, {"time": "day"}, {"time": "day", "every": "1d"}:
        assert replayed(log, **schedule) == pytest.approx([2 / 3, 1 / 2, 4 / 5, 1 / 2, 3 / 4])
    assert replayed(log, time="day", window="2d") == pytest.approx([2 / 3, 1 / 2, 2 / 3, 1 / 2, 3 / 4])
    assert replayed(log.assign(day=["10", "9", "13", "9.0", "11"]), batch="day")[2] == pytest.approx(4 / 5)


@pytest.mark.parametrize("model", ["beta", "linear"])
def test_an_earlier_policy_as_the_prior(model):
    log, options = sampler.simulate(model, "batch"), {"features": "x"} if model == "linear" else {}
    policy = logs.fit(log[:21], model, **options)
    later = logs.replay(log[21:], model, prior=policy, batch="round", progress=False)
    np.testing.assert_allclose(later["propensity"][:7], logs.score(log[21:28], policy)["propensity"], rtol=1e-4)
    if model == "beta":
        np.testing.assert_allclose(later["propensity"], replayed(log, batch="round")[21:])


def test_the_command_with_its_table_and_report(tsprop):
    bandit_log().rename(columns={"action": "variant", "reward": "converted"}).to_csv("log.csv", index=False)
    named = "--action variant --reward converted --model beta"
    for schedule, key in ("--batch day", "day"), ("--time day --every 1d", "update"):
        said = tsprop(
            f"replay log.csv {named} {schedule} -o out.parquet --posteriors arms.csv --report report.html"
        ).err
        assert "'a', 'b', 'c' throughout" in said and "agree with the replayed policy" in said
        tsprop(f"score out.parquet --policy arms.csv --on {key} --action variant --prefix again_ -o again.parquet")
        np.testing.assert_allclose(read("again.parquet")["again_propensity"], read()["propensity"])
        assert len(json.loads(tsprop(f"show arms.csv --on {key} --action variant --json").out)["posteriors"]) == 12
    assert Path("report.html").read_text().count("<polyline") == 3
    found = json.loads(
        tsprop(f"evaluate log.csv {named} --logging replay --batch day --target each --report report.html --json").out
    )
    assert "propensity over time" in Path("report.html").read_text() and found["check"]["agrees"]
    for arm, rate in zip("abc", (0.3, 0.4, 0.5), strict=True):
        assert (estimate := found["targets"][f"always {arm}"]["stabilised"])["lower"] < rate < estimate["upper"]


def test_a_wrong_account_is_told_with_causes_that_fit(tsprop):
    bandit_log(epsilon=0.3).to_csv("log.csv", index=False)
    said = tsprop("replay log.csv --model beta --batch day -o out.parquet").err
    assert "could not have played" in said and "--epsilon" in said and "variance" not in said
    assert (
        "could not"
        not in tsprop("replay log.csv --model beta --batch day --epsilon 0.3 -o out.parquet --posteriors arms.csv").err
    )
    ahead = pd.read_csv("arms.csv")
    ahead.assign(day=ahead["day"].shift(3)).dropna().to_csv("ahead.csv", index=False)
    pd.read_csv("log.csv")[:-150].to_csv("most.csv", index=False)
    said = tsprop("check most.csv --policy ahead.csv --on day", status=3).out
    assert "next day" in said and "variance" not in said
    line = "evaluate log.csv --logging arms.csv --on day --target uniform --json"
    assert [json.loads(tsprop(line + more).out)["check"]["agrees"] for more in ("", " --epsilon 0.3")] == [False, True]


def test_a_mismatch_names_its_likely_causes(tsprop):
    bandit_log(epsilon=0.3).to_csv("log.csv", index=False)
    said = tsprop("replay log.csv --model beta --batch day -o out.parquet").err
    assert all(x in said for x in ("--burn-in", "--floor", "100rows", "top-two", "runner-up", "function"))
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"day": np.arange(400) // 100, "slot": [1, 2] * 200, "action": list("abba") * 100})
    log.assign(reward=rng.normal(50, 200, 400)).to_csv("log.csv", index=False)
    said = tsprop("replay log.csv --model normal --batch day -o out.parquet").err
    assert "own with --noise-variance" in said and "column 'slot' holds positions" in said


def test_one_impossible_action_is_a_mismatch():
    with pytest.warns(UserWarning, match="no chance at all of 1 logged action"):
        replayed(pd.DataFrame({"action": ["a", "b"], "reward": 1}), rule=lambda p: 0 * p + [1, 0])


def test_an_arm_that_joined_late(tsprop):
    (log := bandit_log(joins=5)).to_csv("log.csv", index=False)
    line = "replay log.csv --model beta --batch day -o out.parquet"
    assert "Arm 'c' was not played before 2025-03-06" in tsprop(line).err
    write("when.csv", "arm,from\nc,6 Mar 2025\n")
    for told in ("when.csv", "played"):
        said = tsprop(f"{line} --availability {told}").err
        assert (
            "'c' from 2025-03-06" in said and "could not" not in said and read()["propensity"][0] == pytest.approx(0.5)
        )
    write("when.csv", "arm,from,until\nc,,2025-03-07\n")
    row = log.index[(log["day"] > "2025-03-07") & (log["action"] == "c")][0] + 1
    tsprop(f"{line} --availability when.csv", error=[f"row {row},", "not available"])


@pytest.mark.parametrize(
    "row, words",
    [
        ("2025-03-02,,a,2", ["'reward'", "from 0 to 1"]),
        ("soon,,a,1", ["'at'", "not a date"]),
        (",,a,1", ["'at'", "missing"]),
        ("01/02/2025,,a,1", ["'at'", "--date-order"]),
        ("2025-03-02,2025-03-01 23:59,a,1", ["'paid'", "before its action"]),
    ],
)
def test_bad_rows_are_named(tsprop, row, words):
    write("log.csv", f"at,paid,action,reward\n2025-03-01,2025-03-01,a,1\n{row}\n2025-03-03,,b,\n")
    line = "replay log.csv --model beta --time at --reward-time paid -o out.parquet"
    tsprop(line, error=["row 2", *words])
    tsprop(f"{line} --on-error skip")
    assert read()["propensity"] == [pytest.approx(1 / 2), None, pytest.approx(1 / 3)]


@pytest.mark.skipif(not (SHARED / "trial").is_dir(), reason="the published experiment is not here")
def test_a_real_experiment():
    """Study 1 of Offer-Westort, Coppock and Green (2021). A last batch of one row shows the final chances."""
    published = pd.read_csv(SHARED / "trial" / "figure_3_study1_posterior_probs.csv").query("batch > 0").fillna(0)
    rows = [(x.topic, x.batch, x.arm, i < x.successes) for x in published.itertuples() for i in range(int(x.trials))]
    log = pd.DataFrame(rows, columns=["topic", "batch", "action", "reward"])
    longer = pd.concat([log, log.groupby("topic").head(1).assign(batch=11)])
    with pytest.warns(UserWarning, match="could not have played"):
        found = (
            logs.replay(longer, "beta", batch="batch", by="topic", all_arms=True).groupby(["topic", "batch"]).first()
        )
    chances = [found.loc[(x.topic, x.batch + 1), f"propensity_{x.arm}"] for x in published.itertuples()]
    assert len(chances) == 180 and np.abs(chances - published["posterior_prob"]).max() < 1e-5
    for topic, means in pd.read_csv(SHARED / "trial" / "figure_4_study1_mean_outcomes.csv").groupby("topic"):
        found = logs.evaluate(
            log[log["topic"] == topic], "each", logging="replay", model="beta", batch="batch", epsilon=0.1
        )
        ours = [found.to_dict()["targets"][f"always {arm}"]["snips"]["value"] for arm in means["arm"]]
        np.testing.assert_allclose(ours, means["estimate"], atol=0.01)
