"""The cost and the efficiency of likelihoods that are corrected for, on one core."""

import timeit

from common import QUIET, main, seconds  # isort: skip

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_graphs as pg
from pymc_graphs.terms.rest import Rest

ONE_CORE = QUIET | {"chains": 1, "cores": 1}


def _noisy_rows(p, n, noise):
    rng = np.random.default_rng(0)
    truth = pg.simulate.precision_matrix("random", p, random_seed=rng)
    truth /= truth[0, 0]
    return truth, pg.simulate.normal_data(truth, n, random_seed=rng) + noise * rng.normal(
        size=(n, p)
    )


def _drawing(model):
    """Return a function that makes one draw of the tuned step."""
    step, points = pg.PrecisionGibbs(model=model, rng=0), [model.initial_point()]

    def draw():
        points[0] = step.step(points[0])[0]

    timeit.timeit(draw, number=100)
    step.stop_tuning()
    return draw


def spellings():
    """cov=solve(omega, I) against tau=omega, with n = 5p and a random mean; medians of 15 turns."""
    for p in (10, 30, 100):
        rows, models = _noisy_rows(p, 5 * p, 0.0)[1], []
        for recognised in (True, False):
            with pm.Model() as model:
                omega = pg.SpikeSlabPrecision("omega", p)
                matrix = (
                    {"tau": omega} if recognised else {"cov": pt.linalg.solve(omega, np.eye(p))}
                )
                y = pm.MvNormal("y", pm.Normal("mu", shape=p), observed=rows, **matrix)
            models.append(model)
        rest, stack = Rest(model, [omega], [y]).compiled(None), np.eye(p)[None]
        given = rest.given(model.initial_point())

        def evaluate(rest=rest, stack=stack, given=given):
            return rest.logp(stack, given), rest.gradient(stack, given)

        functions = [*map(_drawing, models), evaluate]
        times = [[timeit.timeit(f, number=20) / 20 for f in functions] for _ in range(15)]
        plain, spelled, own = 1e3 * np.median(times, axis=0)
        yield {
            "p": p,
            "recognised draw, ms": plain,
            "corrected draw, ms": spelled,
            "logp and gradient, ms": own,
            "extra / logp and gradient": (spelled - plain) / own,
        }


def _error_model(rows):
    p = rows.shape[1]
    with pm.Model() as model:
        omega = pg.SpikeSlabPrecision("omega", p)
        pm.MvNormal("y", cov=pt.linalg.inv(omega) + 0.25 * np.eye(p), observed=rows)
    return model


def _timed_after_tuning(model, draws, tune, **options):
    stamps = []
    idata = pm.sample(
        draws,
        tune=tune,
        model=model,
        callback=lambda trace, draw: stamps.append(timeit.default_timer()),
        **ONE_CORE | options,
    )
    return pg.edge_probabilities(idata).to_numpy(), stamps[-1] - stamps[tune], idata


def against_nuts():
    """Measurement error at p = 30 and n = 120. Tuning is free, and both start from a long run."""
    model = _error_model(_noisy_rows(30, 120, 0.5)[1])
    reference, _, idata = _timed_after_tuning(model, 20_000, 1000, random_seed=0)
    uncertain = np.triu((reference > 0.1) & (reference < 0.9))
    start = {"omega": idata["posterior"]["omega"].to_numpy()[0, -1]}
    for seed in (1, 2, 3):
        row, scores = {"run": seed, "edges": int(uncertain.sum())}, []
        for name in ("corrected", "NUTS"):
            step = pm.NUTS(model=model) if name == "NUTS" else None
            run = {"step": step, "initvals": start, "random_seed": seed}
            found, time, _ = _timed_after_tuning(model, 1000, 400, **run)
            error = np.mean((found - reference)[uncertain] ** 2)
            row |= {f"{name}, s": time, f"{name}, error": error**0.5}
            scores.append(1 / (error * time))
        yield row | {"ratio of efficiencies": scores[0] / scores[1]}


def large():
    """Measurement error at p = 100 and n = 1000, by pg.sample's defaults on two cores."""
    truth, rows = _noisy_rows(100, 1000, 0.5)
    time, idata = seconds(lambda: pg.sample(model=_error_model(rows), random_seed=1, **QUIET))
    yield {
        "seconds": time,
        "acceptance": idata["sample_stats"]["omega_acceptance"].mean().item(),
        "MCC": pg.simulate.graph_scores(pg.select_graph(idata), truth)["mcc"],
        "largest R-hat of an edge": pg.edge_summary(idata)["r_hat"].max(),
    }


if __name__ == "__main__":
    main(spellings, against_nuts, large)
