"""Every argument of pm.sample works in pg.sample, or is answered before sampling."""

import inspect
import logging
import multiprocessing

import arviz as az
import joblib
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pytensor.compile.mode import get_mode
from rich.theme import Theme
from support import ROWS, sample, values

import pymc_graphs as pg
from pymc_graphs.backend.interpreter import Interpreter
from pymc_graphs.backend.versions import get_group

pytestmark = pytest.mark.usefixtures("interpreted")
NAMES, HAS_BACKEND = ["a", "b", "c"], "backend" in inspect.signature(pm.sample).parameters
LABELS = {"dims": {"omega": ["x", "x_"]}, "coords": {"x": NAMES, "x_": NAMES}}


def model(with_nuts=False):
    with pm.Model(model=None) as model:
        omega = pg.SpikeSlabPrecision("omega", 3, 0.1, pi=pm.Beta("pi", 2, 2), scale=[1, 2, 1])
        pm.MvNormal("y", pm.Normal("mu") if with_nuts else 0, tau=omega, observed=ROWS)
    return model


def run(with_nuts=False, **kwargs):
    defaults = {"draws": 8, "tune": 8, "cores": 1, "random_seed": 1, "progressbar": False}
    defaults |= {"compute_convergence_checks": False, "model": model(with_nuts)}
    return pg.sample(**defaults | kwargs)


def same(first, second):
    return np.array_equal(values(first, "omega"), values(second, "omega"))


def refused(error, match, **kwargs):
    def fail(trace, draw):
        raise AssertionError("sampling has begun")

    with pytest.raises(error, match=match):
        run(callback=fail, **kwargs)


REFUSED = {"trace": "any", "nuts_sampler": "nutpie", "return_inferencedata": False}
INERT = {"init": "advi", "n_init": 10, "jitter_max_retries": 2, "blas_cores": 4}
# Each of the others is used in a test below.
WORKING = {
    *("draws", "tune", "chains", "cores", "random_seed", "model", "step", "var_names", "initvals"),
    *("progressbar", "progressbar_theme", "quiet", "callback", "compute_convergence_checks"),
    *("discard_tuned_samples", "keep_warning_stat", "idata_kwargs", "nuts_sampler_kwargs"),
    *("mp_ctx", "backend", "compile_kwargs", "kwargs"),
}


def test_pymc_has_no_argument_that_we_have_not_met():
    assert set(inspect.signature(pm.sample).parameters) <= {*REFUSED, *INERT, *WORKING}


def test_every_default_of_pymc_can_be_passed():
    parameters = inspect.signature(pm.sample).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
    ours = {"draws": 5, "model": model(), "quiet": True, "compute_convergence_checks": False}
    assert pg.sample(**defaults | ours | {"tune": None})["posterior"].attrs["tuning_steps"] == 1000


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_work_is_refused(name):
    refused(ValueError, f"{name} is not supported here", **{name: REFUSED[name]})


@pytest.mark.parametrize("name", INERT)
def test_what_has_no_effect_says_so(name):
    refused(UserWarning, f"{name} has no effect", **{name: INERT[name]})


@pytest.mark.parametrize(
    ("error", "match", "kwargs"),
    [
        (TypeError, "no argument 'zzz'. See help", {"zzz": 1}),
        (TypeError, "Did you mean 'max_memory'", {"max_memroy": 1}),
        (ValueError, "progressbar must be one of", {"progressbar": "long"}),
        (ValueError, "mp_ctx must be one of", {"mp_ctx": "thread"}),
        (ValueError, r"var_names holds \['y'\]", {"var_names": ["y"]}),
        (TypeError, "labels", {"idata_kwargs": {"labels": NAMES}}),
        (ValueError, r"log_likelihood of \['pi'\]", {"idata_kwargs": {"log_likelihood": ["pi"]}}),
        (ValueError, "Invalid key", {"gwishart_gibbs": {"sweeps": 2}}),
    ],
)
def test_a_bad_value_is_refused_before_sampling(error, match, kwargs):
    refused(error, match, **kwargs)


def test_a_step_that_ties_the_chains_together_is_refused():
    with model(with_nuts=True) as built:
        refused(ValueError, "DEMetropolis ties", model=built, step=pm.DEMetropolis(built["mu"]))
        assert values(run(model=built, step=pm.Metropolis(built["mu"])), "mu").std() > 0


def test_the_result_has_the_shape_and_the_draws_of_pymcs():
    with model(with_nuts=True) as built:
        options = {"tune": 8, "discard_tuned_samples": False, "keep_warning_stat": False}

        def steps():
            return [pg.PrecisionGibbs(), pm.Metropolis(built["pi"]), pm.Metropolis(built["mu"])]

        ours, theirs = (
            run(draws=40, model=built, step=steps(), **options),
            sample(40, step=steps(), **options),
        )
    for group in (
        "posterior",
        "observed_data",
        "constant_data",
        "warmup_posterior",
        "sample_stats",
    ):
        expected = get_group(theirs, group).drop_vars("tune", errors="ignore")
        actual = get_group(ours, group)[list(expected)].reset_coords(drop=True)
        xr.testing.assert_allclose(actual, expected)


