"""Priors with leading dimensions: their posteriors, and their summaries and plots."""

import arviz as az
import exact
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from any_model import inv, loglik
from step.test_any_model import features, prior_draws
from support import MILD_ROWS, ROOT, chain_precision, likelihood_of, matrix_plan, sample, values

import pymc_graphs as pg
from pymc_graphs.backend.symbolic import evaluate

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]
SHAPE, DIMS = (2, 3, 3), ("group", "node", "node_")
INDEX = np.array([0, 1, 1, 0, 1, 1, 0, 1])
COORDS = {"group": ["chain", "none", "weak"], "node": list("abcd"), "node_": list("abcd")}
PATH = np.eye(3, k=1) + np.eye(3, k=-1)
QUICK = {"cores": 1, "progressbar": False, "random_seed": 1}

SPELLINGS = {
    "one by one": lambda o: [
        pm.MvNormal(f"y{g}", tau=o[g], observed=MILD_ROWS[g:]) for g in (0, 1)
    ],
    "last, with slices": lambda o: pm.MvNormal("y", cov=inv(o)[-1, :, :], observed=MILD_ROWS),
    "index": lambda o: pm.MvNormal("y", cov=inv(o)[INDEX], observed=MILD_ROWS),
    "index, with slices": lambda o: pm.MvNormal("y", cov=inv(o)[INDEX, :, :], observed=MILD_ROWS),
    "random index": lambda o: pm.MvNormal(
        "y", cov=inv(o)[pm.Bernoulli("z", 0.5, shape=8)], observed=MILD_ROWS
    ),
    "scaled first": lambda o: pm.MvNormal(
        "y", cov=(inv(o) * pm.LogNormal("s", shape=2)[:, None, None])[INDEX], observed=MILD_ROWS
    ),
    "side by side": lambda o: pm.MvNormal("y", cov=inv(o), observed=MILD_ROWS.reshape(4, 2, 3)),
    "groups first": lambda o: pm.MvNormal(
        "y", cov=inv(o)[:, None], observed=MILD_ROWS.reshape(2, 4, 3)
    ),
    "scatter": lambda o: pg.ScatterMatrix("S", 8, tau=o[1], observed=MILD_ROWS.T @ MILD_ROWS),
}


@pytest.mark.parametrize("case", SPELLINGS)
def test_statistics_reproduce_the_logp(case):
    with pm.Model() as model:
        omega = pg.SpikeSlabPrecision("omega", shape=SHAPE, default_transform=None)
        SPELLINGS[case](omega)
    rng, start = np.random.default_rng(0), model.initial_point()
    likelihood = likelihood_of(model, omega)
    assert not matrix_plan(model, omega).nonconjugate
    point = {
        name: rng.normal(size=v.shape) if v.dtype.kind == "f" else rng.integers(2, size=v.shape)
        for name, v in start.items()
    }
    likelihood = likelihood.at(point)
    (n, scatter), gaps = likelihood.current, []
    logp = model.compile_logp(model.observed_RVs)
    for _ in range(5):
        root = rng.normal(size=(2, 3, 6))
        matrices = root @ root.swapaxes(1, 2)
        ours = n @ np.linalg.slogdet(matrices)[1] / 2 - np.sum(scatter * matrices) / 2
        gaps.append(logp(point | {"omega": matrices}) - ours)
    np.testing.assert_allclose(gaps, gaps[0], rtol=1e-8)


@pytest.mark.parametrize("part", [lambda o: o[0, ::-1, ::-1], lambda o: o[:, :2, :2][0]])
def test_indexing_within_a_matrix_is_not_conjugate(part):
    with pm.Model() as model:
        tau = part(omega := pg.GraphicalLasso("omega", shape=SHAPE))
        y = pm.MvNormal("y", tau=tau, observed=MILD_ROWS[:, : tau.type.shape[0]])
    assert matrix_plan(model, omega).nonconjugate == [y]


# Each second matrix is the first prior, stretched by a factor of 2 through its parameters.
BATCHES = {
    "spike_slab": lambda: pg.SpikeSlabPrecision(
        "matrix", v0=[0.1, 0.2], v1=[1, 2], lam=[1, 0.5], shape=SHAPE
    ),
    "lasso": lambda: pg.GraphicalLasso("matrix", scale=[[1], [0.5**0.5]], shape=SHAPE),
    "covariance": lambda: pg.SpikeSlabCovariance(
        "matrix", v0=0.1, lam=2, scale=[[1] * 3, [2**0.5] * 3], shape=SHAPE
    ),
    "learned": lambda: pg.GWishart(
        "matrix", pg.BernoulliGraph("graph", pi=0.5, shape=SHAPE), D=[2 * np.eye(3), np.eye(3)]
    ),
}


