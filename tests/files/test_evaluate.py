"""`tsprop evaluate`, its report, and `tsprop check`."""

import json
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from tests.files.logs import P_A, TABLE, two_arms, write
from tests.shared import SHARED, needs_obd
from tsprop_jax._driver import stream

NUMBERED = TABLE.replace("\na,", "\n0,").replace("\nb,", "\n1,")


def evaluated(tsprop, line, *more):
    return json.loads(tsprop(f"evaluate --json {line}", *more).out)


def numbers(tree):
    branches = tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else None
    return [tree] * isinstance(tree, float) if branches is None else [x for branch in branches for x in numbers(branch)]


@needs_obd
@pytest.mark.parametrize(
    "name, expected",
    [
        ("all_bts", [0.00405265, 0.00101345, 0.00401480, 0.00404770, 791.40]),
        ("all_random", [0.00456274, 0.00209188, 0.00478603, 0.00496239, 1643.24]),
        ("men_bts", [0.00423489, 0.00073683, 0.00445576, 0.00424557, 1374.40]),
        ("men_random", [0.00454006, 0.00118207, 0.00461021, 0.00458907, 2474.27]),
    ],
)
def test_real_logs(tsprop, name, expected):
    line = "--action item_id --position position --reward click --propensity propensity_score --target"
    found = evaluated(tsprop, line, SHARED / "obd" / f"{name[:3]}_prior.csv", SHARED / "obd" / f"{name}.csv.gz")
    ips, snips, beta_ips = (found["targets"][f"{name[:3]}_prior"][x] for x in ("ips", "snips", "beta_ips"))
    assert [ips["value"], ips["stderr"], snips["value"], beta_ips["value"], ips["ess"]] == pytest.approx(
        expected, rel=1e-5
    )


def test_estimates_match_numpy_whatever_the_batches(tsprop, monkeypatch):
    columns, logged = two_arms(2000)
    write("log.parquet", columns | {"propensity": logged, "half": np.full(2000, 0.5)}), write("arms.csv", NUMBERED)
    line = "log.parquet --target arms.csv --target-propensity half --features x"
    whole = evaluated(tsprop, line)
    monkeypatch.setattr(stream, "_BATCH_ROWS", 37)
    assert numbers(evaluated(tsprop, line)) == pytest.approx(numbers(whole), rel=1e-9)

    reward, weight = columns["reward"], np.where(columns["action"], 1 - P_A, P_A) / logged
    found, paired = whole["targets"]["arms"], whole["differences"][-1]["estimates"]["ips"]
    assert [found["ips"]["value"], found["ips"]["stderr"]] == pytest.approx(
        [np.mean(weight * reward), stats.sem(weight * reward)]
    )
    assert found["snips"]["value"] == pytest.approx(np.average(reward, weights=weight))
    assert paired["stderr"] == pytest.approx(stats.sem((0.5 / logged - weight) * reward))
    median = np.quantile(reward, 0.5, weights=weight, method="inverted_cdf")
    assert whole["quantiles"]["arms"]["0.5"]["value"] == pytest.approx(median, rel=1e-4)
    for name in ("direct", "doubly_robust", "normalised_doubly_robust"):
        assert found[name]["value"] == pytest.approx(1 - P_A, abs=0.1)
    assert found["doubly_robust"]["stderr"] < found["ips"]["stderr"]


def test_the_model_never_sees_the_row_it_predicts(tsprop):
    """Every arm is played once, so a model that saw a row would predict it; the others' mean is all it can know."""
    write("arms.csv", "action,loc,scale\n0,99,1\n1,0,1\n")
    write("log.csv", "action,reward,propensity\n0,100,0.5\n1,0,0.5\n")
    assert evaluated(tsprop, "log.csv --target arms.csv")["targets"]["arms"]["direct"]["value"] == pytest.approx(50)


def test_the_same_policy_gives_the_mean_reward(tsprop):
    columns, _ = two_arms(500)
    write("log.parquet", columns)
    found = evaluated(tsprop, "log.parquet --target log.parquet --logging log.parquet")
    assert [x["value"] for x in found["targets"]["log"].values()] == pytest.approx([columns["reward"].mean()] * 10)
    assert found["check"]["agrees"]


@pytest.mark.parametrize(
    "value, cause", [("", "missing"), ("0", "zero"), ("-1.2", "log probability"), ("35", "above 1")]
)
def test_bad_logged_propensities(tsprop, value, cause):
    write("arms.csv", TABLE), write("log.csv", f"action,reward,propensity\na,true,0.5\nb,false,{value}\n")
    tsprop("evaluate log.csv --target arms.csv", error=["row 2", "'propensity'", cause])
    found = evaluated(tsprop, "log.csv --target arms.csv --on-error skip")
    assert (found["n"], found["skipped"], found["targets"]["arms"]["ips"]["value"]) == (1, 1, pytest.approx(2 * P_A))


def test_a_target_without_the_logging_policys_keys(tsprop):
    write("daily.csv", "day,action,loc,scale\n1,a,0,1\n1,b,0,1\n2,a,0.5,1\n2,b,0,1\n"), write("arms.csv", TABLE)
    write("log.csv", "day,action,reward\n1,a,1\n2,b,1\n")
    found = evaluated(tsprop, "log.csv --logging daily.csv --on day --target arms.csv")
    assert found["targets"]["arms"]["ips"]["value"] == pytest.approx((2 * P_A + 1) / 2)


def test_arms_that_only_one_side_has(tsprop):
    (
        write("arms.csv", TABLE),
        write("log.csv", "action,reward,propensity\na,1,0.5\nc,1,0.5\n"),
        write("other.csv", NUMBERED),
    )
    warnings = tsprop("evaluate log.csv --target arms.csv").err
    assert "lacks the logged action" in warnings and f"{1 - P_A:.1%} of its probability" in warnings
    tsprop("evaluate log.csv --target other.csv", error="none of the logged actions")


def test_the_report_is_self_contained_and_labels_stay_text(tsprop):
    name = "<img src=x onerror=alert(1)>"
    write("log.csv", f"reward,propensity,{name}\n1,0.5,0.25\n0,0.5,0.75\n")
    tsprop("evaluate log.csv --report report.html --target-propensity", name)
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag, parser.handle_data = (
        lambda tag, attributes: tags.extend([tag, *dict(attributes)]),
        texts.append,
    )
    parser.feed(Path("report.html").read_text())
    assert "svg" in tags and not {"img", "script", "link", "src", "href"} & set(tags)
    assert (
        name in texts
        and any(x.startswith(f"{name}: cannot tell") for x in texts)
        and any("effective sample size is low" in x for x in texts)
    )


def test_check(tsprop):
    columns, logged = two_arms(3000)
    write("right.parquet", columns | {"propensity": logged})
    write("squared.parquet", columns | {"scale": [x**2 for x in columns["scale"]]})
    write("uniform.parquet", columns | {"propensity": np.full(3000, 0.5)})
    assert "rows agree" in tsprop("check right.parquet").out
    assert "variance" in tsprop("check squared.parquet", status=3).out
    assert "1/K" in tsprop("check uniform.parquet", status=3).out
