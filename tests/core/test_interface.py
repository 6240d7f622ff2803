"""Transformations, shapes and errors."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tsprop_jax as tp
from tests import exact
from tsprop_jax._runtime import compiling

LOC, SCALE = exact.random_rows("Normal", 12)
TRUTH = np.array([exact.propensities("Normal", *row) for row in zip(LOC, SCALE, strict=True)])
TWO = tp.Normal([0.0, 1.0], [1.0, 1.0])


def test_jit_and_vmap():
    np.testing.assert_allclose(jax.jit(jax.vmap(tp.propensities))(tp.Normal(LOC, SCALE)), TRUTH, atol=2e-6)
    each = jax.jit(jax.vmap(tp.log_propensity, (None, 0), 1))(tp.Normal(LOC, SCALE), jnp.arange(5))
    np.testing.assert_allclose(np.exp(each), TRUTH, atol=1e-5)


def test_batch_axes_broadcast():
    p = tp.propensities(tp.Normal(LOC[:3, None], SCALE[None, :3]))
    assert p.shape == (3, 3, 5)
    np.testing.assert_allclose(p[np.arange(3), np.arange(3)], TRUTH[:3], atol=2e-6)
    action = np.arange(1000) % 5
    np.testing.assert_allclose(
        np.exp(tp.log_propensity(tp.Normal(LOC[0], SCALE[0]), action)), TRUTH[0, action], atol=1e-5
    )


def test_no_rows_and_one_arm():
    assert tp.propensities(tp.Normal(np.zeros((0, 5)), 1.0)).shape == (0, 5)
    assert tp.propensities(tp.Normal([3.0], [1.0])).tolist() == [1.0]


def test_a_row_does_not_depend_on_its_batch_and_new_sizes_do_not_compile():
    hard = np.array([[1e-3, 1e3, 1, 1, 0]])
    tp.propensities(tp.Normal(np.vstack([LOC, LOC[:1]]), np.vstack([SCALE, hard])))
    before = compiling.compiled.cache_info().misses
    for copies in (1, 7, 100, 1501):
        p = tp.propensities(
            tp.Normal(np.tile(np.vstack([LOC, LOC[:1]]), (copies, 1)), np.tile(np.vstack([SCALE, hard]), (copies, 1)))
        )
        assert np.abs(np.asarray(p).reshape(copies, 13, 5)[:, :12] - TRUTH).max() < 2e-6
    assert compiling.compiled.cache_info().misses == before


def test_under_a_trace_a_bad_row_alone_is_nan():
    scale = SCALE.copy()
    scale[3, 1] = -1
    p = jax.jit(tp.propensities)(tp.Normal(LOC, scale))
    assert np.isnan(p[3]).all()
    np.testing.assert_allclose(np.delete(p, 3, 0), np.delete(TRUTH, 3, 0), atol=2e-6)


@pytest.mark.parametrize(
    "call, kind, words",
    [
        (lambda: tp.propensities(tp.Normal([[0, 1], [np.nan, 1]], 1)), ValueError, "loc[1, 0] is nan"),
        (lambda: tp.propensities(tp.Normal([0, 1], [1, -2])), ValueError, "scale[1] is -2"),
        (lambda: tp.propensities(tp.Normal([0, 1], [1, 1e-60])), ValueError, "float32 cannot hold"),
        (lambda: tp.sample(jax.random.key(0), tp.Beta([1, 0], 1)), ValueError, "alpha[1] is 0"),
        (lambda: tp.sample(jax.random.key(0), tp.StudentT([0.5, 1], 0, 1)), ValueError, "df[0] is 0.5"),
        (lambda: tp.log_propensity(TWO, [0, 2]), ValueError, "action[1] is 2"),
        (lambda: tp.log_propensity(TWO, -1), ValueError, "action is -1"),
        (lambda: tp.log_propensity(TWO, 0.5), TypeError, "integers"),
        (lambda: tp.propensities(TWO, mask=[False, False]), ValueError, "no arm available"),
        (lambda: tp.propensities(TWO, mask=[1, 0]), TypeError, "booleans"),
        (lambda: tp.propensities(TWO, method="closed_form"), ValueError, "'quadrature', 'qmc'"),
        (lambda: tp.propensities(TWO, tolerance=1e-9), ValueError, "below the 2e-06"),
        (lambda: tp.slate_propensities(TWO, 3), ValueError, "from 1 to 2"),
        (lambda: tp.Normal([0, 1], [1, 1, 1]), ValueError, "do not broadcast"),
        (lambda: tp.Normal([[0, 1], [0]], 1), ValueError, "rectangular"),
        (lambda: tp.propensities(([0, 1], [1, 1])), TypeError, "expected a posterior"),
        (lambda: tp.propensities(tp.MultivariateNormal([0, 0], [[1, 2], [2, 1]])), ValueError, "indefinite"),
        (lambda: tp.LowRankNormal([0, 0], np.ones((3, 2))), ValueError, "factor [..., K, D]"),
        (lambda: tp.mvn_cdf(np.zeros(1001), 0, np.eye(1001)), ValueError, "limited to 1000"),
        (lambda: tp.propensities(tp.Beta([1.5, 1], 1), method="closed_form"), ValueError, "quadrature"),
        (lambda: tp.propensities(tp.Beta([1e7, 1], 1e7), method="closed_form"), ValueError, "quadrature"),
    ],
)
def test_errors_name_their_cause(call, kind, words):
    with pytest.raises(kind, match=re.escape(words)):
        call()