@pytest.mark.sampled(slow=6)
@pytest.mark.slow
@pytest.mark.parametrize("error", [0, 0.3])
@pytest.mark.parametrize("prior", BATCHES)
def test_against_importance_sampling(prior, error):
    rows = MILD_ROWS.copy()
    rows[:2, 0] = rows[:2, 0] if error else np.nan
    with pm.Model():
        matrix = BATCHES[prior]()
        sigma = (matrix if prior == "covariance" else inv(matrix))[INDEX]
        pm.MvNormal("y", cov=sigma + error * np.eye(3) if error else sigma, observed=rows)
        draws = values(sample(1500), "matrix")
    for g in (0, 1):
        matrices = prior_draws(prior) * (1 + g)
        sigma = (matrices if prior == "covariance" else np.linalg.inv(matrices)) + error * np.eye(3)
        own, seen = rows[g == INDEX], int(not error)
        weights = (
            loglik(sigma, own[1:]).sum(1) + loglik(sigma[:, seen:, seen:], own[:1, seen:])[:, 0]
        )
        exact.assert_matches(
            features(draws[:, :, g]), exact.weighted_mean(features(matrices), weights)
        )


@pytest.mark.slow
def test_a_batch_on_one_graph_is_separate_matrices_on_it():
    def fit(matrices):
        with pm.Model():
            taus = matrices(pg.BernoulliGraph("graph", 3))
            for g in (0, 1):
                pm.MvNormal(f"y{g}", tau=taus[g], observed=MILD_ROWS[g == INDEX])
            return sample(20, tune=0)

    batch = fit(lambda graph: pg.GWishart("omega", graph, [3, 5], shape=SHAPE))
    apart = fit(lambda graph: [pg.GWishart("a", graph, 3), pg.GWishart("b", graph, 5)])
    np.testing.assert_allclose(values(batch, "omega")[:, :, 1], values(apart, "b"))
    assert pg.edge_probabilities(batch).shape == SHAPE
    assert pg.edge_probabilities(batch, "graph").shape == (3, 3)


@pytest.mark.parametrize("graphs", [PATH, np.array([PATH, 1 - np.eye(3)])])
def test_known_graphs(graphs):
    with pm.Model():
        pg.GWishart("omega", graphs, b=[3, 6], shape=SHAPE)
        draws = values(sample(1000, tune=0), "omega")
    expected = np.array([[3], [6]]) + np.broadcast_to(graphs, SHAPE).sum(axis=-1)
    exact.assert_matches(draws.diagonal(0, 3, 4).reshape(2, -1, 6), (expected.ravel(), 0))
    assert not draws[:, :, 0, 0, 2].any()


@pytest.mark.parametrize(
    "family", [pg.AdaptiveGraphicalLasso, pg.GraphicalHorseshoe, pg.CovarianceLasso]
)
def test_the_density_and_the_draws_broadcast(family):
    lam = np.array([[1.0, 2.0], [3.0, 4.0]])
    batch = family.dist(lam=lam, shape=(2, *SHAPE))
    draws = pm.draw(batch, random_seed=0)
    found = evaluate(pm.logp(batch, draws))
    assert found[1, 0] == pytest.approx(evaluate(pm.logp(family.dist(3, lam=3), draws[1, 0])))
    with pm.Model():
        family("matrix", lam=lam, shape=(2, *SHAPE))
        table = pg.edge_summary(sample(5, tune=0))
    assert list(table)[:3] == ["matrix_dim_0", "matrix_dim_1", "source"]
    assert len(table) == 12


@pytest.mark.slow
def test_a_shared_pi_is_conjugate():
    with pm.Model():
        pg.BernoulliGraph("graph", pi=pm.Beta("pi", 2, 3), shape=SHAPE)
        idata = pg.sample(3000, tune=10, **QUICK)
    assert "diverging" not in idata["sample_stats"]
    exact.assert_matches(values(idata, "pi")[..., None] ** [1, 2], ([0.4, 0.2], 0))


def test_labelled_and_misshapen_parameters():
    pi = pd.Series({"weak": 0.3, "chain": 0.1, "none": 0.2})
    scale = pd.DataFrame(np.arange(1, 13).reshape(3, 4), COORDS["group"], COORDS["node"])
    with pm.Model(coords=COORDS | {"site": [0, 1, 2]}):
        omega = pg.SpikeSlabPrecision("omega", pi=pi, scale=scale.T[::-1], lam=pi, dims=DIMS)
        with pytest.raises(ValueError, match=r"lam must be a scalar.*broadcast to \(3,\)"):
            pg.GraphicalLasso("other", lam=[1, 2], dims=DIMS)
        graph = pg.BernoulliGraph("graph", dims=DIMS)
        with pytest.raises(ValueError, match="Give both the same dims"):
            pg.GWishart("matrix", graph, dims=("site", "node", "node_"))
        assert pg.GWishart("matrix", graph, dims=DIMS).type.shape == (3, 4, 4)
    found = {k: evaluate(v) for k, v in omega.owner.op.named_parameters(omega.owner).items()}
    np.testing.assert_allclose([found["pi"].ravel(), found["lam"]], [[0.1, 0.2, 0.3]] * 2)
    np.testing.assert_array_equal(found["scale"], scale)


