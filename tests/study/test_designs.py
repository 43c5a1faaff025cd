"""Each design recovers a simulated truth, which the pooled analysis of the same rows misses."""

import warnings

import arviz as az
import networkx as nx
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from support import chain_precision, learn, reference_data, values

import pymc_graphs as pg
from pymc_graphs.simulate import normal_data

pytestmark = pytest.mark.usefixtures("interpreted")
NODES = list("abcde")
OMEGA, CHAIN = chain_precision(5, 0.4), {frozenset(edge) for edge in nx.path_graph(NODES).edges}
QUICK = {"draws": 150, "tune": 50, "chains": 1, "compute_convergence_checks": False}


def rows(n, omega=OMEGA, seed=0):
    return pd.DataFrame(normal_data(omega, n, random_seed=seed), columns=NODES)


def fit(data, **options):
    return learn(data, **(QUICK | options))


def edges(result, name=None):
    """Return the edges that a result is confident of."""
    graph = result if isinstance(result, nx.Graph) else pg.select_graph(result, name)
    return {frozenset(ends) for *ends, chance in graph.edges(data="probability") if chance > 0.9}


def pooled(data, **options):
    """Return the edges that a user gets who ignores the design, and any warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pg.DataWarning)
        found = fit(data[NODES], **options)
    return edges(found), found["posterior"].attrs["data_warnings"]


def assert_covers(draws, truth):
    draws = draws.reshape(-1, *np.shape(truth))
    z = (draws.mean(0) - truth) / (draws.std(0) + 0.005)
    assert np.abs(z).max() < 4


def linked(*pairs):
    omega = np.eye(5)
    for j, k in pairs:
        omega[j, k] = omega[k, j] = -0.45
    return omega


SLOPES = np.array([[1.0, 0, 1, 0, 1], [0, 1.5, 0, 0, -1.5], [1, 0, 0, 1.2, 0]])


def confounded(n=600):
    rng = np.random.default_rng(1)
    age, site = rng.normal(size=n), np.repeat(["x", "y", "z"], n // 3)
    mean = np.column_stack([age, site == "y", site == "z"]) @ SLOPES
    return rows(n) + mean, pd.DataFrame({"age": 40 + 10 * age, "site": site})


@pytest.mark.sampled(slow=3)
@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["normal", "student_t", "copula", "poisson"])
def test_covariates(likelihood):
    data, covariates = confounded()
    truth = SLOPES / [[10], [1], [1]]
    if likelihood == "copula":
        truth, data = truth / data.std(ddof=0).to_numpy(), np.exp(data)
    if likelihood == "poisson":
        data[:] = np.random.default_rng(2).poisson(np.exp(data + 1))
    idata = fit(data.join(covariates), likelihood=likelihood, covariates=["age", "site"])
    assert edges(idata) == CHAIN
    beta = idata["posterior"]["beta"]
    assert beta.dims[2:] == ("covariate", "node")
    assert beta["covariate"].to_numpy().tolist() == ["age", "site[y]", "site[z]"]
    assert_covers(beta.to_numpy(), truth)
    if likelihood == "normal":
        found, warned = pooled(data)
        assert len(found - CHAIN) >= 3
        assert "covariates=batch" in warned
        with pytest.raises(ValueError, match="Pass mean"):
            pg.predict(idata, data[["a"]])


@pytest.mark.slow
def test_sachs_adjusted_for_its_conditions():
    cells, known = pg.datasets.load_sachs(condition=True), reference_data("sachs_edges.csv")
    assert cells.drop(columns="condition").equals(pg.datasets.load_sachs())
    reagents = pd.read_csv(reference_data("sachs_conditions.csv"))
    assert reagents.groupby(cells["condition"], observed=True).nunique().eq(1).all(axis=None)
    conditions = cells.pop("condition")
    pathway = set(map(frozenset, pd.read_csv(known).to_numpy()[:, :2]))
    # Two weak edges rest on the most extreme cells, which the default's Student t discounts.
    for likelihood, least in (("normal", 9), (None, 7)):
        found = edges(fit(np.log(cells), likelihood=likelihood, covariates=conditions))
        assert len(found & pathway) >= least
        assert len(found - pathway) <= 2


def two_groups(n=400):
    other = linked((0, 1), (1, 2), (3, 4), (0, 4))
    parts = [rows(n).assign(arm="control"), (10 * rows(n, other, 1) + 20).assign(arm="treated")]
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"likelihood": "copula"},
        pytest.param({"prior": "gwishart"}, marks=pytest.mark.slow),
        pytest.param({"likelihood": "student_t"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_groups(options):
    data = two_groups()
    idata = fit(data, by="arm", **options)
    assert idata["posterior"]["omega"].dims[2:] == ("arm", "node", "node_")
    found = {name: edges(graph) for name, graph in pg.select_graph(idata).items()}
    changed = {frozenset("cd"), frozenset("ae")}
    assert found == {"control": CHAIN, "treated": CHAIN ^ changed}
    top = pg.compare_graphs(idata).head(2)
    assert set(map(frozenset, top[["source", "target"]].to_numpy())) == changed
    assert pg.compare_graphs(idata, measure="network")["differ"].all()
    if not options:
        assert pooled(data)[0] not in found.values()
        assert_covers(values(idata, "mean"), np.outer([0, 20], np.ones(5)))
        guess = pg.predict(idata, pd.DataFrame({"a": [np.nan]})).groupby("arm")["mean"].mean()
        np.testing.assert_allclose(guess, [0, 20], atol=1.5)


@pytest.mark.slow
def test_a_small_group_borrows_evidence_from_a_large_one():
    data = rows(840).assign(size=np.repeat(["large", "small"], [800, 40]))
    together = pg.edge_probabilities(fit(data, by="size", draws=400)).sel(size="small")
    alone = pg.edge_probabilities(fit(data[NODES][800:], draws=400))
    real = (OMEGA != 0) & ~np.eye(5, dtype=bool)
    errors = [np.mean((found.to_numpy() - real) ** 2) for found in (together, alone)]
    assert errors[0] < 0.5 * errors[1]


LAGGED = 0.35 * np.eye(5) + 0.25 * np.eye(5, k=2) * [0, 0, 1, -1, 0]
BETWEEN = linked((0, 4), (1, 3))


def diary(subjects=120, days=2, beeps=5, seed=0):
    """Return shuffled prompts, a tenth of them skipped and a tenth empty. Each day starts anew."""
    rng, shape = np.random.default_rng(seed), (subjects, days, beeps + 10, 5)
    series = normal_data(OMEGA, np.prod(shape[:3]), random_seed=rng).reshape(shape)
    for t in range(1, shape[2]):
        series[:, :, t] += series[:, :, t - 1] @ LAGGED
    series += 2 * normal_data(BETWEEN, subjects, random_seed=rng)[:, None, None]
    index = pd.MultiIndex.from_product(
        map(range, (subjects, days, beeps)), names=["id", "day", "beep"]
    )
    data = pd.DataFrame(series[:, :, 10:].reshape(-1, 5), index, NODES)
    data[rng.random(len(data)) < 0.1] = np.nan
    return data.reset_index().sample(frac=0.9, random_state=seed)


@pytest.mark.slow
def test_a_diary():
    data = diary()
    idata = fit(data, subject="id", time=["day", "beep"], draws=300)
    assert edges(idata) == CHAIN
    assert edges(idata, "omega_between") == {frozenset("ae"), frozenset("bd")}
    lagged = idata["posterior"]["lagged"]
    assert lagged.dims[2:] == ("lag", "node", "node_")
    assert_covers(lagged.to_numpy(), LAGGED)
    (graph,) = pg.select_graph(idata, "lagged").values()
    assert set(graph.edges) == {*zip(NODES, NODES, strict=True), ("a", "c"), ("b", "d")}
    assert np.mean(lagged.mean(("chain", "draw"))[0].to_numpy().diagonal()) == pytest.approx(
        0.35, abs=0.04
    )

    filled = data.dropna().sort_values(["id", "day", "beep"])
    found, warned = pooled(filled)
    assert found != CHAIN
    assert "subject=person" in warned
    centred = filled.assign(**(filled[NODES] - filled.groupby("id")[NODES].transform("mean")))
    biased = fit(centred, time=["id", "day", "beep"])["posterior"]["lagged"]
    assert np.mean(biased.mean(("chain", "draw"))[0].to_numpy().diagonal()) < 0.25


@pytest.mark.slow
@pytest.mark.sampled(quick=2, slow=2)
@pytest.mark.parametrize(
    "likelihood", ["normal", "copula", pytest.param("poisson", marks=pytest.mark.slow)]
)
def test_repeated_measures(likelihood):
    subject = np.repeat(np.arange(150), 4)
    data = rows(600) + rows(150, BETWEEN / 2, 1).to_numpy()[subject]
    if likelihood == "normal":
        assert pooled(data)[0] != CHAIN
    if likelihood == "poisson":
        data[:] = np.random.default_rng(2).poisson(np.exp(data + 2))
    idata = fit(data, subject=subject, likelihood=likelihood)
    assert edges(idata) == CHAIN
    assert edges(idata, "omega_between") == {frozenset("ae"), frozenset("bd")}


def test_a_series_with_two_lags():
    series = rows(500).to_numpy().copy()
    for t in range(2, 500):
        series[t] += series[t - 2] @ (1.8 * LAGGED)
    data = pd.DataFrame(series, pd.date_range("1980", periods=500, freq="ME", name="month"), NODES)
    idata = fit(data, time="month", lags=2)
    assert edges(idata) == CHAIN
    assert_covers(values(idata, "lagged"), np.array([0 * LAGGED, 1.8 * LAGGED]))
    # The variance of a long-run mean is that of the errors, passed through the lags.
    gain = np.linalg.inv(np.eye(5) - 1.8 * LAGGED)
    expected = np.sqrt((gain.T @ np.linalg.inv(OMEGA) @ gain).diagonal() / 500)
    np.testing.assert_allclose(values(idata, "mean").std((0, 1)), expected, rtol=0.35)
    found, warned = pooled(data)
    assert found != CHAIN
    assert "time=occasion" in warned


@pytest.mark.sampled(slow=2)
@pytest.mark.slow
@pytest.mark.parametrize(
    ("level", "spread", "n", "zeros"),
    [(1, 1, 400, 0.2), (-5.9, 2.5, 2500, 0.895)],
)
def test_counts_with_exposure(level, spread, n, zeros):
    rng = np.random.default_rng(3)
    depth, data = rng.lognormal(0, 1, n), rows(n)
    data[:] = rng.poisson(depth[:, None] * np.exp(spread * data + level))
    assert np.mean(data == 0) > zeros
    idata = fit(data.assign(depth=depth), likelihood="poisson", exposure="depth", tune=100)
    assert edges(idata) == CHAIN
    assert_covers(values(idata, "mean"), np.full(5, level))
    assert_covers(pg.partial_correlations(idata).to_numpy(), 2 * np.eye(5) - OMEGA)
    assert "log_rate" not in idata["posterior"]
    assert pooled(np.log1p(data))[0] != CHAIN


@pytest.mark.slow
def test_a_published_matrix_gives_the_posterior_of_its_rows():
    data = rows(80) * [1, 10, 0.1, 1, 1]
    expected = pg.edge_probabilities(fit(data, draws=1500))
    triangle = data.corr().where(np.tri(5, dtype=bool))
    for matrix in (data.cov().iloc[::-1], triangle):
        found = pg.edge_probabilities(fit(matrix, n=80, draws=1500))
        np.testing.assert_allclose(found, expected, atol=0.06)


@pytest.mark.slow
@pytest.mark.sampled(quick=2)
@pytest.mark.parametrize("by", [None, np.arange(300) % 2], ids=["one", "two"])
def test_what_is_known_about_edges(by):
    pi = pd.DataFrame(0.3, NODES, NODES)
    pi.loc["a", "b"] = pi.loc["b", "a"] = 0
    pi.loc["a", "e"] = pi.loc["e", "a"] = 1
    idata = fit(rows(300), pi=pi.iloc[::-1, [2, 0, 1, 4, 3]], by=by)
    table = pg.edge_summary(idata).set_index(["source", "target"]).sort_index()
    assert (table.loc[[("a", "b")], "probability"] == 0).all()
    assert (table.loc[[("a", "e")], "probability"] == 1).all()
    assert table["evidence"].isna().sum() == (2 if by is None else 4)
    assert (table.loc[[("c", "d")], "evidence"] == "for").all()


@pytest.mark.slow
@pytest.mark.sampled(quick=2, slow=9)
@pytest.mark.filterwarnings("ignore:.*follow a row with missing cells")
@pytest.mark.parametrize(
    "options",
    [
        {"time": ["day", "beep"]},
        {"likelihood": "copula", "kind": "covariance"},
        *(
            pytest.param(options, marks=pytest.mark.slow)
            for options in [
                {"time": ["day", "beep"], "likelihood": "student_t", "lags": 2},
                {"time": ["day", "beep"], "prior": "gwishart", "pi": 0.2},
                {"time": ["day", "beep"], "prior": "lasso", "kind": "covariance"},
                {"likelihood": "poisson", "prior": "horseshoe"},
                {"likelihood": "poisson", "prior": "gwishart"},
                {"likelihood": "student_t", "prior": "adaptive_lasso"},
            ]
        ),
    ],
    ids=str,
)
@pytest.mark.parametrize("by", [pytest.param("sex", marks=pytest.mark.slow), "day"])
def test_options_combine(options, by, tmp_path):
    data, rng = diary(60).dropna(), np.random.default_rng(0)
    data = data.assign(
        sex=data["id"] % 2 == 0, age=data["id"] // 7, heat=rng.normal(size=len(data))
    )
    data["a"] += data["heat"]
    if options.get("likelihood") == "poisson":
        data[NODES] = rng.poisson(np.exp(data[NODES] / 2 + 3))
    data.iloc[::40, 4] = np.nan
    design = {"subject": "id", "by": by, "covariates": ["age", "heat"], "draws": 30, "tune": 30}
    unused = [] if "time" in options else ["beep"] + ["day"] * (by != "day")
    idata = fit(data.drop(columns=unused + ["sex"] * (by != "sex")), **design, **options)
    heat = idata["posterior"]["beta"].sel(covariate="heat").mean(("chain", "draw")).to_numpy()
    assert heat[0] > 2 * np.abs(heat[1:]).max()
    idata.to_netcdf(tmp_path / "trace.nc")
    table = pg.edge_summary(az.from_netcdf(tmp_path / "trace.nc"))
    pd.testing.assert_frame_equal(table, pg.edge_summary(idata))
    assert table[by].nunique() == 2


@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
@pytest.mark.filterwarnings("ignore:The inplace keyword")  # in ArviZ 0.23
def test_the_model_of_one_call_serves_pymc_and_arviz():
    data, traces = two_groups(60), {}
    data[NODES] /= np.where(data[["arm"]] == "control", 1, 10)
    for name, design in {"by": {"by": "arm"}, "pooled": {"covariates": "arm"}}.items():
        with pg.graph_model(data, **design) as model:
            pm.Deterministic("largest", model["omega"].max())
            traces[name] = idata = pg.sample(progressbar=False, random_seed=1, **QUICK)
            pm.compute_log_likelihood(idata, progressbar=False)
            later = pm.sample_posterior_predictive(
                idata.isel(draw=slice(30)), progressbar=False, random_seed=1
            )
            before = pg.sample_prior_predictive(3, random_seed=1)
        assert idata["log_likelihood"]["y"].dims == ("chain", "draw", "row")
        assert before["prior_predictive"]["y"].shape == (1, 3, 120, 5)
        assert_covers(
            values(later, "y", "posterior_predictive")[:, :, 60:].mean(2), data[NODES][60:].mean()
        )
    assert az.compare(traces).index[0] == "by"


@pytest.mark.slow
def test_the_model_has_the_posterior_of_the_call():
    data = rows(60)
    with pg.graph_model(data):
        idata = pg.sample(progressbar=False, random_seed=1, **QUICK | {"draws": 1500})
    expected = fit(data, draws=1500)
    np.testing.assert_allclose(
        pg.edge_probabilities(idata), pg.edge_probabilities(expected), atol=0.06
    )
    np.testing.assert_allclose(pg.stein_estimate(idata), pg.stein_estimate(expected), atol=0.04)
    assert idata["posterior"].attrs["likelihood"] == "normal"


@pytest.mark.parametrize("likelihood", ["copula", "poisson"])
def test_prior_predictions(likelihood):
    data, covariates = confounded(30)
    with pg.graph_model(
        np.exp(data).round(), "lasso", "precision", likelihood, covariates=covariates
    ):
        drawn = pm.sample_prior_predictive(40, var_names=["y"], random_seed=0)["prior_predictive"]
    assert drawn["y"].dims[2:] == ("row", "node")
    assert drawn["y"].min() >= 0


def test_a_copula_with_a_mean_predicts_its_covariates_effects():
    data, covariates = confounded(150)
    with pg.graph_model(np.exp(data), likelihood="copula", covariates=covariates):
        idata = pg.sample(progressbar=False, random_seed=1, **QUICK | {"draws": 20})
        later = pm.sample_posterior_predictive(idata, progressbar=False, random_seed=1)
    drawn = np.log(values(later, "y", "posterior_predictive"))[0]
    assert not np.array_equal(drawn[0], drawn[1])
    assert_covers(drawn[:, 100:].mean(1), data[100:].mean())
