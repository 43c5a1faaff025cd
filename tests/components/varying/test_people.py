"""`learn_graph` on people, groups and studies that differ, against a known truth."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from components.varying.people import diary, partial
from scipy import stats
from support import chain_precision, learn, values

import pymc_graphs as pg
from pymc_graphs.analysis.planning import read_plan
from pymc_graphs.backend.versions import get_group, make_trace
from pymc_graphs.components.varying.term import VaryingTerm
from pymc_graphs.study import completion

DESIGN = {"subject": "id", "time": "t"}
SHORT = {"draws": 150, "tune": 60, "compute_convergence_checks": False}
BRIEF = {"draws": 10, "tune": 10, "compute_convergence_checks": False}
TABLE, TRUTH = diary(rows=100, lags=0.1, gaps=0.02, shift=0.3)
TABLE["arm"] = np.where(TABLE["id"] % 2, "treated", "control")


@pytest.fixture(scope="module")
def idata():
    return learn(TABLE, by="arm", **DESIGN, **SHORT)


def mean_of(idata, name):
    return values(idata, name).mean(axis=(0, 1))


@pytest.mark.slow
def test_each_person_is_recovered(idata):
    assert idata["posterior"]["omega_subject"].dims[2:] == ("id", "node", "node_")
    assert idata["posterior"]["lagged_subject"].dims[2:] == ("id", "lag", "node", "node_")
    assert "diverging" not in idata["sample_stats"]
    for draws, truth, population in (
        (partial(values(idata, "omega_subject")), partial(TRUTH.own_omega), partial(TRUTH.omega)),
        (values(idata, "lagged_subject")[:, :, :, 0], TRUTH.own_lagged, TRUTH.lagged),
    ):
        low, high = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
        assert 0.82 < np.mean((low < truth) & (truth < high)) < 0.97
        assert np.std(draws.mean(axis=(0, 1)) - truth) < 0.75 * np.std(truth - population)


def test_how_much_people_differ(idata):
    assert mean_of(idata, "edge_spread") == pytest.approx(30**-0.5, abs=0.04)
    assert mean_of(idata, "scale_spread") == pytest.approx(0.3, abs=0.15)
    edges = pg.edge_summary(idata).query("arm == 'control'").sort_values(["source", "target"])
    truth = partial(TRUTH.own_omega)[::2].std(axis=0, ddof=1)
    assert edges["subject_sd"].to_numpy() == pytest.approx(truth, abs=0.06)
    most = pg.edge_summary(idata, "lagged").nlargest(1, "subject_sd").iloc[0]
    assert (most["source"], most["target"]) == ("b", "a")
    assert most["subject_sd"] == pytest.approx(TRUTH.own_lagged[:, 1, 0].std(), abs=0.04)


def test_the_groups_differ_in_one_lag_and_in_no_edge(idata):
    assert mean_of(idata, "lagged_group").mean(axis=0) == pytest.approx(mean_of(idata, "lagged"))
    top = pg.compare_graphs(idata, var_names="lagged_group").iloc[0]
    assert list(top[:5]) == ["control", "treated", 1, "b", "a"]
    assert top["lower"] < -0.3 < top["upper"] < 0
    assert pg.compare_graphs(idata, var_names="lagged_group", measure="network")["differ"].all()
    assert not pg.compare_graphs(idata, measure="network")["differ"].any()


@pytest.mark.parametrize(("name", "population"), [("omega", "omega"), ("lagged_group", "lagged")])
def test_a_difference_is_widened_by_its_variance_ratio(idata, name, population):
    key, stats = f"{population}__variance_ratio", get_group(idata, "sample_stats")
    groups = {group: get_group(idata, group) for group in ("posterior", "constant_data")}

    def compared(stats, **options):
        trace = make_trace(groups | {"sample_stats": stats})
        table = pg.compare_graphs(trace, var_names=name, **options)
        return table.set_index(["source", "target"]).sort_index()

    with pytest.warns(pg.DataWarning, match="can be too confident"):
        plain = compared(stats.drop_vars(key))
    ratios = xr.full_like(stats[key], 0.5)
    ratios.loc[{"node": ["a", "b"], "node_": ["a", "b"]}] = 400.0
    stats = stats.assign_coords({key: ratios.variable})
    wide = compared(stats)
    is_wide = [{*pair} <= {"a", "b"} for pair in plain.index]
    widths = (wide["upper"] - wide["lower"]) / (plain["upper"] - plain["lower"])
    assert widths.to_numpy() == pytest.approx(np.where(is_wide, 20.0, 1.0))
    assert wide["difference"].to_numpy() == pytest.approx(plain["difference"].to_numpy())
    assert not compared(stats, measure="network")["differ"].any()


@pytest.mark.parametrize("name", ["omega", "lagged_group"])
def test_intervals_and_centralities_are_widened_too(idata, name):
    """If all of a person's edges depart alike, a sum of three varies three times as much again.

    That holds beside independent edges. Those of one node are not quite so in the posterior.
    """
    population, stats = name.removesuffix("_group"), get_group(idata, "sample_stats")
    groups = {group: get_group(idata, group) for group in ("posterior", "constant_data")}

    def widths(ratio, summary):
        factors = {"variance_ratio": ratio, "influence": 1.0}
        keys = {f"{population}__{item}": value for item, value in factors.items()}
        changed = {key: xr.full_like(stats[key], value).variable for key, value in keys.items()}
        table = summary(make_trace(groups | {"sample_stats": stats.assign_coords(changed)}))
        return np.sort((table["upper"] - table["lower"]).to_numpy())

    def edges(trace):
        return pg.edge_summary(trace, name)

    def nodes(trace):
        return pg.compare_graphs(trace, var_names=name, measure="expected_influence")

    def own_nodes(trace):
        return pg.centrality(trace, name, measure="expected_influence")

    assert widths(4.0, edges) == pytest.approx(2 * widths(0.5, edges))
    for summary in (nodes, own_nodes):
        growth = widths(4.0, summary) / widths(1e-9, summary)
        assert growth == pytest.approx(np.full(len(growth), 2 * 3**0.5), rel=0.35)


def test_a_selected_group_keeps_its_own_people(idata):
    whole = pg.edge_summary(idata).query("arm == 'treated'")["subject_sd"].to_numpy()
    for labels in ("treated", ["treated"]):
        assert pg.edge_summary(idata.sel(arm=labels))["subject_sd"].to_numpy() == pytest.approx(
            whole
        )


def test_summaries_of_one_person(idata):
    lags, own = values(idata, "lagged_subject")[:, :, 7, 0], values(idata, "omega_subject")[:, :, 7]
    arrows = np.abs(lags) * ~np.eye(4, dtype=bool)
    expected = {"out_strength": arrows.sum(3), "in_strength": arrows.sum(2)}
    expected["strength"] = sum(expected.values())
    for measure, draws in expected.items():
        table = pg.centrality(idata, "lagged_subject", measure=measure).loc[7, 1].sort_index()
        assert table["mean"].to_numpy() == pytest.approx(draws.mean(axis=(0, 1)))
    strength = pg.centrality(idata.sel(id=7), "omega_subject")["mean"].sum()
    assert strength == pytest.approx(2 * np.abs(partial(own)).sum(-1).mean())
    edges = pg.edge_summary(idata, "lagged_subject").query("id == 7")
    assert edges.sort_values(["source", "target"])["coefficient"].to_numpy() == pytest.approx(
        lags.mean(axis=(0, 1)).ravel()
    )
    graph = pg.select_graph(idata, "lagged_subject")[7, 1]
    assert graph.number_of_edges() == edges["excludes_zero"].sum()
    with pytest.raises(ValueError, match="has no spike"):
        pg.edge_probabilities(idata, "lagged_subject")
    with pytest.raises(ValueError, match="For 'omega', measure must be one of"):
        pg.centrality(idata, measure="in_strength")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["omega_subject", "lagged_subject"])
def test_plots_of_many_people(idata, name):
    with pytest.warns(UserWarning, match=r"first 12 are drawn.*sel\(\*\*{'id': \[28, 29\]}\)"):
        assert pg.plot_edge_intervals(idata, name).size == 12
    panels = pg.plot_graph(idata.sel(id=[28, 29]), name)
    assert panels[1].get_title("left").startswith("id 29")
    assert len(pg.plot_centrality(idata, name).collections) == 30


def test_the_result_serves_pymc_and_can_be_saved(idata, tmp_path, interpreted):
    short = idata.isel(draw=slice(3))
    with pg.graph_model(TABLE, by="arm", **DESIGN):
        densities = pm.compute_log_likelihood(short, extend_inferencedata=False, progressbar=False)
        new = pm.sample_posterior_predictive(short, progressbar=False, random_seed=0)
    rows = TABLE[list("abcd")].to_numpy()
    i = next(i for i in range(1, 60) if not np.isnan(rows[i - 1 : i + 1]).any())
    mean, lags, own = (
        values(short, name)[0, 0, 0] for name in ("subject_mean", "lagged_subject", "omega_subject")
    )
    line = (np.arange(100) / 99 - 0.5)[:, None] * values(short, "trend_group")[0, 0, 0, 0]
    assert short["posterior"].sizes["trend_term"] == 1
    expected = mean + line[i] + (rows[i - 1] - line[i - 1] - mean) @ lags[0]
    law = stats.multivariate_normal(expected, np.linalg.inv(own))
    assert densities["y_observed"].to_numpy()[0, 0, i - 1] == pytest.approx(law.logpdf(rows[i]))
    observed = values(short, "y_observed", "observed_data")
    replicates = values(new, "y_observed", "posterior_predictive").reshape(-1, len(observed))
    assert replicates.std() == pytest.approx(observed.std(), rel=0.05)
    assert np.corrcoef(replicates.mean(axis=0), observed)[0, 1] > 0.5
    short.to_netcdf(tmp_path / "diary.nc")
    saved = az.from_netcdf(tmp_path / "diary.nc")
    for name in ("omega", "omega_subject", "lagged_group"):
        pd.testing.assert_frame_equal(pg.edge_summary(saved, name), pg.edge_summary(short, name))


@pytest.mark.slow
def test_without_varying_all_share_one_network_and_comparisons_warn():
    table = TABLE[TABLE["id"] < 8]
    idata = learn(table, by="arm", varying=False, **DESIGN, **BRIEF)
    assert not {"omega_subject", "lagged_subject", "lagged_group"} & set(idata["posterior"])
    with pytest.warns(pg.DataWarning, match="every row counts as a replicate"):
        pg.compare_graphs(idata)
    with pytest.raises(ValueError, match="varying must be True or False"):
        pg.graph_model(table, varying="yes")


@pytest.mark.slow
def test_what_a_user_adds_keeps_its_variables_from_the_series():
    with pg.graph_model(TABLE[TABLE["id"] < 4].drop(columns="arm"), **DESIGN) as model:
        pm.Normal("outcome", model["lagged_subject"][:, 0, 0, 0], observed=np.zeros(4))
    moved = {rv.name for rv in read_plan(model).graphs[0].variables}
    assert {"omega_subject", "subject_mean", "y_unobserved"} <= moved
    assert not {"lagged", "lagged_subject", "lagged_spread"} & moved


@pytest.mark.slow
def test_a_person_in_both_groups_has_a_network_in_each(monkeypatch):
    table = TABLE[TABLE["id"] < 5].assign(arm=(TABLE["t"] >= 30) & (TABLE["id"] > 0))
    idata = learn(table, by="arm", **DESIGN, **BRIEF)
    assert idata["posterior"]["omega_subject"].dims[2:4] == ("id", "arm")
    assert pg.edge_summary(idata)["subject_sd"].between(0, 0.5).all()
    monkeypatch.setattr(completion, "_MOST_OF_INDIVIDUALS", 100)
    idata = learn(table, by="arm", **DESIGN, **BRIEF)
    assert "omega_subject" not in idata["posterior"]
    assert "pass max_memory" in idata["posterior"].attrs["unstored"]
    assert "omega_subject" in learn(table, by="arm", max_memory=1e9, **DESIGN, **BRIEF)["posterior"]


@pytest.mark.slow
def test_an_answer_that_never_changes_keeps_a_finite_scale():
    table = TABLE[TABLE["id"] < 12].drop(columns="arm").round()
    table.loc[table["id"] < 3, "b"] = 1.0
    # This answer changes only overnight, so that its own lag predicts it exactly.
    table.loc[table["id"] == 3, "b"] = table["t"] // 10 % 3
    table["t"] += table["t"] // 10
    with pytest.warns(pg.DataWarning, match=r"never change their answer.*'b' \(3\).*copula"):
        idata = learn(table, **DESIGN, **SHORT)
    assert mean_of(idata, "omega_subject")[:4, 1, 1] == pytest.approx(12, rel=0.4)


@pytest.mark.slow
def test_an_answer_that_another_column_foretells_is_topped_up_to_its_rounding():
    table = TABLE[TABLE["id"] < 12].drop(columns="arm").round().dropna()
    table["t"] = table.groupby("id").cumcount()
    is_odd, is_rare = table["id"] == 0, table["t"] % 9 == 4
    table.loc[is_odd, "a"] = 2.0 * is_rare
    table.loc[is_odd, "b"] = 2.0 * is_rare.shift(fill_value=False)
    graph = read_plan(pg.graph_model(table, **DESIGN)).graphs[0]
    (series,) = (
        t for t in graph.matrices[0].of_kind(VaryingTerm)[0].plan.matrices[0].terms if t.name == "y"
    )
    added_squares, rows = series.layout.added_squares, is_odd.sum() - 1
    assert added_squares[0, :2] == pytest.approx([1 / 12, rows / 12])
    assert added_squares[1:] == pytest.approx(1 / 12)


@pytest.mark.slow
@pytest.mark.sampled(quick=2)
@pytest.mark.parametrize("design", [{"time": ["id", "t"]}, DESIGN])
def test_the_copula_finds_the_lags_of_sliders_that_rest_at_zero(design):
    table, truth = diary(people=20, rows=80, nu=1e4, scales=0, lags=0, gaps=0.05)
    cells = table[list("abcd")]
    if "subject" not in design:
        cells = cells - cells.groupby(table["id"]).transform("mean")
    else:
        cells = cells - 0.7 * cells.groupby(table["id"]).transform("mean")
    table[list("abcd")] = np.exp(cells).clip(lower=1.0) - 1.0
    idata = learn(table, likelihood="copula", **design, **SHORT)
    lags, edges = values(idata, "lagged")[:, :, 0], partial(values(idata, "omega"))
    for draws, true in ((lags, truth.lagged), (edges, partial(truth.omega))):
        assert np.abs((draws.mean((0, 1)) - true) / draws.std((0, 1))).max() < 3.5
        assert draws.std((0, 1)).max() < 0.05


@pytest.mark.slow
def test_two_waves_are_refused_with_a_model_that_they_allow():
    table, _ = diary(people=400, rows=2, nu=1e4, scales=0, lags=0)
    with pytest.raises(ValueError, match=r"it takes 3 .* pass time=\[subject, time\]"):
        pg.graph_model(table, **DESIGN)
    idata = learn(table, time=["id", "t"], **SHORT)
    first, second = (table[table["t"] == t][list("abcd")] for t in (0, 1))
    slopes = np.linalg.lstsq(first - first.mean(), second)[0]
    assert mean_of(idata, "lagged")[0] == pytest.approx(slopes, abs=0.1)


def test_uneven_waves_are_reported():
    table, _ = diary(people=20, rows=5)
    table["t"] = table["t"].map(dict(enumerate([0, 1, 2, 6, 12])))
    with pytest.warns(pg.DataWarning, match="0, 1, 2, 6, 12. .* 40 of 80 transitions give no lag"):
        pg.graph_model(table, **DESIGN)
    table["t"] = table["t"].rank(method="dense")
    assert len(pg.graph_model(table, **DESIGN).coords["row"]) == 80


def studies(count=12, n=400, nu=100):
    rng = np.random.default_rng(0)
    own = stats.wishart.rvs(nu, chain_precision(4) / nu, count, random_state=rng)
    tables = (pg.simulate.normal_data(omega, n, random_seed=rng) for omega in own)
    return [pd.DataFrame(rows, columns=list("abcd")).corr() for rows in tables], own


@pytest.mark.slow
def test_several_matrices():
    matrices, own = studies()
    named = {f"s{k}": matrix for k, matrix in enumerate(matrices)}
    named["s1"], named["s2"] = named["s1"].iloc[:3, :3], 100 * named["s2"].iloc[::-1, ::-1]
    idata = learn(named, n=dict.fromkeys(named, 400), **SHORT)
    assert list(idata["posterior"]["study"].to_numpy()) == list(named)
    assert sorted(pg.select_graph(idata).edges) == [("a", "b"), ("b", "c"), ("c", "d")]
    assert mean_of(idata, "edge_spread") == pytest.approx(0.1, abs=0.03)
    draws = partial(values(idata, "omega_subject"))
    assert np.abs((draws.mean((0, 1)) - partial(own)) / draws.std((0, 1))).max() < 3.5
    assert draws[:, :, 1, -1].std() > 1.5 * draws[:, :, 0, -1].std()
    assert partial(values(idata, "omega_new"))[..., 1].std() == pytest.approx(0.1, abs=0.035)
    assert "omega_subject" not in learn(matrices, n=[400] * 12, varying=False, **BRIEF)["posterior"]


@pytest.mark.parametrize(
    ("data", "n", "message"),
    [
        ([np.eye(3)] * 2, None, "n must give the size of each"),
        ([np.eye(3)] * 2, [50], "n must give the size of each"),
        ({"x": np.eye(3), "y": np.eye(3)}, {"x": 9, "z": 9}, "with the same keys"),
        ([np.eye(3)], [50], "only one matrix"),
        ([np.eye(3), np.eye(2)], [50, 50], "some do not name them"),
        ({"x": np.eye(3), "y": -np.eye(3)}, [50, 50], "In the study 'y': .* positive diagonal"),
    ],
)
def test_bad_matrices(data, n, message):
    with pytest.raises(ValueError, match=message):
        pg.graph_model(data, n=n)
