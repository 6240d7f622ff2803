"""Delta tables that `deltalake` wrote have the rows and types that it reads."""

import datetime
import decimal

import pyarrow as pa
import pytest

from tsprop_jax import logs

deltalake = pytest.importorskip("deltalake")
SHARES = {"arm": ["a", "b"], "share": [0.5, 0.5]}
NOON = datetime.datetime(2025, 3, 1, 12, 0, 0, 5)
KEYS = {
    "text": ["x\u2028y", "a b/c=%20", None],
    "digits": ["1", "2", "3"],
    "whole": pa.array([1, -2, None], pa.int32()),
    "flag": [True, False, None],
    "day": [NOON.date(), datetime.date(9999, 12, 31), None],
    "local": [NOON] * 3,
    "moment": [NOON.replace(tzinfo=datetime.UTC)] * 3,
    "price": [decimal.Decimal("1.10")] * 3,
    "ratio": [0.5, 1e-9, 2.0],
}


def rows(first):
    return pa.table({"id": range(first, first + 3), "action": list("aba"), "x": [[1.0]] * 3} | KEYS)


def assert_same(path):
    theirs = pa.table(deltalake.QueryBuilder().register("t", deltalake.DeltaTable(path)).execute("select * from t"))
    ours = logs.score(path, SHARES).drop_columns(["propensity", "log_propensity"])
    assert ours.column_names == deltalake.DeltaTable(path).to_pyarrow_dataset().schema.names
    by_id = [sorted(x.to_pylist(), key=lambda row: row["id"]) for x in (ours, theirs)]
    assert by_id[0] == by_id[1]
    return ours


@pytest.mark.parametrize("key", KEYS)
def test_partitions_keep_their_types(tmp_path, key):
    deltalake.write_deltalake(tmp_path, rows(0), partition_by=key)
    assert assert_same(tmp_path)[key].type == rows(0)[key].type


@pytest.mark.parametrize("key", [None, "text"])
def test_a_table_through_its_life(tmp_path, key):
    def write(data, mode, **options):
        deltalake.write_deltalake(tmp_path, data, mode=mode, partition_by=key, **options)

    def table():
        return deltalake.DeltaTable(tmp_path)

    write(rows(0), "error")
    for change in (
        lambda: table().delete("action = 'b'"),
        lambda: write(rows(3), "append"),
        lambda: table().update({"action": "'b'"}, predicate="id = 3"),
        lambda: table().create_checkpoint(),
        lambda: write(rows(6).append_column("new", [[1, 2, 3]]), "append", schema_mode="merge"),
        lambda: table().optimize.compact(),
        lambda: (tmp_path / "_delta_log" / f"{0:020}.json").unlink(),
        lambda: table().alter.add_columns(deltalake.Field("unwritten", "double")),
        lambda: write(rows(9), "overwrite", schema_mode="overwrite"),
    ):
        change()
        assert_same(tmp_path)


def test_a_partition_or_a_pattern_has_only_current_rows(tmp_path):
    for first in 0, 3:
        deltalake.write_deltalake(tmp_path, rows(first), partition_by="digits", mode="overwrite")
    for path, ids in ("digits=1", [3]), ("digits=[12]/*.parquet", [3, 4]), ("**/*.parquet", [3, 4, 5]):
        assert sorted(logs.score(tmp_path / path, SHARES)["id"].to_pylist()) == ids
    assert len(logs.score(f"{tmp_path}*", SHARES)) == 3
    with pytest.raises(logs.LogError, match="inside the input"):
        logs.score(tmp_path / "digits=1", SHARES, output=tmp_path / "scored.parquet")
    for file in tmp_path.glob("digits=2/*"):
        file.unlink()
    with pytest.raises(logs.LogError, match="has lost"):
        logs.score(tmp_path, SHARES)


def test_replay_says_that_the_rows_have_no_order(tmp_path):
    deltalake.write_deltalake(tmp_path, rows(0).append_column("reward", [[0, 1, 0]]))
    with pytest.warns(UserWarning, match="Delta table keeps no order"):
        logs.replay(tmp_path, "beta", progress=False)
