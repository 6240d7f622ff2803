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
from tests.shared import ROOT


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


def test_rows_are_sharded_over_devices_and_stay_so():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    code = "from tests.core.test_devices import on_three_devices; on_three_devices()"
    done = subprocess.run([sys.executable, "-c", code], env=environment, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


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
    "bivariate": lambda x: tp.mvn_cdf(x[:, :2], 0, correlated(x).covariance[:, :2, :2]).value,
}


@pytest.mark.parametrize("name", KERNELS)
def test_kernels_and_gradients_lower_for_cuda_without_calling_the_host(name):
    def both(x):
        return KERNELS[name](x), jax.grad(lambda x: KERNELS[name](x).sum())(x)

    text = jax.export.export(jax.jit(both), platforms=["cuda"])(
        jax.ShapeDtypeStruct((100, 4), jnp.float32)
    ).mlir_module()
    assert "stablehlo.while" in text and not re.search("callback|stablehlo.(send|recv|infeed|outfeed)", text)
