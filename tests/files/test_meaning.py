"""What labels and times are taken to mean, and when that is said to be a guess."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from tsprop_jax import logs
from tsprop_jax._tables import times
from tsprop_jax._tables.labels import lookalikes
from tsprop_jax._tables.ordering import Ordering

# Arm a pays in the first update and again in the second. Against a uniform b, its chance is its posterior mean.
SHUFFLE, CHANCES = [1, 2, 0], [2 / 3, 3 / 4, 1 / 2]
DAYS = ["Wed", "Thu", "Fri"]


def replayed(values, kind=pd.DataFrame, **options):
    log = kind({"action": ["a"] * 3, "reward": [1] * 3, "t": values})
    log = log.iloc[SHUFFLE] if kind is pd.DataFrame else log[SHUFFLE]
    with warnings.catch_warnings(record=True, action="always") as said:
        found = logs.replay(log, "beta", arms="a,b", progress=False, **options)["propensity"]
    return list(found), " ".join(str(x.message) for x in said)


@pytest.mark.parametrize(
    "values, options",
    [
        (["Dec 2024", "January 2025", "Feb-2025"], {}),
        (["11/2024", "12/2024", "1/2025"], {}),
        (["Q4 2024", "Q1 2025", "Q2 2025"], {}),
        (["W52-2024", "W1-2025", "W2-2025"], {}),
        (["2024-52", "2025-01", "2025-13"], {}),
        (["week 9", "week 10", "week 11"], {}),
        (["wave A", "wave B", "wave C"], {}),
        ([20241231, 20250101, 20250102], {}),
        (["30/03/25", "31/03/25", "01/04/25"], {}),
        (["15/01/24", "15/02/24", "15/03/24"], {}),
        (["01.02.24", "01.03.24", "01.04.24"], {}),
        (["13/03/25", "14/03/25", "12/04/25"], {}),
        ([241231, 250101, 250102], {}),
        ([1001, 1002, 1003], {}),
        (["01.01.2025", "01.02.2025", "01.03.2025"], {}),
        (["03.12.2025", "03.13.2025", "04.01.2025"], {}),
        (["03.11.2025", "03.12.2025", "04.01.2025"], {"date_order": "mdy"}),
        (["25-03-30", "25-03-31", "25-04-01"], {"date_order": "ymd"}),
        (pd.period_range("2024-12", periods=3, freq="M"), {}),
        (pd.Categorical(DAYS, ["Tue", *DAYS], ordered=True), {}),
        (pl.Series(DAYS, dtype=pl.Enum(DAYS)), {"kind": pl.DataFrame}),
    ],
)
def test_batches_whose_order_is_certain(values, options):
    assert replayed(values, batch="t", **options) == (pytest.approx(CHANCES), "")


@pytest.mark.parametrize(
    "values",
    [
        DAYS,
        ["pilot", "main", "late"],
        ["1.8", "1.9", "1.10"],
        ["wk 52 2024", "wk 1 2025", "wk 2 2025"],
        [51, 52, 1],
        ["11.2024", "12.2024", "01.2025"],
        ["30032025", "31032025", "01042025"],
        ["12302024", "12312024", "01012025"],
        [301224, 311224, 10125],
        ["30.03", "31.03", "01.04"],
        ["01/11", "01/12", "01/01"],
        ["1230", "1231", "0101"],
        ["22:00", "23:00", "00:00"],
        ["W50", "W51", "W2"],
        ["M", "T", "F"],
    ],
)
def test_batches_whose_order_is_a_guess(values):
    assert "do not say which came first" in replayed(values, batch="t")[1]


@pytest.mark.parametrize("column", ["batch", "time"])
@pytest.mark.parametrize("values", [["25-03-30", "25-03-31", "25-04-01"], ["03.11.2025", "03.12.2025", "04.01.2025"]])
def test_dates_that_read_better_in_another_order(values, column):
    with pytest.raises(logs.LogError, match="date_order="):
        replayed(values, **{column: "t"})


@pytest.mark.parametrize(
    "values, expected",
    [
        ([20250301, None], ["2025-03-01", times.NEVER]),
        (["20250301", "20250302", "20250332", "NA"], ["2025-03-01", "2025-03-02", times.UNREADABLE, times.NEVER]),
        ([20250301.0], ["2025-03-01"]),
        ([2025030114], ["2025-03-01T14"]),
        ([20250301143005], ["2025-03-01T14:30:05"]),
        ([1740787200, 1740787200000], ["2025-03-01"] * 2),
        ([5, 86400], ["1970-01-01T00:00:05", "1970-01-02"]),
        (["Mar 2025", "2025Q2", "2025-05"], ["2025-03-01", "2025-04-01", "2025-05-01"]),
        (pd.period_range("2025-03-05", periods=1, freq="W"), ["2025-03-03"]),
        ([f"2025-10-26T02:30:00+0{x}:00[Europe/Paris]" for x in (2, 1)], ["2025-10-26T00:30", "2025-10-26T01:30"]),
    ],
)
def test_times(values, expected):
    counts = [x if isinstance(x, int) else np.datetime64(x, "us").astype(int) for x in expected]
    assert times.microseconds(pa.array(values), None).tolist() == counts


@pytest.mark.parametrize("column", ["batch", "time"])
def test_the_logs_own_order_speaks_for_a_reading_of_dates(column):
    def chances(dates):
        log = {"action": ["a"] * len(dates), "reward": [1] * len(dates), "t": list(dates)}
        return logs.replay(log, "beta", arms="a,b", progress=False, **{column: "t"})["propensity"]

    months, mondays = (pd.date_range("2025-01-01", periods=n, freq=x) for n, x in ((24, "MS"), (8, "WOM-1MON")))
    with warnings.catch_warnings(action="ignore"):  # that arm b is never played
        for dates in months.strftime("%d.%m.%y"), mondays.strftime("%d.%m.%Y"):
            assert chances(dates) == pytest.approx([(i + 1) / (i + 2) for i in range(len(dates))])
    with pytest.raises(logs.LogError, match="date_order="):
        chances(months.strftime("%y-%m-%d"))


@pytest.mark.parametrize("value", [250301, 202503, 31122024, 2503011430, 20250301143000123, "12.2024", "31.03"])
def test_seconds_that_look_like_dates(value):
    with pytest.warns(UserWarning, match="read as seconds"):
        times.microseconds(pa.array([value, None]), None)


def test_outer_spaces_and_composed_accents_make_no_new_arm():
    log = {"action": ["caf\xe9", "b", " cafe\u0301 "], "reward": [1, None, 1]}
    assert logs.replay(log, "beta", progress=False)["propensity"] == pytest.approx([1 / 2, 1 / 3, 2 / 3])


def test_an_hour_that_a_zone_repeats():
    with pytest.warns(UserWarning, match="need an offset"):
        times.microseconds(pa.array(["2025-10-26 02:30 Europe/Paris"]), None)


def test_only_what_can_mean_nothing_else_is_a_time():
    for labels in ["2025-03-01"], ["Jan 2025"], ["01/02/2024", "01/03/2024"], ["2025-03-01 10:00:00.000000Z"]:
        assert Ordering.of(labels, None).is_time
    for labels in ["30001", "30002"], ["20250301"], ["10.11.12"], ["May", "June"], ["2025-03-01", "other"], []:
        assert not Ordering.of(labels, None).is_time


@pytest.mark.parametrize("other", ["5,000", "5.000"])
def test_a_thousand_is_not_one(other):
    shares = {"arm": ["5", other], "share": [0.25, 0.75]}
    with warnings.catch_warnings(action="ignore"):
        assert logs.score({"action": [other, "5"]}, shares)["propensity"] == pytest.approx([0.75, 0.25])
    with pytest.raises(logs.LogError, match="no such arm"):
        logs.score({"action": [other]}, shares | {"arm": [5, 5000]})


def test_three_decimals_still_match_a_whole_number():
    found = logs.score({"action": ["1.000", "0.000"]}, {"arm": [0, 1], "share": [0.25, 0.75]})
    assert found["propensity"] == pytest.approx([0.75, 0.25])


@pytest.mark.parametrize("other", ["Red one", "red  one", "red\xa0one", "redone", "\uff52ed one", "red one\u200b"])
def test_labels_that_look_alike(other):
    assert f"'red one', {other!r}" in lookalikes(["red one", "blue", other], "action")
    assert lookalikes(["blue", other], "action") is None
