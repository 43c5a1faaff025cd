"""Tables that mislead draw a warning whose remedy works, and sound tables draw none."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from support import reference_data

import pymc_graphs as pg
from pymc_graphs.simulate import normal_data, precision_matrix
from pymc_graphs.tables.audit import audit, examine
from pymc_graphs.tables.reading import read_cells

NAMES = list("abcdefgh")
EDGES = np.eye(8, k=1, dtype=bool) | np.eye(8, k=-1, dtype=bool)
BATCH = np.arange(500) // 100
PERSON = np.arange(500) // 5
THREES = np.arange(500) // 3
LIKELIHOODS = ("normal", "student_t", "copula")


def chain(n=500, seed=0):
    return pd.DataFrame(normal_data(np.eye(8) - 0.35 * EDGES, n, random_seed=seed), columns=NAMES)


def noise(*shape, seed=1):
    return np.random.default_rng(seed).normal(size=shape)


def holed(frame, share=0.05, seed=2):
    return frame.mask(np.random.default_rng(seed).random(frame.shape) < share)


def five_point(frame):
    return frame.apply(lambda column: 1.0 + np.digitize(column, [-1.5, -0.5, 0.5, 1.5]))


def coded(frame, code):
    return holed(frame, 0.02, seed=3).fillna(code)


def with_total(frame):
    return frame.assign(total=frame.sum(axis=1))


def shares(logs):
    return np.exp(logs).div(np.exp(logs).sum(axis=1), axis=0)


def centred(logs):
    return logs.sub(logs.mean(axis=1), axis=0)


def against_reference(logs):
    return logs.sub(logs["ref"], axis=0).drop(columns="ref")


def scaled_row(frame, factor=100):
    return frame.mul(np.where(frame.index == 17, factor, 1), axis=0)


def drop(*columns):
    return lambda frame: frame.drop(columns=list(columns))


def within(groups):
    return lambda data: data - data.groupby(groups).transform("mean")


def findings(frame, likelihood="normal"):
    return examine(read_cells(frame, ordinal=likelihood == "copula"), likelihood)


def kinds(frame, likelihood="normal"):
    return [finding.kind for finding in findings(frame, likelihood)]


def graph(mode):
    return mode.edge_probabilities.to_numpy() > 0.5


CHAIN = chain()
DUMMIES = pd.get_dummies(np.digitize(noise(500), [-0.5, 0.5]), prefix="is").astype(float)
RARE = pd.DataFrame(0.0, range(500), ["x", "y"])
RARE.loc[40], RARE.loc[90, "y"] = [3, 2], 1
# Each is a table, the kind of its finding, words of that finding, and the remedy that it offers.
FAULTS = {
    "total": (with_total(CHAIN), "total", "Drop column 'total'", drop("total")),
    "rounded total": (with_total(CHAIN).round(1), "total", "Drop column 'total'", drop("total")),
    "whole total": (
        CHAIN.assign(total=CHAIN.sum(axis=1).round()),
        "total",
        "Drop column 'total'",
        drop("total"),
    ),
    "subscale": (
        CHAIN.assign(mean=CHAIN[["a", "b", "c"]].mean(axis=1)),
        "total",
        "('a', 'b', 'c', 'mean')",
        drop("mean"),
    ),
    "shares": (
        shares(CHAIN.assign(ref=0.0)).round(4),
        "shares",
        "take the logarithms",
        lambda frame: against_reference(np.log(frame)),
    ),
    "log ratios": (centred(CHAIN.assign(ref=0.0)), "shares", "one reference", against_reference),
    "dummies": (CHAIN.join(DUMMIES), "dummies", "('is_0', 'is_1', 'is_2')", drop(*DUMMIES)),
    "near-duplicate": (
        CHAIN.assign(z=CHAIN["c"] + 0.02 * noise(500)),
        "duplicate",
        "('c', 'z')",
        drop("z"),
    ),
    "random walks": (CHAIN.cumsum(), "rows", "diff().dropna()", lambda data: data.diff().dropna()),
    "repeated measures": (CHAIN + noise(100, 8)[PERSON], "rows", "groupby", within(PERSON)),
    "three measures each": (CHAIN + noise(167, 8)[THREES], "rows", "groupby", within(THREES)),
    "batches": (CHAIN + noise(5, 8)[BATCH], "rows", "groupby", within(BATCH)),
    "two batches": (CHAIN.add(1.5 * (BATCH > 1), axis=0), "rows", "groupby", within(BATCH > 1)),
    "code": (
        coded(five_point(CHAIN), -99),
        "code",
        "-99 in",
        lambda data: data.replace(-99, np.nan),
    ),
    "row times 100": (scaled_row(CHAIN), "outlier", "row 17", lambda frame: frame.drop(index=17)),
    "row of totals": (
        pd.concat([CHAIN, CHAIN.sum().to_frame("Total").T]),
        "totals",
        "row 'Total'",
        lambda data: data.iloc[:-1],
    ),
    "rare items": (CHAIN.join(RARE), "rare", "'x', 'y' each", drop("x", "y")),
    "row numbers": (
        CHAIN.reset_index(names="Unnamed: 0"),
        "id",
        "column 'Unnamed: 0'",
        lambda frame: frame.set_index("Unnamed: 0"),
    ),
    "shuffled numbers": (CHAIN.assign(k=noise(500).argsort()), "id", "column 'k'", drop("k")),
    "ids with gaps": (
        CHAIN.assign(k=np.cumsum(1 + (noise(500) > 0) * 2)),
        "id",
        "column 'k'",
        drop("k"),
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_remedy_brings_back_the_chain(fault):
    frame, kind, words, remedy = FAULTS[fault]
    (finding,) = findings(frame)
    assert finding.kind == kind
    assert words in finding.text
    assert findings(remedy(frame)) == []
    np.testing.assert_array_equal(graph(pg.ecm(remedy(frame), 0.04)), EDGES)


@pytest.mark.parametrize("fault", FAULTS)
def test_missing_cells_hide_nothing(fault):
    frame, kind = FAULTS[fault][:2]
    assert kinds(holed(frame)) == [kind]


@pytest.mark.parametrize("likelihood", ["student_t", "copula"])
@pytest.mark.parametrize("fault", FAULTS)
def test_findings_suit_the_likelihood(fault, likelihood):
    frame, kind = FAULTS[fault][:2]
    absorbed = kind == "outlier" or (kind, likelihood) == ("rare", "copula")
    assert (kind in kinds(frame, likelihood)) != absorbed


@given(st.sampled_from(list(FAULTS)), st.sampled_from(LIKELIHOODS), st.data())
def test_the_order_of_columns_changes_nothing(fault, likelihood, data):
    frame = FAULTS[fault][0]
    order = data.draw(st.permutations(list(frame)))
    assert findings(frame[order], likelihood) == findings(frame, likelihood)


@pytest.mark.parametrize("fault", FAULTS)
@settings(max_examples=8)
@given(st.booleans(), st.lists(st.floats(-100, 100), min_size=11, max_size=11))
def test_units_change_nothing(fault, gaps, powers):
    frame = holed(FAULTS[fault][0]) if gaps else FAULTS[fault][0]
    scaled = frame * 10 ** np.array(powers[: frame.shape[1]])
    before, after = ([(f.kind, f.columns, f.rows) for f in findings(x)] for x in (frame, scaled))
    assert after == before != []


@pytest.mark.parametrize("missing", [0, 0.05])
@pytest.mark.parametrize("make", [shares, centred, lambda logs: centred(logs).round(2)])
def test_compositions_with_more_columns_than_rows(make, missing):
    logs = pd.DataFrame(noise(60, 200))
    assert kinds(holed(make(logs), missing)) == ["shares"]
    assert kinds(make(holed(logs, missing))) == ["shares"]


def test_relations_where_no_row_is_complete():
    wide = with_total(CHAIN).join(pd.DataFrame(noise(500, 80)))
    (finding,) = findings(holed(wide, 0.1))
    assert finding.columns == (*NAMES, "total")
    assert kinds(with_total(holed(pd.DataFrame(noise(100, 80)), 0.1))) == ["total"]


def test_each_of_several_faults_is_named():
    frame = scaled_row(with_total(CHAIN)).assign(id=range(500))
    frame["a"] = frame["a"].mask(frame.index % 50 == 0, -9999)
    assert kinds(frame) == ["id", "code", "outlier", "total"]


@pytest.mark.parametrize("code", [-99, -9, 9, 99, 999, 12345])
@pytest.mark.parametrize("n", [500, 20_000])
def test_codes(code, n):
    (finding,) = findings(coded(five_point(chain(n)), code))
    assert (finding.kind, finding.columns) == ("code", tuple(NAMES))


def test_one_bad_cell_in_a_long_table():
    frame = chain(20_000)
    frame.iloc[777, 2] = 1000
    assert [(f.kind, f.columns, f.rows) for f in findings(frame)] == [("outlier", ("c",), (777,))]


def test_a_split_in_each_of_many_stocks():
    returns = 0.02 * np.random.default_rng(0).standard_t(4, (500, 60))
    assert kinds(returns) == []
    returns[10 * np.arange(25), np.arange(25)] = -0.69
    (finding,) = findings(returns)
    assert finding.kind == "outlier"
    assert len(set(finding.columns) & set(range(25))) >= 15


def test_ranks_absorb_an_outlier():
    mode = pg.ecm(scaled_row(CHAIN), 0.04, likelihood="copula", random_seed=0)
    np.testing.assert_array_equal(graph(mode), EDGES)


@pytest.mark.slow
def test_the_t_absorbs_an_outlier():
    options = {"chains": 2, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    idata = pg.learn_graph(scaled_row(CHAIN), likelihood="student_t", random_seed=0, **options)
    np.testing.assert_array_equal(pg.edge_probabilities(idata) > 0.5, EDGES)


@pytest.mark.parametrize("zeros", [0.8, 0.9])
def test_mostly_zero_columns_need_the_copula(zeros):
    frame = chain(2000)
    frame = (frame - frame.quantile(zeros)).clip(lower=0)
    for table in (frame, holed(frame[:500])):
        (finding,) = findings(table, "student_t")
        assert finding.columns == tuple(NAMES)
        assert 'likelihood="copula"' in finding.text
    mode = pg.ecm(frame, 0.04, likelihood="copula", random_seed=0)
    np.testing.assert_array_equal(graph(mode), EDGES)


def test_two_words_and_their_order():
    frame = CHAIN.assign(a=np.where(CHAIN["a"] > 0, "high", "low"))
    for table in (frame, holed(frame), frame.astype({"a": "category"})):
        with pm.Model(), pytest.warns(pg.DataWarning, match="'low' above 'high' in 'a'") as caught:
            pg.GaussianCopula("y", pg.GWishart("omega", np.zeros((8, 8))), table)
        assert [warning.filename for warning in caught] == [__file__]
        assert kinds(table, "copula") == ["words"]
    frame["a"] = pd.Categorical(frame["a"], ["low", "high"], ordered=True)
    mode = pg.ecm(frame, 0.04, likelihood="copula", random_seed=0)
    np.testing.assert_array_equal(graph(mode), EDGES)
    assert mode.precision[0, 1] < 0


def test_audit_warns_at_its_caller_and_changes_nothing():
    table = read_cells(FAULTS["code"][0].assign(id=range(500)))
    before = table.values.copy()
    with pytest.warns(pg.DataWarning) as caught:
        texts = audit(table)
    assert [(str(w.message), w.filename) for w in caught] == [(text, __file__) for text in texts]
    assert len(texts) == 2
    np.testing.assert_array_equal(table.values, before)


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@given(
    arrays(
        float,
        array_shapes(min_dims=2, max_dims=2, max_side=40),
        elements=st.floats(allow_infinity=False) | st.sampled_from([0.0, 1.0, -99.0, np.nan]),
    )
)
def test_no_table_raises(likelihood, values):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        texts = audit(read_cells(values), likelihood)
    assert [(w.category, str(w.message)) for w in caught] == [(pg.DataWarning, t) for t in texts]


MARGINS = {
    "normal": lambda z, rng: z,
    "heavy": lambda z, rng: z / np.sqrt(rng.chisquare(3, (len(z), 1)) / 3),
    "skewed": lambda z, rng: np.exp(z),
    "counts": lambda z, rng: rng.poisson(np.exp(z)),
    "binary": lambda z, rng: z > 0,
    "five-point": lambda z, rng: np.digitize(z, [-1.3, -0.5, 0.3, 1]),
}


@pytest.mark.parametrize("margin", MARGINS)
@pytest.mark.parametrize("family", ["ar2", "circle", "random"])
def test_sound_tables_are_silent(family, margin):
    rng = np.random.default_rng(0)
    for n, p in [(3, 3), (4, 20), (10, 8), (25, 22), (40, 100), (100, 30), (500, 8), (5000, 4)]:
        omega = precision_matrix(family, p, random_seed=rng)
        z = normal_data(omega, n, random_seed=rng) / np.sqrt(np.linalg.inv(omega).diagonal())
        frame = pd.DataFrame(MARGINS[margin](z, rng), dtype=float)
        assert findings(frame) == findings(holed(frame, 0.1)) == []


def test_sorted_rows_and_ranks_are_silent():
    assert findings(CHAIN.sort_values("d")) == []
    assert findings(five_point(CHAIN).sort_values("d")) == []
    assert findings(CHAIN.iloc[CHAIN.sum(axis=1).argsort()]) == []
    assert findings(CHAIN.rank()) == []


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("bfi.csv", slice(1, 26)),
        ("marks.csv", slice(None)),
        ("french_factors_monthly.csv", slice(1, None)),
        ("french_industry12_monthly.csv", slice(1, None)),
        ("vanguard_monthly_returns.csv", slice(1, None)),
    ],
)
def test_sound_public_tables_are_silent(name, columns, likelihood):
    assert findings(pd.read_csv(reference_data(name)).iloc[:, columns], likelihood) == []


def test_sachs_pools_its_conditions():
    cells = np.log(pg.datasets.load_sachs())
    assert kinds(cells) == ["rows"]
    assert kinds(cells[:853]) == []
