"""The program that XLA compiles for an A100. `make test-gpu-program` installs what is needed and runs these."""

import importlib.util

import pytest

from benchmarks import a100, gpu

needs_compiler = pytest.mark.skipif(not importlib.util.find_spec("jax_cuda13_plugin"), reason="no CUDA compiler here")
COMMONEST = ["Normal, all arms", "Normal, played action", "Normal, gradient", "Beta, all arms"]
MOST_GB = 8  # as docs/scaling.md states


@needs_compiler
@pytest.mark.parametrize(
    "name", [*COMMONEST, *(pytest.param(x, marks=pytest.mark.thorough) for x in gpu.PROGRAMS if "slates" in x)]
)
def test_few_launches_and_waits(name):
    found = gpu.counts(name, n_arms=12)
    assert 0 < found["launches"] <= 150 and found["waits"] <= 4
    assert found["temporary_gb"] < MOST_GB


@needs_compiler
@pytest.mark.thorough
def test_shared_weights_take_a_million_rows_in_one_block():
    found = gpu.counts("4 shared weights, rtol=0.03")
    assert 0 < found["launches"] <= 150 and found["waits"] <= 4 and found["temporary_gb"] < MOST_GB


@needs_compiler
def test_memory_does_not_grow_with_the_rows():
    few, many = (gpu.counts("Normal, all arms", n_rows)["temporary_gb"] for n_rows in (1 << 21, (1 << 25) - 5))
    assert many < 1.2 * few


def test_the_counting_itself():
    text = """%inner (a: f32[8]) -> f32[8] {
  %a = f32[8]{0} parameter(0)
  ROOT %b = f32[8]{0} add(%a, %a)
}
%turn (x: f32[8]) -> f32[8] {
  %x = f32[8]{0} parameter(0)
  %y = f32[8]{0} fusion(%x), kind=kLoop, calls=%inner
  ROOT %z = f32[8]{0} conditional(%y), branch_computations={%inner}
}
ENTRY %main (p: f32[8]) -> f32[8] {
  %p = f32[8]{0} parameter(0)
  %known = f32[8]{0} while(%p), condition=%c, body=%turn, backend_config={"known_trip_count":{"n":"3"}}
  ROOT %open = f32[8]{0} while(%known), condition=%c, body=%turn
}"""
    assert a100.common_path(text) == {"launches": 3, "waits": 4, "bytes": 3 * 64, "operations": 24}
