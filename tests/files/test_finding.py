"""Which files a path stands for, how they become one log, and where a job may write."""

import datetime
import gzip
import warnings
from pathlib import Path

import pyarrow as pa
import pytest

from tests.files.logs import TABLE, write
from tsprop_jax import logs
from tsprop_jax._tables.opening import open_source
from tsprop_jax._tables.options import Options

SHARES = {"arm": ["a", "b"], "share": [0.5, 0.5]}
DAY, NOON = datetime.date(2025, 3, 1), datetime.datetime(2025, 3, 1, 12)


@pytest.fixture(autouse=True)
def at_home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path), monkeypatch.setenv("HOME", str(tmp_path))


def put(*names):
    """Each file has one row, which holds the file's name."""
    for name in names:
        text = f'{{"action": "a", "file": "{name}"}}' if ".json" in name else f"action,file\na,{name}\n"
        content = gzip.compress(text.encode()) if name.endswith(".gz") else text
        write(f"l/{name}", {"action": ["a"], "file": [name]} if ".parquet" in name else content)


def files_read(path):
    with warnings.catch_warnings(record=True, action="always") as said:
        return logs.score(path, SHARES)["file"].to_pylist(), " ".join(str(x.message) for x in said)


@pytest.mark.parametrize(
    "path, read, named",
    [
        ("l", ["1.parquet"], ["2.csv", "3.json", "4.avro"]),
        ("l", ["1.csv", "2.jsonl"], ["3.json", "4.txt", "_5.csv", "_old/6.csv"]),
        ("l", ["log.csv", "log.csv.1.gz", "log.csv.2", "log.csv.10.gz"], []),
        ("l", ["log.csv"], ["log.csv.bak", "log.csv~", "log.csv.old.gz", "log.csv.mine", "log.parquet.tmp"]),
        ("l", ["log.csv.aa", "log.csv.part1"], []),
        ("l", ["1.json"], ["summary.xlsx"]),
        ("l", ["000000_0", "000001_0"], []),
        ("l", ["2025.03.01.csv", "old.csv", "temp.csv"], []),
        ("l/*", ["1.parquet", "2.csv", "3.log"], ["2.csv.bak"]),
        ("l", ["log.parquet"], ["log.parquet.bak.1", "log.parquet.copy"]),
        ("l", ["log (1).csv.gz", "log (2).csv.gz"], []),
        ("l/*", ["1.csv", "a/2.parquet", "b/3.csv"], ["a/4.csv"]),
        ("l/*.bak", ["1.csv.bak"], []),
        ("l/_*.csv", ["_1.csv"], []),
        ("l/**/*.csv", ["day=1/1.csv"], []),
        ("l/**", ["day=1/1.csv", "day=2/1.csv"], []),
    ],
)
def test_a_file_is_read_or_named(path, read, named):
    put(*read, *named, "_temporary/0/9.csv", ".ipynb_checkpoints/9.csv")
    write("l/README.md", "Logs"), write("l/_SUCCESS", ""), write("l/_committed_1", "{}")
    found, said = files_read(path)
    assert found == read and bool(said) == bool(named) and all(repr(name) in said for name in named)


@pytest.mark.parametrize(
    "twin", ["log.csv.gz", "log (1).csv", "log - Copy.csv", "log.bak.csv", "latest.csv", "old/log.csv"]
)
def test_a_likely_copy_is_named(twin):
    put("log.csv")
    Path("l/latest.csv").symlink_to("log.csv") if twin == "latest.csv" else put(twin)
    assert all(words in files_read("l")[1] for words in (twin, "log.csv", "looks like a copy"))


def test_a_file_whose_rewards_have_another_name():
    write("l/1.csv", "action,reward\na,1\n"), write("l/2.csv", "action,rewards\nb,1\n")
    with pytest.warns(UserWarning, match="no column 'reward' in 'l/2.csv'"):
        logs.replay("l", "beta", progress=False)


def test_a_label_stored_in_32_bits_and_in_64():
    for bits in 32, 64:
        write(f"l/{bits}.parquet", {"action": pa.array([9.99, 5], f"float{bits}"), "reward": [1, 0]})
    with pytest.warns(UserWarning, match="differ only in"):
        logs.replay("l", "beta", progress=False)


def test_rotated_files_have_no_sure_order():
    put("log.csv.1", "log.csv.2")
    assert not open_source("l", Options()).unordered
    put("log.csv")
    assert "older" in open_source("l", Options()).unordered


