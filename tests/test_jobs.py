"""Windows, funds and folds as independent jobs, serially and on a Dask cluster."""

import joblib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.distributed import Client, LocalCluster

import pymc_graphs as pg
from pymc_graphs.simulate import normal_data, precision_matrix

QUICK = {"draws": 40, "tune": 40, "progressbar": False, "random_seed": 1}


def series():
    """A chain for 200 days; then noise, without d; then a window in which b copies a."""
    rows = np.random.default_rng(0).normal(size=(600, 4))
    rows[:200] = normal_data(precision_matrix("ar1", 4), 200, random_seed=0)
    rows[210:, 3], rows[400:, 1] = np.nan, rows[400:, 0]
    return pd.DataFrame(rows, pd.date_range("2020", periods=600), list("abcd"))


def windows(**kwargs):
    with pytest.warns(UserWarning, match=r"1 of 3 windows failed.\n.*duplicate each other"):
        return pg.rolling_graphs(series(), 200, 200, **QUICK, **kwargs)


def market():
    rows = 4 * normal_data(precision_matrix("ar1", 4), 120, random_seed=0)
    funds = pd.DataFrame({"good": rows[:, 3] + 2, "new": rows[:, 3]})
    funds.iloc[:50, 0] = funds.iloc[:118, 1] = np.nan
    return funds, rows[:, 1:3], rows[:, 0]


def funds(**kwargs):
    with pytest.warns(UserWarning, match=r"1 of 2 funds failed.\nnew: .*only 2 periods"):
        return pg.fund_alphas(*market(), **QUICK, **kwargs)


def folds(**kwargs):
    return pg.ecm_cv(series()[:200], progressbar=False, **kwargs).path.summary


@pytest.fixture(scope="module")
def serial():
    return windows(), funds(), folds()


def test_rolling_windows(serial, tmp_path):
    result = serial[0]
    assert list(result["end"].to_numpy()) == list(series().index[199::200])
    np.testing.assert_array_equal(result["n_edges"], [[3, 6], [0, 0], [np.nan, np.nan]])
    np.testing.assert_array_equal(result["n_common"], [3, 0, np.nan])
    np.testing.assert_array_equal(result["n_nodes"], [4, 3, np.nan])
    assert result["probability"][1].sel(node="d").isnull().all()
    assert len(pg.plot_rolling(result).lines) == 3
    result.to_netcdf(tmp_path / "windows.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "windows.nc"), result)


def test_fund_table(serial):
    (returns, _, factor), row = market(), serial[1].loc["good"]
    fit, covariance = np.polyfit(factor[50:], returns["good"][50:], 1, cov=True)
    assert [row["ols"], row["ols_se"]] == pytest.approx([fit[1], np.sqrt(covariance[1, 1])])
    assert row["sur"] == pytest.approx(2, abs=3 * row["sur_se"])
    assert 0 < row["sparse_sur"] < row["sur"]


def test_dask_gives_the_serial_results(serial):
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            found = windows(n_jobs=2), funds(n_jobs=2), folds(n_jobs=2)
        assert cluster.scheduler.n_tasks >= 3
        del client
    xr.testing.assert_identical(found[0], serial[0])
    for theirs, ours in zip(found[1:], serial[1:], strict=True):
        pd.testing.assert_frame_equal(theirs, ours)
