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
from pymc_graphs.backend import resources as memory
from pymc_graphs.study.columns import Arguments
from pymc_graphs.study.reading import read_study
from pymc_graphs.study.sizes import least_squares, measure

pytestmark = pytest.mark.usefixtures("interpreted")
N = 60
DATA, X, ARM = rows(N), np.random.default_rng(1).normal(size=N), np.repeat(["u", "v"], N // 2)
COUNTS, STEPS, PERSON = np.exp(DATA).round(), np.arange(N), np.arange(N) // 6
POISSON = {"data": COUNTS, "likelihood": "poisson"}


def study(data, likelihood="normal", **design):
    return read_study(data, "spike_slab", "precision", likelihood, Arguments(**design), None)


def sizes_of(study):
    return measure(study, least_squares(study))


PROMPTS = DATA.assign(id=STEPS // 12, day=STEPS // 3 % 4, beep=STEPS % 3)
BY_PROMPT = {"subject": "id", "time": ["day", "beep"]}
SLEEP = X[STEPS // 3]
IDS = np.arange(40_000)
LONG = np.random.default_rng(0).normal(size=(40_000, 2))
PARTIAL = (
    -pd.DataFrame(np.linalg.inv(DATA.corr()))
    .pipe(lambda m: m / np.outer(*[np.diag(m) ** 0.5] * 2))
    .mask(np.eye(5) > 0)
)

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
    "lagged counts": (POISSON | {"time": STEPS}, "or pass lags=0", {"lags": 0}),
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
        {"time": STEPS % 30},
        "time=[series, time]",
        {"time": pd.DataFrame({"arm": ARM, "t": STEPS % 30})},
    ),
    "exposure as a node": (
        POISSON | {"data": COUNTS.assign(e=STEPS + 1), "exposure": STEPS + 1},
        "exposure or a trend in time determine the column 'e'",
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
    "two subjects": (
        {"subject": ARM, "time": STEPS % 30},
        "at least 3 subjects, and there are 2. Leave out subject, and pass the column as by",
        {"subject": None, "by": ARM},
    ),
    "prompts without their day": (
        {"data": PROMPTS.drop(columns="day"), "subject": "id", "time": "beep"},
        "add the day: time=[day, beep]",
        {"data": PROMPTS} | BY_PROMPT,
    ),
    "asked in the morning": (
        {"data": PROMPTS.assign(sleep=np.where(STEPS % 3, np.nan, SLEEP))} | BY_PROMPT,
        "'sleep' is never seen on two occasions in a row, like an item that is asked once a day",
        {"data": PROMPTS.assign(sleep=SLEEP), "covariates": "sleep"},
    ),
    "asked in the evening": (
        {"data": PROMPTS.assign(day_was=np.where(STEPS % 3 < 2, np.nan, SLEEP))} | BY_PROMPT,
        "average the other items by day and let time count the days",
        {
            "data": PROMPTS.assign(day_was=SLEEP)
            .drop(columns="beep")
            .groupby(["id", "day"])
            .mean(),
            "time": "day",
        },
    ),
    "copied over the day": (
        {"data": PROMPTS.assign(sleep=SLEEP)} | BY_PROMPT,
        "'sleep' changes between runs of occasions, but hardly ever within one",
        {"covariates": "sleep"},
    ),
    "a million lags": ({"time": STEPS, "lags": 10**6}, "or lower lags", {"lags": 2}),
    "many ids as covariates": (
        {"data": LONG, "covariates": IDS.astype(str)},
        "39999 columns, counting dummies, which is too many",
        {"covariates": None},
    ),
    "many ids as groups": ({"data": LONG, "by": IDS}, "Merge or drop", {"by": IDS % 2}),
    "partial correlations": (
        {"data": PARTIAL, "n": N},
        "pass np.linalg.inv(np.eye(len(partial)) - np.nan_to_num(partial))",
        {"data": np.linalg.inv(np.eye(len(PARTIAL)) - np.nan_to_num(PARTIAL))},
    ),
    "a node without entries": (
        {"data": DATA.assign(f=np.nan).corr(), "n": N},
        "no entries for the node 'f'",
        {"data": DATA.corr(), "n": float(N)},
    ),
    "no repeats": ({"subject": STEPS}, "subject needs repeated measures", {"subject": None}),
}


@pytest.mark.filterwarnings("ignore:An id or a row")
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
        pd.period_range("2020-01-01 00:05", periods=N + 1, freq="15min"),
        pd.period_range("2020-02", periods=N + 1, freq="2M"),
        pd.Series(pd.date_range("2020", periods=N + 1)).astype("timestamp[us][pyarrow]"),
        pd.Series(pd.date_range("2020", periods=N + 1).date).astype("date32[pyarrow]"),
        pd.Series(pd.to_timedelta(range(N + 1), "h")).astype("duration[s][pyarrow]"),
        pd.Series(range(N + 1), dtype="int64[pyarrow]"),
    ],
    ids=[
        "months",
        "quarters",
        "summer time",
        "date objects",
        "jittered hours",
        "quarter hours",
        "two months",
        "Arrow times",
        "Arrow dates",
        "Arrow durations",
        "Arrow numbers",
    ],
)
def test_dates_show_their_gaps(dates):
    found = study(DATA, time=pd.Index(dates).delete(20))
    assert links(found) == {(t, t + 1) for t in range(N - 1) if t != 19}