@pytest.mark.parametrize("path", ["l", "l/day=1", "l/*", "l/*/*.parquet", "l/day=1/*.parquet", "*/**/*.parquet"])
@pytest.mark.parametrize(
    "sign, words",
    [
        ("_INCOMPLETE", "has not finished"),
        (f"day=1/part-0000000-of-0000002-{'0' * 16}.parquet", "lost a part"),
        ("metadata/v1.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
        (f"_delta_log/{0:020}.json", "Delta"),
    ],
)
def test_every_way_in_has_the_same_guards(path, sign, words):
    put("day=1/1.parquet"), write(f"l/{sign}", "")
    with pytest.raises(logs.LogError, match=words):
        logs.score(path, SHARES)


@pytest.mark.parametrize(
    "log, output",
    [
        ("~/l/a/1.csv", "l/a/1.csv"),
        ("l/a/1.csv", "~/l/a/1.csv"),
        ("l/a/1.csv", "arms.csv"),
        ("~/l", "l/new.csv"),
        ("l", "far/new.csv"),
        ("l/*", "l/a/new.parquet"),
        ("l/*/*.csv", "far/new.csv"),
        ("l/**/*.csv", "l/new.csv"),
        ("~/l/a/*.csv", "l/b/../l/a/new.csv"),
        ("l/b/[2].csv", "far/2.csv"),
    ],
)
def test_no_job_writes_over_or_among_its_input(log, output):
    put("a/1.csv"), write("arms.csv", TABLE), write("far/2.csv", "action\nb\n"), Path("l/b").symlink_to("../far")
    before = {x: x.read_bytes() for x in Path().rglob("*.*")}
    with pytest.raises(logs.LogError, match="choose another output"):
        logs.score(log, "~/arms.csv", output=output)
    assert before == {x: x.read_bytes() for x in Path().rglob("*.*")}


def test_an_output_beside_a_pattern_that_it_does_not_match():
    put("1.csv")
    logs.score("l/*.csv", SHARES, output="~/l/out.parquet"), logs.score("l/*.csv", SHARES, output="out.csv")
    assert Path("l/out.parquet").exists() and Path("out.csv").exists()


@pytest.mark.parametrize(
    "first, second, both",
    [
        (pa.array(["x"]).dictionary_encode(), pa.array(["y"], pa.large_string()), ["x", "y"]),
        (pa.array(["x"], pa.string_view()), ["y"], ["x", "y"]),
        (pa.array([1]).dictionary_encode(), [2.5], [1, 2.5]),
        ([True], [0.5], [1, 0.5]),
        ([7], ["007"], ["7", "007"]),
        (pa.array([None], pa.float64()), ["y"], [None, "y"]),
        (pa.array([None], pa.float64()), [NOON], [None, NOON]),
        ([2**60 + 1], [1.5], [str(2**60 + 1), "1.5"]),
        ([{"x": "a"}], pa.array([{"x": "b"}], pa.struct({"x": pa.string_view()})), [{"x": "a"}, {"x": "b"}]),
        ([DAY], [NOON], [NOON.replace(hour=0), NOON]),
        (pa.array([1], pa.timestamp("ns")), pa.array([1], pa.timestamp("us")), [1, 1000]),
        (pa.array([1], pa.timestamp("ms", "Asia/Tokyo")), pa.array([1], pa.timestamp("us", "UTC")), [1000, 1]),
        (pa.array([[1, 2]], pa.list_(pa.float32(), 2)), pa.array([[3]], pa.large_list(pa.int64())), [[1, 2], [3]]),
        ([{"x": 1}], [{"y": 2}], [{"x": 1, "y": None}, {"x": None, "y": 2}]),
    ],
)
def test_files_whose_types_and_names_differ_harmlessly(first, second, both):
    write("l/1.parquet", {"action": ["a"], "value": first}), write("l/2.parquet", {"Action": ["b"], "Value ": second})
    found = logs.score("l", SHARES)
    assert found["action"].to_pylist() == ["a", "b"]
    assert found["value"].to_pylist() == pa.array(both, found["value"].type).to_pylist()


@pytest.mark.parametrize("first, second", [([1], [[1]]), ([1], [NOON]), ([NOON], [NOON.astimezone(datetime.UTC)])])
def test_types_that_mean_different_things_are_refused(first, second):
    write("l/1.parquet", {"action": ["a"], "value": first}), write("l/2.parquet", {"action": ["b"], "value": second})
    with pytest.raises(logs.LogError, match="disagree: 'value'"):
        logs.score("l", SHARES)


def test_a_partitions_key_that_some_files_hold_too():
    write("l/day=2025-03-01/p.parquet", {"action": ["a"], "day": [DAY]})
    write("l/day=2025-03-02/p.parquet", {"action": ["b"]})
    assert logs.score("l", SHARES)["day"].to_pylist() == [DAY, DAY.replace(day=2)]


def test_numbers_beside_text_with_decimal_commas():
    write("l/1.parquet", {"action": ["a"], "reward": [1.125], "propensity": [0.5]})
    write("l/2.csv", "action;reward;propensity\nb;1.000;0,5\n")
    assert logs.evaluate("l/*", "uniform", decimal=",").to_dict()["logged"]["value"] == pytest.approx(1001.125 / 2)
