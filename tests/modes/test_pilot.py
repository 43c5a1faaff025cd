"""The pilot scale: its symmetries, and its distance from the true residual standard deviation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_graphs.modes.pilot import run_pilot
from pymc_graphs.simulate import normal_data, precision_matrix


@given(
    st.sampled_from([(2, 20), (5, 4), (12, 40), (50, 60)]),
    st.sampled_from(["normal", "student_t", "copula"]),
    st.booleans(),
    st.integers(0, 1000),
)
def test_permutation_and_scale_equivariance(shape, likelihood, missing, seed):
    (p, n), rng = shape, np.random.default_rng(seed)
    rows = normal_data(precision_matrix("ar2", 50), n, random_seed=rng)[:, :p]
    if missing:
        rows[3::7, 1] = np.nan
    order, factors = rng.permutation(p), rng.choice([-1, 1], p) * 10.0 ** rng.uniform(-6, 6, p)
    expected = run_pilot(rows, likelihood).scale * (1 if likelihood == "copula" else abs(factors))
    found = run_pilot(((rows + 3) * factors)[:, order], likelihood).scale
    np.testing.assert_allclose(found, expected[order], rtol=1e-8)


@pytest.mark.parametrize(
    ("family", "p", "n", "likelihood"),
    [("ar2", 50, 60, "normal"), ("ar1", 100, 60, "normal"), ("random", 30, 200, "copula")],
)
def test_the_error_is_near_that_of_knowing_the_residuals(family, p, n, likelihood):
    truth = precision_matrix(family, p, random_seed=0)
    units = np.linalg.inv(truth).diagonal() if likelihood == "copula" else 1.0
    errors = [
        np.log(run_pilot(normal_data(truth, n, random_seed=seed), likelihood).scale)
        + 0.5 * np.log(truth.diagonal() * units)
        for seed in range(3)
    ]
    assert np.sqrt(np.mean(np.square(errors))) < 1.3 / np.sqrt(2 * n)
