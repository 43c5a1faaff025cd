"""The exact tests must fail when a kernel is given a plausible fault.

The sweeps and the moves on a graph have such a test beside their own.
"""

import pytest
from components import (
    test_copula,
    test_missing_cells,
    test_point_mass,
    test_precision_gibbs,
    test_regression,
)
from components.test_missing_cells import GAPPY, HEAVY
from stats import test_known_truths
from step import test_hand_written

from pymc_graphs.components import gwishart, hyperparameters, missing_cells
from pymc_graphs.components.regression import correction, step
from pymc_graphs.kernels.columns import chain
from pymc_graphs.kernels.gwishart import short_history
from pymc_graphs.kernels.latent import missing, scores

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
    pytest.mark.filterwarnings("ignore::pymc_graphs.DataWarning"),
]

# The exact test, and the function of which one argument is spoilt.
FAULTS = {
    "imputed cells vary too little": (
        lambda: test_missing_cells.test_spike_slab("tau", GAPPY, None),
        (missing_cells, "impute", 4, lambda spread: 0.8 * spread),
    ),
    "t weights miss a degree of freedom": (
        lambda: test_missing_cells.test_spike_slab("tau", HEAVY, 3.0),
        (missing_cells, "draw_spread", 3, lambda nu: nu - 1),
    ),
    "a short history counts a row too many": (
        test_missing_cells.test_a_short_history_on_a_learned_graph,
        (short_history, "sweep", 5, lambda unseen: unseen._replace(n=unseen.n - 1)),
    ),
    "the rescaling counts a Jacobian twice": (
        test_copula.test_gwishart_against_rejection_sampling,
        (gwishart, "draw_rescaling", 2, lambda b: b + 1.0),
    ),
    "anchored scores see too weak a precision": (
        test_copula.test_anchored_scores_given_the_matrix,
        (scores, "_sweep", 2, lambda omega: 0.8 * omega),
    ),
    "coefficients see too strong a precision": (
        test_regression.test_indicators_against_enumeration_with_missing_cells,
        (missing, "observed_precision", 0, lambda omega: 1.2 * omega),
    ),
    "t coefficients see rows that are too close": (
        test_hand_written.test_student_t_coefficients_against_importance_sampling,
        (missing, "draw_spread", 3, lambda nu: nu + 10.0),
    ),
    "the slab's variance counts two edges too many": (
        lambda: test_known_truths.test_the_slab_variance_against_importance_sampling(0.5),
        (hyperparameters, "gamma_below", 1, lambda shape: shape + 1.0),
    ),
    "a covariance with a point mass counts a row too many": (
        lambda: test_point_mass.test_any_likelihood_against_importance_sampling(
            "rows", "covariance"
        ),
        (chain, "sweep_covariance", 3, lambda n: n + 1.0),
    ),
    "coefficients leave a point mass too readily": (
        lambda: test_point_mass.test_coefficients_against_enumeration("normal"),
        (step, "sweep_coefficients", 3, lambda own: own._replace(log_odds=own.log_odds + 1.0)),
    ),
    "logistic ones do": (
        lambda: test_point_mass.test_coefficients_against_enumeration("logistic"),
        (correction, "draw_coefficients", 4, lambda own: own._replace(log_odds=own.log_odds + 0.5)),
    ),
    "the pair move counts a row too many": (
        lambda: test_precision_gibbs.test_the_move_for_tight_pairs(1),
        (chain, "move_pairs", 3, lambda n: n + 1.0),
    ),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("fault", FAULTS)
def test_the_exact_test_catches(fault, monkeypatch):
    exact_test, (owner, name, position, spoil) = FAULTS[fault]
    right = getattr(owner, name)

    def wrong(*arguments):
        return right(*(spoil(a) if i == position else a for i, a in enumerate(arguments)))

    monkeypatch.setattr(owner, name, wrong)
    with pytest.raises(AssertionError, match="z = "):
        exact_test()