TRUTHS = [chain_precision(4), np.eye(4), chain_precision(4, 0.2)]


@pytest.fixture(scope="module", params=["spike_slab", "gwishart", "copula"])
def groups(request):
    with pm.Model(coords=COORDS):
        if request.param == "spike_slab":
            pi = pm.Data("pi", [0.3, 0.1, 0.2])
            omega = pg.SpikeSlabPrecision("omega", pi=pi, scale=[[1], [0.9], [1.1]], dims=DIMS)
        else:
            omega = pg.GWishart("omega", pg.BernoulliGraph("graph", pi=[0.3, 0.1, 0.2], dims=DIMS))
        for g, truth in enumerate(TRUTHS):
            rows = pg.simulate.normal_data(truth, 1500, random_seed=g)
            if request.param == "copula":
                pg.GaussianCopula(f"y{g}", omega[g], np.exp(rows))
            else:
                pm.MvNormal(f"y{g}", tau=omega[g], observed=rows)
        return pg.sample(100, tune=50, **QUICK)


def test_summaries_keep_the_leading_dimension(groups, tmp_path):
    groups.to_netcdf(tmp_path / "trace.nc")
    saved, one = az.from_netcdf(tmp_path / "trace.nc"), groups.sel(group="weak")
    for summary in (pg.edge_probabilities, pg.stein_estimate):
        found = summary(saved)
        assert found.dims == DIMS
        xr.testing.assert_allclose(found.sel(group="weak", drop=True), summary(one))
    for summary in (pg.edge_summary, pg.top_graphs):
        found = summary(saved).query("group == 'weak'").drop(columns="group")
        pd.testing.assert_frame_equal(found.reset_index(drop=True), summary(one))
    pd.testing.assert_frame_equal(pg.centrality(saved).loc["weak"], pg.centrality(one))
    graphs = pg.select_graph(saved)
    assert {key: len(graph.edges) for key, graph in graphs.items()} == {
        "chain": 3,
        "none": 0,
        "weak": 3,
    }


def test_comparing_along_the_leading_dimension(groups):
    table = pg.compare_graphs(groups).set_index(["first", "second", "source", "target"])
    assert len(table) == 3 * 6
    for pair, truth in {("chain", "none"): 0.35, ("none", "weak"): -0.2}.items():
        row = table.loc[(*pair, "a", "b")]
        assert row["difference"] == pytest.approx(truth, abs=0.08)
        assert row["probability_differs"] > 0.9
    against = pg.compare_graphs(groups, groups.sel(group="none"))
    assert against.groupby("group")["difference"].max().idxmax() == "chain"


@pytest.mark.parametrize(
    "plot", [pg.plot_graph, pg.plot_inclusion, pg.plot_edge_intervals, pg.plot_graph_size]
)
def test_plots_have_a_panel_for_each_group(groups, plot):
    axes = plot(groups)
    assert [ax.get_title("left") for ax in axes] == COORDS["group"]
    with pytest.raises(ValueError, match=r"ax must hold 3 axes.*idata\.sel"):
        plot(groups, ax=axes[0])
    assert plot(groups.sel(group="none"), ax=axes[0]) is axes[0]


def test_a_prior_adds_one_node_to_its_model():
    with pm.Model(coords=COORDS) as model:
        pg.SpikeSlabPrecision("omega", pi=pm.Beta("pi", 1, 1), scale=np.arange(1, 5), dims=DIMS[1:])
    assert set(model.named_vars) == {"pi", "omega", "omega__pi", "omega__record"}


@pytest.mark.parametrize("name", ["spike", "omega", "graph", "lasso"])
def test_format_version_2_opens(name):
    """The fixture must never be rewritten: it stands for the files that users hold."""
    saved = az.from_netcdf(ROOT / "tests" / "data" / "format_2.nc")
    expected = pd.read_csv(ROOT / "tests" / "data" / "format_2.csv").query("variable == @name")
    expected = expected.drop(columns="variable").dropna(axis=1).reset_index(drop=True)
    pd.testing.assert_frame_equal(pg.edge_summary(saved, name)[expected.columns], expected)
    assert saved["posterior"].attrs["pymc_graphs_format"] == 2
    assert values(saved, "lasso__nu", "sample_stats").max() == 4
