"""A result of learn_graph serves PyMC's predictions and log likelihood, inside graph_model."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from support import chain_precision, learn, values

import pymc_graphs as pg
from pymc_graphs.study import completion

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore::pymc_graphs.DataWarning"),
]
N, RNG = 60, np.random.default_rng(0)
SUBJECT, X = np.arange(N) // 6, RNG.normal(size=N)
NOISE = pg.simulate.normal_data(chain_precision(3), N, random_seed=1)
TABLE = pd.DataFrame(5 + NOISE + 0.5 * RNG.normal(size=(10, 3))[SUBJECT], columns=list("abc"))
GAPPY, COUNTS = TABLE.mask(np.eye(N, 3, -4, dtype=bool)), np.round(np.exp(TABLE / 2))
DESIGNS = {
    "plain": (TABLE, {}),
    "covariance": (TABLE, {"kind": "covariance"}),
    "gwishart": (TABLE, {"prior": "gwishart"}),
    "covariates": (TABLE, {"covariates": X}),
    "by": (TABLE, {"by": SUBJECT % 2}),
    "subject": (TABLE, {"subject": SUBJECT}),
    "time": (TABLE, {"time": np.arange(N)}),
    "subject and time": (TABLE, {"subject": SUBJECT, "time": np.arange(N) % 6}),
    "student_t": (TABLE, {"likelihood": "student_t"}),
    "gaps": (GAPPY, {}),
}
SHORT = {"draws": 30, "tune": 30, "compute_convergence_checks": False}


@pytest.mark.sampled(quick=3)
@pytest.mark.parametrize("design", DESIGNS)
def test_predictions_and_log_likelihood(design):
    table, arguments = DESIGNS[design]
    idata = learn(table, **arguments, **SHORT)
    with pg.graph_model(table, **arguments) as model:
        drawn = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
        pm.compute_log_likelihood(idata, progressbar=False)
    asked = learn(table, **arguments, **SHORT, idata_kwargs={"log_likelihood": True})
    names, rows = {rv.name for rv in model.observed_RVs}, 0
    for name in names:
        predicted, seen = (
            values(drawn, name, "posterior_predictive"),
            values(idata, name, "observed_data"),
        )
        assert predicted.shape[2:] == seen.shape
        assert predicted.std() == pytest.approx(np.nanstd(table), rel=0.35)
        assert abs(predicted.mean() - seen.mean()) < 0.3 * seen.std()
        first, second = (values(result, name, "log_likelihood") for result in (idata, asked))
        assert first.shape == second.shape
        assert first.mean() == pytest.approx(second.mean(), abs=0.15)
        rows += first.shape[2]
    assert rows == (N - 1 if design == "time" else N)


@pytest.mark.parametrize("kind", ["precision", "covariance"])
def test_the_mean_that_is_drawn_afterwards_has_its_conditional_law(kind):
    idata = learn(TABLE, kind=kind, draws=500, tune=50)
    matrices = values(idata, "omega" if kind == "precision" else "sigma")
    factors = np.linalg.cholesky(np.linalg.inv(matrices) if kind == "precision" else matrices)
    offsets = values(idata, "mean") - TABLE.mean().to_numpy()
    white = np.sqrt(N) * np.linalg.solve(factors, offsets[..., None]).reshape(-1, 3)
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-3
    np.testing.assert_allclose(np.cov(white.T), np.eye(3), atol=0.15)

    with pg.graph_model(TABLE, kind=kind):
        first = pm.compute_log_likelihood(idata.isel(draw=[0, 1]), progressbar=False)
    law = stats.multivariate_normal(values(idata, "mean")[0, 0], factors[0, 0] @ factors[0, 0].T)
    np.testing.assert_allclose(values(first, "y", "log_likelihood")[0, 0], law.logpdf(TABLE))


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_gets_one_observation_for_each_row():
    result = az.loo(learn(TABLE, tune=50, idata_kwargs={"log_likelihood": True}))
    assert result.n_data_points == N


@pytest.mark.slow
def test_counts_are_predicted_with_new_log_rates_unless_those_are_stored():
    arguments = {"likelihood": "poisson", "exposure": np.exp(X / 10)}
    idata = learn(COUNTS, **arguments, **SHORT)
    with pg.graph_model(COUNTS, **arguments):
        drawn = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
    spread = values(drawn, "y", "posterior_predictive").std()
    assert spread == pytest.approx(np.nanstd(COUNTS), rel=0.35)
    stored = learn(COUNTS, **arguments, **SHORT, var_names=["omega", "log_rate"])
    assert values(stored, "log_rate").shape[2:] == COUNTS.shape


def test_cells_that_were_not_stored_are_named_with_the_remedy(monkeypatch, caplog):
    monkeypatch.setattr(completion, "_MOST_CELLS", 2)
    table, arguments = DESIGNS["gaps"]
    with caplog.at_level("INFO", "pymc"):
        idata = learn(table, **arguments, **SHORT)
    assert "idata_kwargs={'log_likelihood': True}" in idata["posterior"].attrs["unstored"]
    assert idata["posterior"].attrs["unstored"] in caplog.text
    with pg.graph_model(table, **arguments) as model:
        name = model.observed_RVs[0].name
        drawn = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
    spread = values(idata, name, "observed_data").std()
    assert values(drawn, name, "posterior_predictive").std() == pytest.approx(spread, rel=0.35)
    mended = learn(table, **arguments, **SHORT, idata_kwargs={"log_likelihood": True})
    assert values(mended, name, "log_likelihood").shape[2] == N
    assert "unstored" not in mended["posterior"].attrs


@pytest.mark.parametrize("arguments", [{}, {"covariates": X}], ids=["plain", "covariates"])
def test_a_copula_predicts_but_has_no_log_likelihood(arguments):
    arguments = arguments | {"likelihood": "copula"}
    idata = learn(TABLE, **arguments, **SHORT)
    with pg.graph_model(TABLE, **arguments):
        drawn = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
    predicted = values(drawn, "y", "posterior_predictive").reshape(-1, 3)
    np.testing.assert_allclose(np.cov(predicted.T), TABLE.cov(), atol=0.35)
    with pytest.raises(ValueError, match="GaussianCopula has no pointwise likelihood"):
        learn(TABLE, **arguments, idata_kwargs={"log_likelihood": True})


def test_a_published_matrix_has_no_log_likelihood_for_each_row():
    with pytest.raises(ValueError, match="Pass the rows"):
        learn(TABLE.corr(), n=N, idata_kwargs={"log_likelihood": True})
