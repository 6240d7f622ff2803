"""Several devices, and accelerators."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import tsprop_jax as tp
from tests import exact
from tests.core.test_accuracy import promised
from tests.shared import ROOT, pairs
from tsprop_jax._runtime import rowwise, tiers


def on_three_devices():
    from jax.sharding import AxisType, NamedSharding, PartitionSpec

    gap = np.linspace(-9, 3, 4998, dtype=np.float32)
    loc = np.c_[gap, 0 * gap]
    uneven = tp.propensities(tp.Normal(loc[:4099], 0.5**0.5))
    np.testing.assert_allclose(uneven[:, 0], special.ndtr(gap[:4099]), atol=2e-6)
    assert len(uneven.sharding.device_set) == 3

    def log_p(loc):
        return tp.log_propensity(tp.Normal(loc, 0.5**0.5), 0)

    for kind, function in ((AxisType.Auto, log_p), (AxisType.Explicit, jax.jit(log_p))):
        rows = NamedSharding(jax.make_mesh((3,), ("rows",), (kind,)), PartitionSpec("rows"))
        result = function(jax.device_put(loc, rows))
        assert result.sharding.is_equivalent_to(rows, 1)
        np.testing.assert_allclose(result, special.log_ndtr(gap), rtol=1e-5, atol=1e-5)

        shared = jax.jit(lambda x: tp.log_propensity(tp.MultivariateNormal(x, np.eye(2) / 2), 0))(
            jax.device_put(loc, rows)
        )
        np.testing.assert_allclose(shared, special.log_ndtr(gap), rtol=1e-4, atol=1e-5)
        slope = jax.grad(lambda x: log_p(x).sum())(jax.device_put(loc, rows)) if kind == AxisType.Auto else None
        assert slope is None or slope[-1, 0] == pytest.approx(
            np.exp(-4.5) / (2 * np.pi) ** 0.5 / special.ndtr(3), rel=1e-2
        )

    last = jax.devices()[-1]
    for size in (1, 20, 4998):
        placed = tp.Normal(jax.device_put(loc[:size], last), 1.0)
        results = tp.propensities(placed), tp.log_propensity(placed, 0), tp.sample(jax.random.key(0), placed)
        slopes = jax.grad(lambda x: tp.log_propensity(tp.Normal(x, 1.0), 0).sum())(placed.loc) if size == 20 else ()
        assert all(x.devices() == {last} for x in jax.tree.leaves((results, slopes)))
    assert tp.mvn_cdf(placed.loc[:3], 0, np.eye(2)).value.devices() == {last}


@pytest.mark.thorough
def test_rows_are_sharded_over_devices_and_stay_so():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    code = "from tests.core.test_devices import on_three_devices; on_three_devices()"
    done = subprocess.run([sys.executable, "-c", code], env=environment, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """`jit`, with the accelerator's schedule, and with blocks so small that a test has several."""
    traced = rowwise._traced
    monkeypatch.setattr(rowwise, "_traced", lambda *x, **settings: traced(*x, **settings | {"way": "accelerator"}))
    monkeypatch.setattr(tiers.Tier, "accelerator_rows", 16)
    return lambda function, *x: np.asarray(jax.jit(lambda *y: function(*y))(*x))


@pairs(["Normal", "Beta", "Gamma", "StudentT"], usual="Normal32")
def test_the_gpu_schedule_keeps_the_promises(family, double, as_on_a_gpu):
    rows = exact.random_rows(family, 35, seed=6)
    if family in ("Normal", "StudentT"):  # arms so narrow that only the later tiers serve them
        rows[-1, ::5, :3] = 2.0 ** -np.arange(6, 20, 2)[:, None]
    else:
        rows[:, ::5, :2] *= 2.0 ** np.arange(2, 9)[:, None]
    truth = np.array([exact.slate(family, row, 3) for row in rows.swapaxes(0, 1)])
    posterior, action = getattr(tp, family)(*rows), np.arange(35) % 5
    np.testing.assert_allclose(
        as_on_a_gpu(tp.propensities, posterior), truth[..., 0], rtol=0, atol=promised(family, double)
    )
    own = truth[np.arange(35), action, 0]
    np.testing.assert_allclose(
        np.exp(as_on_a_gpu(tp.log_propensity, posterior, action))[own > 1e-6], own[own > 1e-6], rtol=1e-3
    )
    if family == "Normal":
        np.testing.assert_allclose(
            as_on_a_gpu(lambda x: tp.slate_propensities(x, 3), posterior), truth, rtol=0, atol=promised(family, double)
        )


def test_the_gpu_schedule_on_rare_actions_and_their_gradients(as_on_a_gpu):
    gap = np.linspace(-30, 2, 33)
    loc, hazard = np.c_[gap, 0 * gap], np.exp(-(gap**2) / 2 - special.log_ndtr(gap)) / (2 * np.pi) ** 0.5

    def both(loc):
        log_p, pull = jax.vjp(lambda x: tp.log_propensity(tp.Normal(x, 0.5**0.5), 0), loc)
        return log_p, pull(jnp.ones(33))[0][:, 0]

    np.testing.assert_allclose(as_on_a_gpu(both, loc), [special.log_ndtr(gap), hazard], rtol=1e-3)


@pytest.mark.thorough
def test_the_gpu_schedule_on_shared_weights(as_on_a_gpu):
    rng, position = np.random.default_rng(0), np.arange(35) % 2
    loc, factor = rng.normal(0, 2, (35, 6)), rng.normal(size=(35, 6, 2))
    truth = [exact.two_weights(*row, 0, 2)[i] for *row, i in zip(loc, factor, position, strict=True)]
    log_p = as_on_a_gpu(lambda x: tp.log_propensity(x, 0, position=position), tp.LowRankNormal(loc, factor))
    np.testing.assert_allclose(np.exp(log_p), truth, rtol=0.02, atol=1e-12)


def correlated(x):
    return tp.MultivariateNormal(x, jnp.eye(4) * x[..., None] + 1)


KERNELS = {
    "all arms": lambda x: tp.propensities(tp.Normal(x, x)),
    "one arm": lambda x: tp.log_propensity(tp.Normal(x, x), 0),
    "slates": lambda x: tp.slate_propensities(tp.Normal(x, x), 2),
    "beta": lambda x: tp.log_propensity(tp.Beta(x, x), 0),
    "student-t": lambda x: tp.log_propensity(tp.StudentT(x, x, x), 0),
    "closed form": lambda x: tp.log_propensity(tp.Beta(x, x), 0, method="closed_form"),
    "correlated": lambda x: tp.log_propensity(correlated(x), 0),
    "shared weights": lambda x: tp.log_propensity(tp.LowRankNormal(x, x[..., None]), 0, position=1),
    "bivariate": lambda x: tp.mvn_cdf(x[:, :2], 0, correlated(x).covariance[:, :2, :2]).value,
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", KERNELS)
def test_kernels_and_gradients_lower_for_cuda_without_calling_the_host(name):
    def both(x):
        return KERNELS[name](x), jax.grad(lambda x: KERNELS[name](x).sum())(x)

    text = jax.export.export(jax.jit(both), platforms=["cuda"])(
        jax.ShapeDtypeStruct((100, 4), jnp.float32)
    ).mlir_module()
    assert "stablehlo.while" in text and not re.search("callback|stablehlo.(send|recv|infeed|outfeed)", text)
