"""The parsing that we wrote ourselves gives the right values or a `LogError`, whatever the bytes."""

import contextlib
import csv
import io
import json
import os
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.files.logs import TABLE
from tsprop_jax import logs
from tsprop_jax._policies import load_policy
from tsprop_jax._tables import labels, times
from tsprop_jax._tables import numbers as _numbers
from tsprop_jax._tables.opening import open_source
from tsprop_jax._tables.options import Options
from tsprop_jax._tables.ordering import Ordering
from tsprop_jax.logs import LogError

FLOATS = st.floats(allow_nan=False)
NUMBERISH = st.text("0123456789.,;-+eE []()/:\u00a0\u2212٣²nafT", max_size=14)
JSON_TABLE = '{"action": "a", "loc": 0.5, "scale": 1}\n{"action": 3, "loc": [0], "scale": {"x": null}}\n'
EDITS = st.lists(
    st.tuples(
        st.integers(0, 2000),
        st.integers(0, 3),
        st.sampled_from([b"", *(bytes([x]) for x in b'",;\t\r\n{}[]0a.\0\xff')]),
    ),
    max_size=4,
)


@given(st.lists(FLOATS, min_size=1), st.sampled_from(".,"))
def test_numbers_in_either_style(values, mark):
    other = ",."[mark == ","]
    texts = pa.array([f"{x:,}".translate({44: other, 46: mark}) for x in values])
    assert _numbers.numbers(texts, _numbers.Style.of(texts, ";", mark)).values.tolist() == values


@given(
    st.lists(st.lists(FLOATS, min_size=1), min_size=1),
    st.sampled_from([str, json.dumps, lambda x: f"{{{','.join(map(str, x))}}}"]),
)
def test_lists_as_text(rows, spell):
    found = _numbers.lists(pa.array(list(map(spell, rows))))
    assert (
        found.values.tolist() == sum(rows, [])
        and found.lengths.tolist() == list(map(len, rows))
        and not found.unreadable.any()
    )


@settings(max_examples=300)
@given(st.lists(NUMBERISH, min_size=1, max_size=4))
def test_any_cell_is_read_or_marked(texts):
    with warnings.catch_warnings(action="ignore"):
        found = _numbers.numbers(pa.array(texts), _numbers.Style.of(pa.array(texts), ",", None))
        lists = _numbers.lists(pa.array(texts))
    blank = np.array([not x.strip() or "nan" in x or x.strip().lower() in ("na", "n/a") for x in texts])
    assert (~np.isnan(found.values) | found.unreadable | found.ambiguous | found.stray | blank).all()
    assert lists.lengths.sum() == len(lists.values)
    assert len(times.instants(texts, None)) == len(labels.in_natural_order(texts)) == len(texts)


@given(
    st.lists(st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=8), min_size=1),
    st.sampled_from(",;\t"),
)
def test_cells_written_by_python_come_back(tmp_path, cells, delimiter):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([["action", "note"], *(["a", cell] for cell in cells)])
    (tmp_path / "log.csv").write_bytes(text.getvalue().encode())
    assert open_source(tmp_path / "log.csv", Options(quoting="standard")).head()["note"].to_pylist() == cells


@settings(max_examples=400)
@given(st.sampled_from(["table.csv", "table.jsonl", "policy.npz"]), EDITS)
def test_damaged_policies_load_or_are_refused(tmp_path, name, edits):
    data = {"table.csv": TABLE.encode(), "table.jsonl": JSON_TABLE.encode()}.get(name) or Path(__file__).with_name(
        "linear_v1.npz"
    ).read_bytes()
    for place, dropped, added in edits:
        data = data[: place % len(data)] + added + data[place % len(data) + dropped :]
    (tmp_path / name).write_bytes(data)
    with contextlib.suppress(LogError), warnings.catch_warnings(action="ignore"):
        assert load_policy(tmp_path / name, Options()).width > 0


LOGS = [
    b'action,at,note\na,2025-03-01 10:00,"x, ""y""\nz"\nb,01/13/2025,\\N\n',
    b'action\tnote\na\t"said \\"yes\\" twice"\nb\t[[1, 2], [3, 4]]\n',
    b'{"action": "a", "x": {"y": [1, null, {}]}, "at": 5}\n{"action": "b", "x": {"z": "\\ud83d"}, '
    b'"at": "1 Mar 2025"}\n',
    b'[{"action": "a", "x": [[1.5], []]}, {"action": "b", "x": true}]',
]


@settings(max_examples=int(os.environ.get("TSPROP_FUZZ", 300)))
@given(
    st.sampled_from(LOGS),
    EDITS,
    st.sampled_from(["out.csv", "out.jsonl", "out.parquet"]),
    st.sampled_from(["stop", "skip"]),
)
def test_damaged_logs_are_scored_or_refused(tmp_path, data, edits, output, on_error):
    for place, dropped, added in edits:
        data = data[: place % len(data)] + added + data[place % len(data) + dropped :]
    (tmp_path / "log").write_bytes(data)
    with contextlib.suppress(LogError), warnings.catch_warnings(action="ignore"):
        shares = {"arm": ["a", "b"], "share": [0.5, 0.5]}
        found = logs.score(tmp_path / "log", shares, output=tmp_path / output, on_error=on_error)
        assert found.n_rows + found.n_skipped <= data.count(b"\n") + data.count(b"\r") + 2


@settings(max_examples=200)
@given(st.lists(st.text("0123456789.,;-+: []()/TZUCMarx", max_size=26), min_size=1, max_size=4))
def test_any_time_or_matrix_is_read_or_marked(texts):
    found = _numbers.matrices(pa.array(texts))
    assert found.lengths.sum() == len(found.values) and len(times.microseconds(pa.array(texts), None)) == len(texts)
    assert set((ordering := Ordering.of(texts, None)).ranks) | set(ordering.reasons) == set(texts) - {""}
