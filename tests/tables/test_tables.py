"""Tables as people have them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import pymc_graphs as pg
from pymc_graphs.tables.reading import read_sample, read_table

CLEAN = pd.DataFrame(
    np.random.default_rng(0).integers(0, 50, (20, 3)).astype(float), columns=list("abc")
)
GAPPY = CLEAN.mask(np.eye(20, 3, dtype=bool))

FORMS = {
    "array": lambda f: f.to_numpy(),
    "lists": lambda f: f.to_numpy().tolist(),
    "dict": lambda f: f.to_dict("list"),
    "float32": lambda f: f.astype("float32"),
    "nullable": lambda f: f.astype("Int64"),
    "arrow": lambda f: f.astype("float64[pyarrow]"),
    "objects": lambda f: f.astype(object).where(f.notna(), None),
    "dates": lambda f: f.set_index(pd.date_range("2020", periods=20)),
    "integer names": lambda f: f.set_axis([7, 3, 5], axis=1),
    "mixed names": lambda f: f.set_axis([7, "b", 0.5], axis=1),
    "multiindex": lambda f: f.set_axis(pd.MultiIndex.from_product([["x"], list("abc")]), axis=1),
    "polars": lambda f: pl.from_pandas(f.astype("Int64")),
    "lazy polars": lambda f: pl.from_pandas(f).lazy(),
    "data array": lambda f: xr.DataArray(f),
    "dataset": lambda f: xr.Dataset(f),
    "masked": lambda f: np.ma.masked_equal(f.fillna(-1).to_numpy(int), -1),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("frame", [CLEAN, GAPPY], ids=["complete", "gappy"])
def test_every_form_reads_as_the_clean_table(form, frame):
    table = read_sample(FORMS[form](frame))
    np.testing.assert_array_equal(table.values, frame)
    assert len({type(label) for label in table.columns}) == 1


def test_a_polars_enum_keeps_its_order():
    levels = pl.Series(["low", "high", None, "mid"], dtype=pl.Enum(["low", "mid", "high"]))
    table = read_table(pl.DataFrame({"x": levels, "y": [1, 2, 3, 4]}), ordinal=True)
    np.testing.assert_array_equal(table.values[:, 0], [0, 2, np.nan, 1])


@pytest.mark.parametrize("function", [pg.learn_graph, pg.ecm_cv])
@pytest.mark.parametrize(
    ("table", "message"),
    [
        (CLEAN.assign(name="x"), "text, dates or categories: 'name'"),
        (CLEAN.assign(digits=CLEAN["a"].astype(str)), "text, dates or categories: 'digits'"),
        (CLEAN.assign(day=pd.date_range("2020", periods=20)), "text, dates or categories: 'day'"),
        (CLEAN.assign(d=0.1), "constant: 'd'"),
        (CLEAN.assign(d=CLEAN["b"]), "duplicate each other: 'b', 'd'"),
        (CLEAN.assign(d=32 - 1.8 * CLEAN["b"]), "duplicate each other: 'b', 'd'"),
        (CLEAN.set_axis(list("aab"), axis=1), "share a name: 'a'"),
        (CLEAN.assign(d=[np.inf, *range(19)]), "infinite values: 'd'"),
        (CLEAN.assign(d=np.nan), "all missing: 'd'"),
        (CLEAN[:1], r"at least 2 rows.*\['a', 'b', 'c'\]"),
        (CLEAN[["a"]], "2 columns"),
        (np.zeros((2, 3, 4)), "must be a table"),
        ("data.csv", "must be a table"),
    ],
)
def test_bad_tables_are_refused_by_column(function, table, message):
    with pytest.raises(ValueError, match=message):
        function(table)


def test_notes():
    with pytest.warns(pg.DataWarning, match="Skipped 2 of 22 rows"):
        padded = pg.ecm(CLEAN.reindex(range(22)), 0.1)
    np.testing.assert_allclose(padded.precision, pg.ecm(CLEAN, 0.1).precision)
    with pytest.warns(pg.DataWarning, match="use ScatterMatrix"):
        assert "use ScatterMatrix" in read_sample(CLEAN.cov()).notes[0]
    assert padded.data_warnings == ("Skipped 2 of 22 rows, which hold no value.",)


def test_a_size_that_cannot_fit_is_refused_at_once():
    with pytest.raises(MemoryError, match=r"200000 variables needs about 12,800\.0 GB"):
        pg.learn_graph(np.zeros((3, 200_000)))
