import jax
import numpy as np
import pytest

import tsprop_jax as tp
from tests import exact
from tests.shared import cases, needs_reference


@pytest.mark.parametrize(
    "alpha, beta",
    [
        ([3, 7], [9, 12]),
        ([19, 22, 25], [99_981, 99_978, 100_100]),
        ([400, 420, 390], [3, 5, 2]),
        ([1, 2, 30], [1, 1, 20]),
    ],
)
def test_matches_scipy(alpha, beta, x64):
    p = tp.propensities(tp.Beta(alpha, beta), method="closed_form")
    np.testing.assert_allclose(p, exact.propensities("Beta", alpha, beta), rtol=0, atol=1e-9)


@needs_reference
def test_the_papers_six_arms(x64):
    chosen = [x for x in cases("independent") if "six arms" in x["name"] or "P_min" in x["name"]]
    assert len(chosen) == 2
    for case in chosen:
        p = tp.propensities(tp.Beta(**case["parameters"]), method="closed_form")
        np.testing.assert_allclose(p, np.exp(np.array(case["log_slate"])[:, 0]), rtol=0, atol=1e-9)


@pytest.mark.thorough
def test_under_jit_with_a_mask_and_a_fraction():
    alpha, mask = np.array([[2.0, 6.0, np.nan], [2.5, 6.0, 1.0]]), np.array([True, True, False])
    log_p = jax.jit(lambda x: tp.log_propensity(tp.Beta(x, 1.0), 0, mask=mask, method="closed_form"))(alpha)
    assert log_p[0] == pytest.approx(np.log(0.25), abs=1e-5) and np.isnan(log_p[1])
