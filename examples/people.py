"""
Does each person have a network of their own?
=============================================

Forty simulated people report five feelings at 80 prompts. Their networks and lags vary about those
of the population. Each is put in one of two arms by a coin, so that the arms do not really differ.

With one network for all, every prompt counts as a replicate, and the arms seem to differ. With a
network for each person they do not. That model also tells how much people differ, and its estimate
of a person's network is nearer to the truth than the population's network or their own rows alone.
"""

import warnings

import numpy as np
import pandas as pd
from common import make_parser, sampling, save
from scipy import stats

import pymc_graphs as pg

FEELINGS, PEOPLE, PROMPTS = ["calm", "happy", "tired", "sad", "tense"], 40, 80
PAIRS = np.triu_indices(len(FEELINGS), 1)


def partial_correlations(omega):
    root = np.sqrt(omega.diagonal(0, -2, -1))
    return -(omega / root[..., None] / root[..., None, :])[..., *PAIRS]


def simulate(rng):
    """Return a diary, each person's true precision, and their errors by (prompt, person, node)."""
    p = len(FEELINGS)
    population = np.eye(p) - np.diag([0.4, -0.25, 0.3, 0.35], 1)
    population = np.triu(population) + np.triu(population, 1).T
    own = stats.wishart.rvs(20, population / 20, PEOPLE, random_state=rng)
    lags = rng.normal(0.3 * np.eye(p), 0.06, (PEOPLE, p, p))
    noise = rng.normal(size=(PROMPTS, PEOPLE, p))
    errors = np.einsum("sij,tsj->tsi", np.linalg.cholesky(np.linalg.inv(own)), noise)
    rows = errors.copy()
    for t in range(1, PROMPTS):
        rows[t] += np.einsum("si,sij->sj", rows[t - 1], lags)
    diary = pd.DataFrame((rows + rng.normal(size=(PEOPLE, p))).reshape(-1, p), columns=FEELINGS)
    diary["prompt"], diary["person"] = np.divmod(diary.index, PEOPLE)
    diary["arm"] = np.where(diary["person"] % 2, "treated", "control")
    return diary, own, errors


def main():
    options = make_parser(__doc__).parse_args()
    diary, own, errors = simulate(np.random.default_rng(0))
    design = {"subject": "person", "time": "prompt", "by": "arm"}
    design |= sampling(40 if options.quick else None)

    idata, pooled = (pg.learn_graph(diary, varying=v, **design) for v in (True, False))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pg.DataWarning)  # both comparisons come with a caution
        for name, fit in {"One network": pooled, "A network each": idata}.items():
            (differ,) = pg.compare_graphs(fit, measure="network")["differ"]
            print(f"{name}: the arms {'differ' if differ else 'do not differ'}.")

    posterior = idata["posterior"]
    print(f"A weak edge varies between people by {posterior['edge_spread'].mean():.2f}.")
    estimates = {
        "their own network": partial_correlations(posterior["omega_subject"].values).mean((0, 1)),
        "the population's": partial_correlations(posterior["omega"].values).mean((0, 1, 2)),
        "their rows alone": partial_correlations(
            np.linalg.inv(np.einsum("tsi,tsj->sij", errors, errors))
        ),
    }
    for name, estimate in estimates.items():
        error = np.sqrt(np.mean((estimate - partial_correlations(own)) ** 2))
        print(f"Error of a person's edges under {name}: {error:.3f}")
    axes = pg.plot_graph(idata.sel(person=[0, 1, 2]), "omega_subject")
    save(axes, options.output, "people.png")


if __name__ == "__main__":
    main()