def test_an_empty_row_is_a_gap_whatever_the_dates_suggest():
    empty = (STEPS % 2 == 1) & (STEPS > 12)
    found = study(DATA.mask(np.outer(empty, [True] * 5)), time=pd.date_range("2020", periods=N))
    assert links(found) == {(t, t + 1) for t in range(12)}


def test_uneven_dates_are_reported_and_can_be_numbered():
    data = DATA.assign(id=PERSON, t=pd.to_timedelta(np.exp(X).cumsum(), "D"))
    with pytest.warns(pg.DataWarning, match="The dates of time are uneven"):
        study(data, subject="id", time="t")
    data["t"] = data.groupby("id")["t"].rank()
    assert len(links(study(data, subject="id", time="t"))) == 50


def test_uneven_prompts_are_to_be_numbered_within_days():
    hours = 24 * PROMPTS["day"] + 8 + 4 * PROMPTS["beep"] + 3.9 * (X > 0)
    data = DATA.assign(id=PROMPTS["id"], t=pd.Timestamp("2020") + pd.to_timedelta(hours, "h"))
    with pytest.warns(
        pg.DataWarning, match=r"time=\[day, beep\], where day is data\[time\]\.dt\.date"
    ):
        study(data, subject="id", time="t")
    data["day"] = data["t"].dt.date
    data["beep"] = data.groupby(["id", "day"])["t"].rank()
    found = study(data.drop(columns="t"), **BY_PROMPT)
    assert links(found) == {(t - 1, t) for t in STEPS if t % 3}


def test_groups_that_share_the_times_are_series_of_their_own():
    assert links(study(DATA, by=ARM, time=STEPS % 30)) == {(t - 1, t) for t in STEPS if t % 30}
    assert len(links(study(DATA, by=STEPS % 2, time=STEPS))) == N - 1


@pytest.mark.parametrize("argument", ["by", "covariates"])
def test_a_design_that_cannot_fit_in_memory_is_refused_at_once(monkeypatch, argument):
    monkeypatch.setattr(memory, "_available", lambda: 8e9)
    with pytest.raises(MemoryError, match="A column of ids belongs in subject"):
        study(LONG, **{argument: (IDS // 5).astype(str)})


@pytest.mark.parametrize("name", ["omega_n_edges", "omega__record", "y_0", "beta_group"])
def test_a_column_may_have_a_name_that_the_trace_needs(name):
    assert study(DATA.assign(**{name: ARM}), by=name).groups.dim == f"{name} label"


def test_a_node_that_a_study_lacks_may_come_as_nan():
    whole, part = rows(200).corr(), rows(200, seed=1)
    as_nan = part.assign(**{NODES[-1]: np.nan}).corr()
    with_a_one = as_nan.mask(np.eye(5) > 0, 1.0)
    expected = study([whole, part[NODES[:-1]].corr()], n=[200, 200]).studies.matrices
    for matrices in ([whole, as_nan], [whole, with_a_one], np.array([whole, as_nan])):
        np.testing.assert_array_equal(study(matrices, n=[200.0, 200.0]).studies.matrices, expected)


@pytest.mark.parametrize(
    "deviations",
    [[1.2, 0.85, 1.4, 2.1, 1.1], np.sqrt([1.2, 2.0, 1.4, 2.1, 1.1]), [0.9, 0.95, 1.0, 0.9, 0.45]],
)
def test_standard_deviations_on_the_diagonal_are_noticed(deviations):
    printed = DATA.corr().round(2)
    with pytest.warns(pg.DataWarning, match="standard deviations.*set the diagonal to 1"):
        study(printed.mask(np.eye(5) > 0, np.diag(deviations)), n=N)
    assert study(printed, n=N).notes == study((4 * DATA).cov().round(2), n=N).notes == ()


@pytest.mark.parametrize("depth", [np.repeat([1.0, 10.0], 300), np.geomspace(0.3, 30, 600)])
def test_batches_of_different_exposure_pass_in_silence(depth):
    counts = np.random.default_rng(0).poisson(depth[:, None] * np.exp(rows(600) - 1))
    assert pg.graph_model(counts, likelihood="poisson", exposure=depth).data_warnings == ()


def test_repeated_stamps_are_named_and_incomplete_rows_keep_their_lags():
    time, data = (
        np.where(STEPS == 11, 10, STEPS),
        DATA.mask(np.outer(STEPS == 30, [1, 0, 0, 0, 0]) > 0),
    )
    with pytest.warns(pg.DataWarning) as caught:
        model = pg.graph_model(data.assign(t=time), time="t", varying=False)
    assert [own.filename for own in caught] == [__file__]
    assert "Time stamps repeat, at (t) = (10)" in model.data_warnings[0]
    assert model.coords["first_row"] == (0, 10, 11, 12)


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


@pytest.mark.slow
@given(st.permutations(NODES), st.floats(1e-6, 1e6))
def test_the_priors_follow_the_units_and_the_order_of_the_columns(order, unit):
    data, design = diary(12, 3, 4), {"subject": "id", "time": ["day", "beep"]}
    plain = sizes_of(study(data, **design))
    changed = data[["id", "day", "beep", *order]].assign(a=unit * data["a"] + 3 * unit)
    found = sizes_of(study(changed.sample(frac=1, random_state=1), **design))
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
