"""Ordinary tables that a careless default model gets wrong, each with a known truth."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import chain_precision, learn, values

import pymc_graphs as pg
from pymc_graphs.distributions.recording import read_notes
from pymc_graphs.study.columns import Arguments
from pymc_graphs.study.likelihoods import choose_tails
from pymc_graphs.study.reading import read_study
from pymc_graphs.tables.tails import tail_ratio

CHAIN = chain_precision(8)
SHORT = {"draws": 200, "tune": 60, "compute_convergence_checks": False}
DIARY = {"subject": "id", "time": ["day", "beep"]}
ITEMS = list("abc")


def student_rows(seed, nu=4, n=500, precision=CHAIN):
    return stats.multivariate_t(shape=np.linalg.inv(precision), df=nu, seed=seed).rvs(n)


def chosen_likelihood(data, **arguments):
    return read_notes(pg.graph_model(data, **arguments)).attributes["likelihood"]


def probability(idata, name=None):
    return pg.edge_probabilities(idata, name).to_numpy()


def mean_of(idata, name, **labels):
    return idata["posterior"][name].sel(labels).mean(("chain", "draw")).to_numpy()


def diary(seed, people=30, days=8, beeps=5):
    """Three unrelated items, each with an own lag of 0.4, which stops overnight."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(people * days, beeps, 3))
    rows[:, 0] /= np.sqrt(1 - 0.4**2)
    for beep in range(1, beeps):
        rows[:, beep] += 0.4 * rows[:, beep - 1]
    rows = rows.reshape(people, -1, 3) + rng.normal(size=(people, 1, 3))
    stamps = [range(people), range(days), range(beeps)]
    index = pd.MultiIndex.from_product(stamps, names=["id", "day", "beep"])
    return pd.DataFrame(rows.reshape(-1, 3), index, ITEMS).reset_index()


def assert_unrelated_with_true_lags(idata):
    assert probability(idata).max() < 0.5
    assert probability(idata, "lagged")[0][~np.eye(3, dtype=bool)].max() < 0.5
    own = values(idata, "lagged")[:, :, 0].diagonal(axis1=2, axis2=3)
    assert np.all(np.abs(own.mean(axis=(0, 1)) - 0.4) < 3 * own.std(axis=(0, 1)))


def assert_rises(idata, term):
    trend = idata["posterior"]["trend"].sel(trend_term=term)
    errors = (trend.mean(("chain", "draw")) - [3, 3, 0]) / trend.std(("chain", "draw"))
    assert np.abs(errors).max() < 3


@pytest.mark.parametrize("tables", [1, pytest.param(12, marks=pytest.mark.exhaustive)])
def test_heavy_tails_give_no_false_edges_and_intervals_that_cover(tables):
    false, covered = [], []
    for seed in range(tables):
        edges = pg.edge_summary(learn(student_rows(seed), **SHORT))
        is_edge = edges["target"] - edges["source"] == 1
        false += list(edges["probability"][~is_edge] > 0.5)
        covered += list(((edges["lower"] < 0.35) & (edges["upper"] > 0.35))[is_edge])
    assert np.mean(false) < 0.05
    assert sum(covered) >= stats.binom.ppf(0.005, len(covered), 0.95)


@pytest.mark.parametrize(
    ("nu", "p", "n"), [(np.inf, 8, 20_000), (12, 8, 50_000), (np.inf, 300, 200)]
)
def test_the_tail_ratio_is_that_of_the_law(nu, p, n):
    rows = student_rows(0, nu, n, chain_precision(p, 0.45))
    ratio = tail_ratio(rows / rows.std(axis=0), np.ones(n))
    assert ratio == pytest.approx(1 + 2 / (nu - 4), abs=0.04)


@given(st.permutations(range(8)), st.floats(1e-6, 1e6))
def test_the_choice_ignores_the_units_and_the_order_of_the_columns(order, unit):
    for nu, expected in ((8, "student_t"), (np.inf, "normal")):
        rows = (student_rows(0, nu) * np.r_[unit, np.ones(7)] + unit)[:, order]
        study = read_study(rows, "lasso", "precision", None, Arguments(), None)
        assert choose_tails(study, study.rows).likelihood.name == expected


