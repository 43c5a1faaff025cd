"""NUTS, ADVI and find_MAP on a continuous prior."""

import exact
import numpy as np
import pymc as pm
import pytest
from support import ROWS, sample, values

import pymc_graphs as pg


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        pm.MvNormal("y", tau=pg.SpikeSlabPrecision("omega", 3, v0=0.3), observed=ROWS)
    return model


def assert_in_cone(matrices):
    np.testing.assert_array_equal(matrices, matrices.swapaxes(-1, -2))
    assert np.linalg.eigvalsh(matrices).min() > 0


@pytest.mark.slow
def test_nuts_has_the_same_posterior(model):
    with model:
        draws = values(sample(1500, tune=400, step=pm.NUTS()), "omega")
    assert_in_cone(draws)
    prior = exact.spike_slab_prior(400_000, 3, 0.3, 1.0, 0.5)[0]
    reference = exact.weighted_mean(exact.matrix_features(prior), exact.normal_loglik(prior, ROWS))
    exact.assert_matches(exact.matrix_features(draws), reference)


@pytest.mark.usefixtures("interpreted")
def test_advi(model):
    with model:
        fit = pm.fit(100, progressbar=False, random_seed=0)
        assert_in_cone(values(fit.sample(20), "omega"))


@pytest.mark.usefixtures("interpreted")
@pytest.mark.filterwarnings("ignore:`find_MAP` will:FutureWarning")
def test_find_map(model):
    mode = pm.find_MAP(model=model, progressbar=False)["omega"]
    assert_in_cone(mode)
    # The diagonal's first-order condition: n inv(omega)_ii = S_ii + lam.
    np.testing.assert_allclose(8 * np.linalg.inv(mode).diagonal(), (ROWS**2).sum(0) + 1, rtol=1e-3)
