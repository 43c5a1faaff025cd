"""Windows, funds and folds as independent jobs, serially and on a Dask cluster."""

import joblib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.distributed import Client, LocalCluster

import pymc_graphs as pg
from pymc_graphs import finance as fund_module
from pymc_graphs.simulate import normal_data, precision_matrix

QUICK = {"draws": 40, "tune": 40, "progressbar": False, "random_seed": 1}


def series():
    """A chain for 200 days; then noise, without d; then a window in which b copies a."""
    rows = np.random.default_rng(0).normal(size=(600, 4))
    rows[:200] = normal_data(precision_matrix("ar1", 4), 200, random_seed=0)
    rows[210:, 3], rows[400:, 1] = np.nan, rows[400:, 0]
    return pd.DataFrame(rows, pd.date_range("2020", periods=600), list("abcd"))


def windows(**kwargs):
    with (
        pytest.warns(UserWarning, match=r"1 of 3 windows failed.\n.*duplicate each other"),
        pytest.warns(pg.DataWarning, match=r"In the window to 2021-08-22.*copies.*'a', 'b'"),
    ):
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


def test_each_fund_has_its_links(serial):
    """In the chain, the fund's one neighbour is the second passive asset."""
    table = serial[1]
    assert list(table.columns[-4:]) == ["error", "edge_r_hat", "link_0", "link_1"]
    assert table.loc["good", "link_1"] > 0.95 > 0.5 > table.loc["good", "link_0"]
    assert 0.95 < table.loc["good", "edge_r_hat"] < 1.2
    assert table.loc["new", "edge_r_hat":].isna().all()


def test_a_fault_of_one_window_is_kept(serial):
    (finding,) = serial[0].attrs["data_warnings"].splitlines()
    assert finding.startswith("In the window to 2021-08-22")
    assert serial[1].attrs["data_warnings"] == ""


def test_windows_do_not_repeat_a_finding():
    prices = series()[:200].cumsum()
    with pytest.warns(pg.DataWarning, match="not independent") as caught:
        result = pg.rolling_graphs(prices, 100, 100, kinds="precision", **QUICK)
    assert [str(warning.message) for warning in caught] == [result.attrs["data_warnings"]]
    assert caught[0].filename == __file__
    assert not result["error"].to_numpy().any()


def named_market():
    rows = 4 * np.random.default_rng(0).normal(size=(120, 5))
    frame = pd.DataFrame(rows, columns=["f", "g", "bonds", "gold", "market"])
    frame.iloc[:50, 0] = np.nan
    return frame[["f", "g"]], frame[["bonds", "gold"]], frame["market"]


@pytest.fixture
def options_of_fits(monkeypatch):
    """Record what each fund's fit is given, in place of sampling."""
    given = {}

    def record(fund, passive, factors, draws, tune, options, seed):
        given[fund.name] = options

    monkeypatch.setattr(fund_module, "_fit_fund", record)
    return given


def test_funds_may_copy_each_other_but_not_a_passive_asset(options_of_fits):
    returns, passive, factor = named_market()
    twins = returns.assign(h=1.01 * returns["g"], tracker=factor + 0.1 * np.sin(np.arange(120)))
    assert pg.fund_alphas(twins, passive, factor, **QUICK).attrs["data_warnings"] == ""
    blend = returns.assign(h=0.6 * factor + 0.4 * passive["bonds"])
    with pytest.warns(pg.DataWarning, match=r"determine one.*'bonds', 'h', 'market'"):
        pg.fund_alphas(blend, passive, factor, **QUICK)


def test_funds_do_not_repeat_a_finding(monkeypatch):
    """Nothing is sampled, since the steps would add their own warning about these units."""
    draws = xr.DataArray(np.random.default_rng(0).random((2, 10, 3)))
    posterior = {"posterior": {"alpha": draws, "alpha_probability": draws}}
    monkeypatch.setattr(fund_module, "sample", lambda *args, **kwargs: posterior)
    monkeypatch.setattr(fund_module, "edge_probabilities", lambda *args: np.eye(3))
    monkeypatch.setattr(fund_module, "edge_summary", lambda *args: {"r_hat": np.ones(3)})
    returns, passive, factor = (table / 100 for table in named_market())
    passive.iloc[[3, 70], 1] = -99.99
    with pytest.warns(pg.DataWarning) as caught:
        table = pg.fund_alphas(returns, passive, factor, **QUICK)
    units, code = texts = [str(warning.message) for warning in caught]
    assert "percent=0.01" in units
    assert "-99.99 in 2 of the cells of 'gold'" in code
    assert table.attrs["data_warnings"].splitlines() == texts
    assert {warning.filename for warning in caught} == {__file__}


def test_each_fund_gets_its_part_of_a_labelled_option(options_of_fits):
    v1 = pd.Series({"gold": 4.0, "g": 2.0, "bonds": 3.0, "f": 1.0})
    D = pd.DataFrame(np.outer(v1, v1) + np.eye(4), v1.index, v1.index).iloc[::-1]
    pg.fund_alphas(*named_market(), v1=v1, D=D, v0=[0.1, 0.2, 0.3], pi=0.3, **QUICK)
    for fund, part in {"f": [1, 3, 4], "g": [2, 3, 4]}.items():
        given = options_of_fits[fund]
        np.testing.assert_array_equal(given["v1"], part)
        np.testing.assert_array_equal(given["D"], np.outer(part, part) + np.eye(3))
        assert (given["v0"], given["pi"]) == ([0.1, 0.2, 0.3], 0.3)
    with pytest.raises(ValueError, match=r"labels of v1 must cover.*lacks \['g'\]"):
        pg.fund_alphas(*named_market(), v1=v1.drop("g"))
    returns, passive, factor = named_market()
    with pytest.raises(ValueError, match="labels of v1 are ambiguous"):
        pg.fund_alphas(returns.rename(columns={"f": "gold"}), passive, factor, v1=v1)


@pytest.mark.slow
def test_labelled_prior_odds_reach_the_right_fund():
    alpha_pi = pd.Series({"gold": 0.5, "g": 0.001, "bonds": 0.5, "f": 0.999})
    table = pg.fund_alphas(*named_market(), alpha_pi=alpha_pi, **QUICK)
    assert table["probability"]["f"] > 0.95
    assert table["probability"]["g"] < 0.05


@pytest.mark.sampled(slow=2)
@pytest.mark.slow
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