def test_the_likelihood_follows_the_tails():
    rng, heavy, normal = np.random.default_rng(0), student_rows(0), student_rows(0, np.inf)
    gaps, group = rng.random(heavy.shape) < 0.2, np.arange(500) % 2
    assert chosen_likelihood(np.where(gaps, np.nan, heavy)) == "student_t"
    assert chosen_likelihood(student_rows(1, 4, 60, chain_precision(80))) == "student_t"
    assert chosen_likelihood(heavy, likelihood="normal") == "normal"
    assert chosen_likelihood(np.where(gaps, np.nan, normal)) == "normal"
    # Groups of different spreads do not mislead a normal model, nor do columns' own tails.
    assert chosen_likelihood(normal * (1 + 4 * group[:, None]), by=group) == "normal"
    assert chosen_likelihood(rng.laplace(size=(500, 8))) == "normal"


@pytest.mark.slow
def test_a_gross_outlier_is_named_and_decides_nothing():
    rows = student_rows(0, np.inf, 300, chain_precision(4))
    clean = learn(rows, **SHORT)
    rows[7, 1] = 500.0
    with pytest.warns(pg.DataWarning, match="Gross outliers in row 7"):
        idata = learn(rows, **SHORT)
    np.testing.assert_allclose(probability(idata), probability(clean), atol=0.2)


def test_heavy_tails_that_a_student_t_cannot_take_get_a_warning():
    rows = student_rows(0, 6)
    rows[:, 0] *= np.random.default_rng(0).random(500) < 0.3
    with pytest.warns(pg.DataWarning, match='heavy tails.*column 0.*likelihood="copula"'):
        assert chosen_likelihood(rows) == "normal"
    assert chosen_likelihood(rows, likelihood="copula") == "copula"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("clock", "shape", "options"),
    [
        ("day", lambda x: x, {}),
        pytest.param("beep", lambda x: x, {"varying": False}, marks=pytest.mark.slow),
        pytest.param("beep", lambda x: 4 * x * (1 - x), {}, marks=pytest.mark.slow),
        pytest.param("day", lambda x: x, {"likelihood": "copula"}, marks=pytest.mark.slow),
        pytest.param("day", lambda x: np.exp(-4 * x), {}, marks=pytest.mark.exhaustive),
    ],
)
def test_items_that_share_a_trend_stay_unrelated(clock, shape, options):
    table = diary(0)
    table[["a", "b"]] += 3 * shape(table[[clock]].to_numpy() / table[clock].max())
    idata = learn(table, **DIARY, **options, **SHORT)
    assert_unrelated_with_true_lags(idata)
    if shape(0.5) == 0.5 and "likelihood" not in options:
        assert_rises(idata, clock)


@pytest.mark.exhaustive
def test_without_the_trend_they_do_not():
    table = diary(0)
    table[["a", "b"]] += 3 * table[["day"]].to_numpy() / 7
    idata = learn(table, **DIARY, trend=False, **SHORT)
    assert "trend" not in idata["posterior"]
    assert probability(idata, "lagged")[0, 0, 1] > 0.95


@pytest.mark.slow
def test_a_trend_in_one_arm_alone_is_allowed_for():
    table = diary(1).assign(arm=lambda rows: rows["id"] % 2)
    table[["a", "b"]] += (3 * table["arm"] * table["day"] / 7).to_numpy()[:, None]
    idata = learn(table, by="arm", **DIARY, **SHORT)
    assert_unrelated_with_true_lags(idata)
    rises = mean_of(idata, "trend_group", trend_term="day")
    np.testing.assert_allclose(rises, [[0, 0, 0], [3, 3, 0]], atol=0.5)


