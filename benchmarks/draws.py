"""What a draw of each design costs, in draws of the plain model on the same table."""

from functools import partial

from common import QUIET, main, seconds  # isort: skip

import arviz as az
import numpy as np
import pymc as pm

import pymc_graphs as pg

_SUBJECTS, _DRAWS, _TUNE, _ROUNDS = 40, 800, 200, 3


def _by_hand(rows, covariates):
    with pm.Model() as model:
        omega = pg.SpikeSlabPrecision("omega", 12, v0=0, v1=0.4, pi=pm.Beta("pi", 1, 1))
        mean = pm.Normal("alpha", shape=12) + covariates @ pm.Normal("beta", shape=(3, 12))
        pm.MvNormal("y", mean, tau=omega, observed=rows)
    return model


def _calls(n):
    """Return the arguments of each design, for n rows of a chain of 12 nodes."""
    rng, truth = np.random.default_rng(0), np.eye(12) - 0.35 * (np.eye(12, k=1) + np.eye(12, k=-1))
    rows, by = pg.simulate.normal_data(truth, n, random_seed=rng), rng.integers(2, size=n)
    heavy = rows / np.sqrt(rng.chisquare(6, (n, 1)) / 6)
    subject, time = np.divmod(np.arange(n), n // _SUBJECTS)
    diary = rows.copy()
    for i in np.flatnonzero(time):
        diary[i] += 0.3 * diary[i - 1]
    diary += rng.normal(size=(_SUBJECTS, 12))[subject]
    covariates = rng.normal(size=(n, 3))
    return {
        "plain": {"data": rows},
        "covariates": {"data": rows, "covariates": covariates},
        "covariates, by hand": {"model": _by_hand(rows, covariates)},
        "by": {"data": rows, "by": by},
        "subject and time": {"data": diary, "subject": subject, "time": time, "varying": False},
        "subjects who vary": {"data": diary, "subject": subject, "time": time},
        "student_t": {"data": heavy, "likelihood": "student_t"},
        "student_t with by": {"data": heavy, "likelihood": "student_t", "by": by},
        "horseshoe": {"data": rows, "prior": "horseshoe"},
    }


def _fit(arguments, seed, draws=_DRAWS, tune=_TUNE):
    """Return the milliseconds of a draw, the seconds of set-up, and the posterior."""
    run = {"draws": draws, "tune": tune, "chains": 1, "cores": 1, "random_seed": seed}
    fit = pg.sample if "model" in arguments else pg.learn_graph
    spent, idata = seconds(partial(fit, **arguments, **run, **QUIET))
    sampling = idata["posterior"].attrs["sampling_time"]
    return 1e3 * sampling / (draws + tune), spent - sampling, idata["posterior"]


def _effective_share(posterior, names):
    """Return the median over entries of the effective draws for each draw."""
    draws = np.hstack([posterior[name].to_numpy().reshape(_DRAWS, -1) for name in names]).T
    return np.median([az.ess(entry[None]) for entry in draws if np.all(entry != 0)]) / _DRAWS


def costs():
    """12 nodes and 2,000 rows on one core; medians of three rounds, with warm caches."""
    few, many = _calls(2000), _calls(20_000)
    for name, arguments in few.items():
        _fit(arguments, 0, 5, 5)  # load the kernels
        rounds = []
        for seed in range(_ROUNDS):
            plain, (draw, set_up, posterior) = _fit(few["plain"], seed)[0], _fit(arguments, seed)
            larger = _fit(many[name], seed)[0] if "likelihood" not in arguments else np.nan
            scalars = [key for key in ("nu", "tau") if key in posterior]
            effective = _effective_share(posterior, ["omega"])
            scalar = _effective_share(posterior, scalars) if scalars else np.nan
            rounds.append([draw, draw / plain, larger / draw, set_up, effective, scalar])
        heads = "ms", "plain draws", "growth for ten times the rows", "set-up, s"
        heads += "effective share of omega", "of nu or tau"
        yield {"design": name} | dict(zip(heads, np.median(rounds, axis=0), strict=True))


if __name__ == "__main__":
    main(costs)
