"""What the design arguments accept and refuse, and which rows count as following each other."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from study.test_designs import NODES, diary, rows

import pymc_graphs as pg
from pymc_graphs.study.columns import Arguments
from pymc_graphs.study.reading import read_study
from pymc_graphs.study.sizes import measure

pytestmark = pytest.mark.usefixtures("interpreted")
N = 60
DATA, X, ARM = rows(N), np.random.default_rng(1).normal(size=N), np.repeat(["u", "v"], N // 2)
COUNTS, STEPS, PERSON = np.exp(DATA).round(), np.arange(N), np.arange(N) // 6
POISSON = {"data": COUNTS, "likelihood": "poisson"}


def study(data, likelihood="normal", **design):
    return read_study(data, "spike_slab", "precision", likelihood, Arguments(**design), None)


# The call, words of its refusal, and the change to the call that the refusal offers.
REFUSALS = {
    "n with rows": (
        {"data": DATA.corr(), "n": N, "by": ARM[:5]},
        "n says that data is a covariance or correlation matrix, but by needs the rows",
        {"by": None},
    ),
    "n with ranks": (
        {"data": DATA.corr(), "n": N, "likelihood": "copula"},
        "likelihood='copula' needs the rows",
        {"data": DATA, "n": None},
    ),
    "n on a table": ({"n": N}, "With n, data must be a square matrix", {"n": None}),
    "indefinite": (
        {"data": 1.9 * np.eye(3) - 0.9, "n": N},
        "smallest eigenvalue is -0.8",
        {"data": 1.4 * np.eye(3) - 0.4},
    ),
    "no diagonal": (
        {"data": DATA.corr().mask(np.eye(5) > 0), "n": N},
        "needs a positive diagonal",
        {"data": DATA.corr()},
    ),
    "exposure": ({"data": COUNTS, "exposure": X**2}, "exposure is for counts", POISSON),
    "log exposure": (POISSON | {"exposure": X}, "must be positive", {"exposure": np.exp(X)}),
    "negative": (
        POISSON | {"data": COUNTS.assign(b=-COUNTS["b"])},
        "negative values in column 'b'",
        POISSON,
    ),
    "fractional": (
        POISSON | {"data": COUNTS.assign(x=X**2)},
        "fractional values in column 'x'",
        {"covariates": "x"},
    ),
    "lags alone": ({"lags": 1}, "lags needs time", {"time": np.arange(N)}),
    "lagged counts": (POISSON | {"time": STEPS}, "time and lags regress", {"time": None}),
    "negative lags": ({"time": STEPS, "lags": -1}, "lags must be an integer", {"lags": 0}),
    "coarse time": ({"time": 5 * STEPS}, "only 0 rows follow", {"time": STEPS}),
    "fractional time": (
        {"time": STEPS / 2},
        "time must hold whole numbers or dates",
        {"time": STEPS},
    ),
    "text time": (
        {"time": (days := pd.date_range("2020", periods=N)).astype(str)},
        "pd.to_datetime",
        {"time": pd.to_datetime(days.astype(str))},
    ),
    "pi of a lasso": (
        {"prior": "lasso", "pi": 0.2},
        "prior='lasso' does not have",
        {"prior": "spike_slab"},
    ),
    "pi above 1": ({"pi": 2}, "pi must lie in [0, 1]", {"pi": 1}),
    "lopsided pi": ({"pi": np.tri(5)}, "pi must be symmetric", {"pi": np.ones((5, 5))}),
    "absent column": ({"by": "arm"}, "by names the column 'arm', which data lacks", {"by": ARM}),
    "short": ({"by": STEPS[1:] % 2}, "by has 59 rows", {"by": ARM}),
    "other index": (
        {"covariates": pd.Series(X, STEPS + 1), "data": DATA.set_axis(list(STEPS * 2))},
        "The index of covariates",
        {"covariates": X},
    ),
    "short codes": (
        {"data": DATA.to_numpy(), "covariates": STEPS[1:] % 2},
        "covariates has 59 rows",
        {"covariates": STEPS % 2},
    ),
    "shifted index": (
        {"data": DATA[1:], "covariates": {"x": pd.Series(X)[:-1]}},
        "The index of covariates",
        {"covariates": {"x": pd.Series(X)[1:]}},
    ),
    "two series": (
        {"by": ARM, "time": STEPS % 30},
        "time=[series, time]",
        {"time": pd.DataFrame({"arm": ARM, "t": STEPS % 30})},
    ),
    "exposure as a node": (
        POISSON | {"data": COUNTS.assign(e=STEPS + 1), "exposure": STEPS + 1},
        "or exposure determine the column 'e'",
        {"exposure": "e"},
    ),
    "two columns": ({"by": np.c_[ARM, ARM]}, "by takes one column", {"by": ARM}),
    "small group": ({"by": np.where(STEPS < 2, "w", ARM)}, "'w' has 2", {"by": ARM}),
    "no group": ({"by": pd.Series(ARM).mask(STEPS == 7)}, "by is missing in row 7", {"by": ARM}),
    "flat in a group": (
        {"data": DATA.assign(f=X * (ARM == "u")), "by": ARM},
        "'f' is constant or empty in the group 'v'",
        {"data": DATA},
    ),
    "gap": (
        {"data": DATA.assign(x=np.where(STEPS == 3, np.nan, X)), "covariates": "x"},
        "covariates is missing in row 3, of column 'x'",
        {"data": DATA.assign(x=X).drop(index=3)},
    ),
    "collinear": (
        {"data": DATA.assign(x=X, arm=ARM, z=2 * X + 1), "covariates": ["x", "arm", "z"]},
        "column 'z' is collinear with column 'x', so",
        {"data": DATA.assign(x=X, arm=ARM), "covariates": ["x", "arm"]},
    ),
    "constant": (
        {"covariates": {"one": np.full(N, 0.1)}},
        "'one' is constant",
        {"covariates": None},
    ),
    "the groups again": (
        {"by": ARM, "covariates": {"arm": ARM}},
        "collinear with the groups of by",
        {"covariates": None},
    ),
    "ids": ({"covariates": STEPS.astype(str)}, "too many for 60 rows", {"covariates": ARM}),
    "a node again": ({"covariates": DATA[["a"]]}, "determine the column 'a'", {"covariates": "a"}),
    "a trait": (
        {"data": DATA.assign(age=X[PERSON]), "subject": PERSON},
        "determine the column 'age'",
        {"covariates": "age"},
    ),
    "centred": (
        {"data": DATA - DATA.groupby(PERSON).transform("mean"), "subject": PERSON},
        "All subjects have the same mean",
        {"data": DATA},
    ),
    "two subjects": ({"subject": ARM}, "at least 3 subjects", {"subject": None, "covariates": ARM}),
    "no repeats": ({"subject": STEPS}, "subject needs repeated measures", {"subject": None}),
}


@pytest.mark.filterwarnings("ignore:(Time stamps repeat|An id or a row)")
@pytest.mark.parametrize("case", REFUSALS)
def test_a_refusal_names_the_fault_and_its_remedy_works(case):
    call, words, remedy = REFUSALS[case]
    with pytest.raises(ValueError, match=re.escape(words)):
        pg.learn_graph(**{"data": DATA} | call)
    assert "omega" in pg.graph_model(**{"data": DATA} | call | remedy).named_vars


def links(found):
    return {(int(a), int(b)) for b, a in enumerate(found.previous[-1]) if a >= 0}


@given(st.integers(0, 100), st.integers(1, 2))
def test_a_lag_crosses_no_subject_night_or_gap(seed, lags):
    data = diary(12, 3, 4, seed)
    found = study(data, subject="id", time=["day", "beep"], lags=lags)
    stamps = list(map(tuple, data.dropna()[["id", "day", "beep"]].to_numpy()))
    expected = {
        (stamps.index((person, day, beep - lags)), row)
        for row, (person, day, beep) in enumerate(stamps)
        if all((person, day, beep - lag) in stamps for lag in range(1, lags + 1))
    }
    assert links(found) == expected


@pytest.mark.parametrize(
    "dates",
    [
        pd.date_range("2020", periods=N + 1, freq="ME"),
        pd.period_range("2020", periods=N + 1, freq="Q"),
        pd.date_range("2020-03-01", periods=N + 1, tz="Europe/Amsterdam"),
        pd.Series(pd.date_range("2020", periods=N + 1).date),
        pd.to_timedelta(3 * np.arange(N + 1) + np.r_[X, 0] / 6, "h"),
    ],
    ids=["months", "quarters", "summer time", "date objects", "jittered hours"],
)
def test_dates_show_their_gaps(dates):
    found = study(DATA, time=pd.Index(dates).delete(20))
    assert links(found) == {(t, t + 1) for t in range(N - 1) if t != 19}


def test_an_empty_row_is_a_gap_whatever_the_dates_suggest():
    empty = (STEPS % 2 == 1) & (STEPS > 12)
    found = study(DATA.mask(np.outer(empty, [True] * 5)), time=pd.date_range("2020", periods=N))
    assert links(found) == {(t, t + 1) for t in range(12)}


def test_uneven_dates_are_reported_and_can_be_numbered():
    data = DATA.assign(id=PERSON, t=pd.to_timedelta(np.exp(X).cumsum(), "h"))
    with pytest.warns(pg.DataWarning, match="The dates of time are uneven"):
        study(data, subject="id", time="t")
    data["t"] = data.groupby("id")["t"].rank()
    assert len(links(study(data, subject="id", time="t"))) == 50


@pytest.mark.parametrize("depth", [np.repeat([1.0, 10.0], 300), np.geomspace(0.3, 30, 600)])
def test_batches_of_different_exposure_pass_in_silence(depth):
    counts = np.random.default_rng(0).poisson(depth[:, None] * np.exp(rows(600) - 1))
    assert pg.graph_model(counts, likelihood="poisson", exposure=depth).data_warnings == ()


def test_repeated_stamps_and_incomplete_rows_are_named():
    time, data = (
        np.where(STEPS == 11, 10, STEPS),
        DATA.mask(np.outer(STEPS == 30, [1, 0, 0, 0, 0]) > 0),
    )
    with pytest.warns(pg.DataWarning) as caught:
        model = pg.graph_model(data.assign(t=time), time="t", varying=False)
    assert [own.filename for own in caught] == [__file__] * 2
    assert "Time stamps repeat, at (t) = (10)" in model.data_warnings[0]
    assert "1 of 60 rows follow a row with missing cells" in model.data_warnings[1]
    assert model.coords["first_row"] == (0, 10, 11, 12, 31)


def test_every_way_to_give_a_design_reads_alike():
    table = DATA.assign(x=X, arm=ARM)
    expected = study(table, covariates="x", by="arm")
    before = table.copy()
    for found in [
        study(pl.DataFrame(table.to_dict("list")), covariates=["x"], by="arm"),
        study(table.set_index("arm"), covariates=table.columns[5:6], by="arm"),
        study(DATA.to_numpy(), covariates=X.tolist(), by=ARM.tolist()),
        study(DATA, covariates=table[["x"]][::-1], by=table["arm"].sample(frac=1, random_state=0)),
    ]:
        np.testing.assert_array_equal(found.rows, expected.rows)
        np.testing.assert_array_equal(found.covariates, expected.covariates)
        np.testing.assert_array_equal(found.groups.codes, expected.groups.codes)
    pd.testing.assert_frame_equal(table, before)
    assert (expected.groups.dim, found.groups.dim) == ("arm", "group")
    assert study(DATA.assign(chain=ARM), by="chain").groups.dim == "chain label"


def test_a_table_of_exposures_is_matched_by_label():
    effort = np.exp(rows(N, seed=1))
    found = study(COUNTS, "poisson", exposure=effort.iloc[::-1, ::-1])
    np.testing.assert_array_equal(found.exposure, effort)
    names = [f"{node} effort" for node in NODES]
    found = study(COUNTS.join(effort.set_axis(names, axis=1)), "poisson", exposure=names)
    np.testing.assert_array_equal(found.exposure, effort)


@given(st.permutations(NODES), st.floats(1e-6, 1e6))
def test_the_priors_follow_the_units_and_the_order_of_the_columns(order, unit):
    data, design = diary(12, 3, 4), {"subject": "id", "time": ["day", "beep"]}
    plain = measure(study(data, **design))[0]
    changed = data[["id", "day", "beep", *order]].assign(a=unit * data["a"] + 3 * unit)
    found = measure(study(changed.sample(frac=1, random_state=1), **design))[0]
    places, units = [order.index(node) for node in NODES], np.array([unit, 1, 1, 1, 1])
    np.testing.assert_allclose(found.within.scale[places], units * plain.within.scale, rtol=1e-5)
    np.testing.assert_allclose(found.between.scale[places], units * plain.between.scale, rtol=1e-5)
    lagged = found.lagged.scale[np.ix_(places, places)]
    np.testing.assert_allclose(lagged, plain.lagged.scale * units / units[:, None], rtol=1e-5)


def test_what_the_design_leaves_unexplained_is_still_reported():
    data = rows(500).cumsum()
    with pytest.warns(pg.DataWarning, match="Rows are not independent") as caught:
        pg.graph_model(data, by=np.arange(500) // 250)
    assert caught[0].filename == __file__
    assert pg.graph_model(data, time=np.arange(500)).data_warnings == ()


def test_rolling_windows_refuse_a_design():
    with pytest.raises(ValueError, match="cannot follow covariates"):
        pg.rolling_graphs(DATA, 30, covariates=X)