@pytest.mark.slow
def test_one_series_with_dates_has_a_trend_over_the_day():
    table = diary(1, people=1, days=80)
    table[["a", "b"]] += 3 * table[["beep"]].to_numpy() / 4
    hours = 24 * table["day"] + 9 + 2 * table["beep"]
    stamps = pd.Timestamp("2024-03-01") + pd.to_timedelta(hours, "h")
    idata = learn(table[ITEMS].assign(when=stamps), time="when", **SHORT)
    assert_unrelated_with_true_lags(idata)
    assert_rises(idata, "hour of when")


@pytest.mark.slow
def test_a_covariate_has_a_slope_at_each_level():
    rng, table = np.random.default_rng(0), diary(3, people=60, days=10, beeps=1)
    level = rng.normal(size=60)[table["id"]]
    table["x"] = level + rng.normal(size=600)
    table[["a", "b"]] += 1.5 * table.groupby("id")[["x"]].transform("mean").to_numpy()
    table["c"] += 0.5 * table["x"]
    idata = learn(table[[*ITEMS, "id", "x"]], subject="id", covariates="x", **SHORT)
    assert probability(idata, "omega_between").max() < 0.5
    np.testing.assert_allclose(mean_of(idata, "beta")[0], [0, 0, 0.5], atol=0.15)
    np.testing.assert_allclose(mean_of(idata, "beta_between")[0], [1.5, 1.5, 0.5], atol=0.4)


def test_a_covariate_whose_subject_means_are_given_too_keeps_one_slope():
    table = diary(3, days=4, beeps=1).assign(x=np.random.default_rng(0).normal(size=120))
    table["usual"] = table.groupby("id")["x"].transform("mean")
    model = pg.graph_model(
        table.drop(columns=["day", "beep"]), subject="id", covariates=["x", "usual"]
    )
    assert "beta_between" not in model


@pytest.mark.slow
@pytest.mark.sampled(quick=3)
@pytest.mark.parametrize("options", [{}, {"likelihood": "copula"}, {"weights": np.full(600, 0.5)}])
def test_groups_have_their_own_slopes_where_they_differ(options):
    rng, group = np.random.default_rng(0), np.arange(600) % 2
    x, rows = rng.normal(size=600), rng.normal(size=(600, 3))
    rows += x[:, None] * np.array([[1.0, 1.0, 0.5], [-1.0, -1.0, 0.5]])[group]
    idata = learn(rows, by=group, covariates=x, **options, **SHORT)
    assert probability(idata).max() < 0.5
    if not options:
        slopes = mean_of(idata, "beta_group")[:, 0]
        np.testing.assert_allclose(slopes, [[1, 1, 0.5], [-1, -1, 0.5]], atol=0.18)
        assert list(probability(idata, "beta_contrast")[0] > 0.5) == [True, True, False]


def test_the_slab_is_clear_of_the_error_of_rare_answers_and_of_gaps():
    def least_slab(table, **options):
        sizes = np.array(pg.graph_model(table, **options).coords["edge_size"])
        return sizes[sizes > 0].min()

    rows = student_rows(0, np.inf, 2500, np.eye(4))[:1156]
    gaps = np.random.default_rng(0).random(rows.shape) < [0.0, 0.5, 0.5, 0.0]
    assert least_slab(rows, likelihood="copula") == pytest.approx(1.5 / 34, rel=0.01)
    assert least_slab(np.where(gaps, np.nan, rows)) == pytest.approx(1.5 / 34 / 0.75, rel=0.02)
    # The standard error of a tetrachoric correlation near 0.
    error = 0.1 * 0.9 / stats.norm.pdf(stats.norm.ppf(0.9)) ** 2 / 34
    rare = rows > np.quantile(rows, 0.9, axis=0)
    assert least_slab(rare, likelihood="copula") == pytest.approx(1.5 * error, rel=0.01)


def panel(levels, people=600):
    """The items' means take these levels from wave to wave."""
    table = diary(6, people=1, days=people, beeps=len(levels))
    table[ITEMS] += np.array(levels)[table["beep"], None]
    return table.drop(columns="id").rename(columns={"day": "id", "beep": "wave"})