def test_seeds_and_starts():
    assert same(run(random_seed=np.random.default_rng(1)), run())
    assert not same(run(random_seed=[1, 2]), run())
    starts = [{"pi": 0.1}, {"pi": 0.9}, None]
    with model() as built:
        still = pm.Metropolis(built["pi"], scaling=1e-9)
        idata = run(model=built, step=still, tune=0, chains=3, initvals=starts)
    np.testing.assert_allclose(values(idata, "pi")[:, 0], [0.1, 0.9, 0.5], atol=1e-6)


def test_the_options_of_nuts():
    both = {"nuts_sampler_kwargs": {"max_treedepth": 1}, "keep_warning_stat": True}
    stats = run(True, target_accept=0.999, **both)["sample_stats"]
    assert stats["tree_depth"].max() == 1
    assert "warning" in stats
    assert "warning" not in run(True)["sample_stats"]


@pytest.mark.parametrize(
    ("options", "shown"),
    [
        ({"progressbar": True}, "Chain 1"),
        ({"progressbar": "combined+stats"}, "32/32"),
        ({"progressbar": "split", "progressbar_theme": Theme({"bar.back": "red"})}, "16/16"),
    ],
)
def test_progress_is_shown_unless_quiet(options, shown, capsys, caplog):
    with caplog.at_level(logging.INFO, "pymc"):
        run(quiet=True, **options)
        assert (capsys.readouterr().out, caplog.text) == ("", "")
        run(**options)
    assert shown in capsys.readouterr().out
    assert "PrecisionGibbs: [omega" in caplog.text


@pytest.mark.parametrize("cores", [1, 2])
def test_the_callback_sees_the_trace_and_the_point(cores):
    seen = []

    def watch(trace, draw):
        np.testing.assert_allclose(
            trace.point(draw.draw_idx)["pi"], 1 / (1 + np.exp(-draw.point["pi_logodds__"]))
        )
        seen.append((draw.chain, draw.draw_idx, draw.tuning, draw.is_last))

    run(callback=watch, cores=cores, mp_ctx=multiprocessing.get_context())
    assert sorted(seen) == [(c, t, t < 2, t == 9) for c in range(2) for t in range(10)]


@pytest.mark.parametrize("name", ["compile_kwargs", *["backend"] * HAS_BACKEND])
def test_the_backend_reaches_the_steps(name, monkeypatch):
    modes, compiled = [], Interpreter.compiled
    monkeypatch.setattr(
        Interpreter, "compiled", lambda self, o: modes.append(o["mode"]) or compiled(self, o)
    )
    mode = get_mode("FAST_COMPILE")
    run(**{name: "FAST_COMPILE" if name == "backend" else {"mode": mode}})
    assert len(modes) > 1
    assert all(type(used.linker) is type(mode.linker) for used in modes)


@pytest.mark.parametrize(
    "sampler", [run, lambda **kwargs: sample(8, tune=8, model=model(), **kwargs)]
)
def test_labels_from_idata_kwargs(sampler):
    labelled, plain = pg.edge_summary(sampler(idata_kwargs=LABELS)), pg.edge_summary(sampler())
    assert labelled["source"].tolist() == [NAMES[j] for j in plain["source"]]
    np.testing.assert_array_equal(labelled["probability"], plain["probability"])


def test_labels_from_idata_kwargs_still_show_a_reordering():
    idata = run(idata_kwargs=LABELS).sel(x=NAMES[::-1], x_=NAMES[::-1])
    with pytest.raises(ValueError, match="cut or reordered"):
        pg.edge_summary(idata)


def test_the_other_idata_kwargs():
    wanted = dict.fromkeys(
        ["log_likelihood", "log_prior", "include_transformed", "save_warmup"], True
    )
    idata = run(var_names=["pi"], idata_kwargs=wanted)
    assert values(idata, "y", "log_likelihood").shape == (2, 8, 8)
    assert values(idata, "pi", "log_prior").shape == (2, 8)
    assert "pi_logodds__" in idata["warmup_posterior"]


# xarray will stop repeating the chains' means for every draw. Either way they go unused.
@pytest.mark.filterwarnings("ignore:In a future version of xarray the default value:FutureWarning")
def test_results_can_be_joined_along_their_draws():
    parts = [run(random_seed=seed) for seed in (1, 2)]
    if isinstance(parts[0], xr.DataTree):
        joined = parts[0].copy()
        for group in ("posterior", "sample_stats"):
            groups = [get_group(part, group) for part in parts]
            joined[group] = xr.concat(groups, "draw", coords="minimal", compat="override")
    else:
        joined = az.concat(parts, dim="draw")
    expected = np.mean([pg.edge_probabilities(part) for part in parts], axis=0)
    np.testing.assert_allclose(pg.edge_probabilities(joined), expected)
    mean = values(joined, "omega").mean((0, 1))
    np.testing.assert_allclose(pg.stein_estimate(joined), np.linalg.inv(mean))


@pytest.mark.slow
def test_joblibs_multiprocessing_backend():
    rows, options = np.random.default_rng(0).normal(size=(60, 3)), {"draws": 10, "tune": 10}
    options |= {"kinds": "precision", "progressbar": False, "random_seed": 1}
    with joblib.parallel_config("multiprocessing"):
        pooled = pg.rolling_graphs(rows, 30, 30, n_jobs=2, cores=2, **options)
    xr.testing.assert_equal(pooled, pg.rolling_graphs(rows, 30, 30, **options))