@pytest.mark.slow
@pytest.mark.sampled(quick=3)
@pytest.mark.parametrize(
    ("levels", "options"), [([0, 1, 1], {}), ([0, 1], {"likelihood": "copula"}), ([0, 1], {})]
)
def test_a_cross_lagged_panel_whose_waves_differ(levels, options):
    table = panel(levels)
    idata = learn(table, time=["id", "wave"], **options, **SHORT)
    assert_unrelated_with_true_lags(idata)
    if not options:
        np.testing.assert_allclose(mean_of(idata, "trend", trend_term="wave"), 1.0, atol=0.2)
        np.testing.assert_allclose(mean_of(idata, "mean"), table[ITEMS].mean(), atol=0.1)


def trend_terms(table, **design):
    return pg.graph_model(table, **design).coords["trend_term"]


@pytest.mark.slow
def test_which_columns_of_time_get_a_trend():
    table = diary(5)
    # People's stable differences are no trend along their ids, but for chance.
    arguments = Arguments(time=["id", "day", "beep"])
    studies = (read_study(diary(s), "lasso", "precision", None, arguments, None) for s in range(20))
    assert sum("id" in study.effects[0].table for study in studies) <= 5
    dates = pd.Timestamp("2024") + pd.to_timedelta(table["day"] + 10 * table["id"], "D")
    assert trend_terms(table.assign(day=dates.astype(str)), **DIARY) == ("day", "beep")
    words = table.assign(day=table["day"].map("day {}".format))
    with pytest.warns(pg.DataWarning, match="'day' has no order.*ordered categorical"):
        assert trend_terms(words, **DIARY) == ("beep",)
    ordered = words.assign(day=pd.Categorical(words["day"], ordered=True))
    assert trend_terms(ordered, **DIARY) == ("day", "beep")
    # Each series starts on a date of its own.
    mornings = table.assign(day=dates).query("beep == 0").drop(columns="beep")
    arguments = Arguments(time=["id", "day"])
    (trend,) = read_study(mornings, "lasso", "precision", None, arguments, None).effects
    np.testing.assert_allclose(trend.table["day"], np.tile(np.linspace(-0.5, 0.5, 8), 30))


def test_a_trait_that_seldom_changes_is_a_node_of_a_panel():
    table = panel([0, 0]).assign(smokes=lambda rows: 1.0 * (rows["id"] % 3 == 0))
    table.loc[:9:2, "smokes"] = 1.0 - table["smokes"]
    assert "lagged" in pg.graph_model(table, time=["id", "wave"], likelihood="copula")


@pytest.mark.slow
def test_heavy_tailed_returns_get_no_false_links():
    market = 4 * np.random.default_rng(0).normal(size=(500, 1))
    false = {None: 0, "normal": 0}
    for seed, likelihood in itertools.product(range(2), false):
        model = pg.sparse_sur(market + 2 * student_rows(seed, 2.5), market, likelihood=likelihood)
        idata = pg.sample(model=model, **SHORT, cores=1, random_seed=0, progressbar=False)
        assert idata["posterior"].attrs["likelihood"] == (likelihood or "student_t")
        links = probability(idata, "graph") > 0.5
        assert links[CHAIN < 0].all()
        false[likelihood] += links[CHAIN == 0].sum() // 2
    assert false[None] <= 2 < false["normal"]


def test_returns_that_cannot_be_student_t_are_named():
    market, returns = 4 * np.random.default_rng(0).normal(size=500), 3 * student_rows(0)
    assert "nu" in pg.sparse_sur(returns, market)
    assert "nu" not in pg.sparse_sur(3 * student_rows(0, np.inf), market)
    returns[np.abs(returns[:, 2]) < 4, 2] = 0.0
    with pytest.warns(pg.DataWarning, match="heavy tails.*Leave out what is named"):
        assert "nu" not in pg.sparse_sur(returns, market)
    assert "nu" in pg.sparse_sur(np.delete(returns, 2, axis=1), market)
    assert pg.sparse_sur(returns, market, likelihood="normal").data_warnings == ()
    with pytest.warns(pg.DataWarning, match='heavy tails.*likelihood="copula"'):
        assert pg.ecm(returns, 0.05).nu == np.inf
