"""A covariance estimator for scikit-learn, which is imported only with this module."""

import warnings
from typing import Any, Self

import numpy as np
import pandas as pd
from joblib import effective_n_jobs

from pymc_graphs.backend.aliases import Seed, TableLike
from pymc_graphs.kernels.numerics.linalg import inverse
from pymc_graphs.modes.path import ecm_cv
from pymc_graphs.stats.edges import edge_probabilities
from pymc_graphs.stats.estimates import stein_estimate
from pymc_graphs.study.learn import learn_graph
from pymc_graphs.study.priors import PRIORS
from pymc_graphs.tables.checks import check_choice
from pymc_graphs.tables.reading import DataWarning

try:
    from sklearn.covariance import EmpiricalCovariance
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import validate_data
except ImportError:  # `from pymc_graphs import *` must work without it

    class EmpiricalCovariance:  # type: ignore[no-redef]
        def __new__(cls, *args: Any, **kwargs: Any) -> Self:
            raise ImportError("GraphCovariance needs scikit-learn 1.6 or later. Install that.")


class GraphCovariance(EmpiricalCovariance):
    """A sparse estimate of the covariance, as scikit-learn's covariance estimators give it.

    Parameters
    ----------
    method : {"posterior", "mode"}
        The first runs `learn_graph`, and returns its `stein_estimate`. The second runs `ecm_cv`.
    prior, likelihood, communities, pi
        As for `learn_graph`, with normal or Student t rows. The mode takes none of them.
    draws : int, optional
        Those of each of two chains. By default sampling goes on until the edges are accurate.
    n_jobs : int, default 1
        The processes of one fit.
    random_state : int, RandomState or Generator, optional

    Attributes
    ----------
    location_, covariance_, precision_ : ndarray
        The mean, the covariance matrix, and its inverse. For the posterior the last is the mean of
        the draws, and so has no exact zeros.
    edge_probabilities_ : ndarray or None
        The probability of each edge. The lassos and the horseshoe have none.
    trace_
        The result of `learn_graph` or of `ecm_cv`, for this library's summaries and plots.

    See Also
    --------
    learn_graph, ecm_cv : The two fits.

    Examples
    --------
    >>> estimator = pg.GraphCovariance(random_state=0).fit(returns)  # doctest: +SKIP
    >>> estimator.score(later_returns)  # doctest: +SKIP
    """

    # scikit-learn's methods read these. The precision is always kept, and the mean always learned.
    store_precision, assume_centered = True, False
    edge_probabilities_: np.ndarray | None

    def __init__(
        self,
        method: str = "posterior",
        *,
        prior: str = "spike_slab",
        likelihood: str | None = None,
        communities: bool = False,
        pi: float | None = None,
        draws: int | None = None,
        n_jobs: int = 1,
        random_state: Seed | np.random.RandomState = None,
    ) -> None:
        self.method, self.prior, self.likelihood = method, prior, likelihood
        self.communities, self.pi, self.draws = communities, pi, draws
        self.n_jobs, self.random_state = n_jobs, random_state

    def fit(self, X: TableLike, y: object = None) -> Self:
        """Fit complete rows, and return the estimator. ``y`` is ignored."""
        check_choice("method", self.method, ("posterior", "mode"))
        if self.likelihood is not None:
            check_choice("likelihood", self.likelihood, ("normal", "student_t"))
        rows = validate_data(self, X, dtype=float, ensure_min_samples=3, ensure_min_features=2)
        table = pd.DataFrame(rows, columns=getattr(self, "feature_names_in_", None))
        seed = self.random_state
        if not isinstance(seed, np.random.Generator):
            seed = int(check_random_state(seed).randint(2**31))
        if self.method == "mode":
            self._fit_mode(table, seed)
        else:
            self._fit_posterior(table, seed)
        self.precision_ = inverse(self.covariance_)
        return self

    def _fit_mode(self, table: pd.DataFrame, seed: Seed) -> None:
        model = self.prior, self.likelihood or "normal", self.communities, self.pi, self.draws
        if model != ("spike_slab", "normal", False, None, None):
            raise ValueError(
                "method='mode' takes no prior, likelihood, communities, pi or draws. Leave them "
                "out, or use method='posterior'."
            )
        self.trace_ = ecm_cv(table, n_jobs=self.n_jobs, progressbar=False, random_seed=seed)
        self.location_ = table.mean().to_numpy()
        self.covariance_ = inverse(self.trace_.precision.to_numpy())
        self.edge_probabilities_ = self.trace_.edge_probabilities.to_numpy()

    def _fit_posterior(self, table: pd.DataFrame, seed: Seed) -> None:
        lengths: dict[str, Any] = (
            {} if self.draws is None else {"draws": self.draws, "tune": min(self.draws, 200)}
        )
        self.trace_ = learn_graph(
            table,
            self.prior,
            likelihood=self.likelihood,
            communities=self.communities,
            pi=self.pi,
            chains=2,
            cores=effective_n_jobs(self.n_jobs),
            random_seed=seed,
            progressbar=False,
            quiet=True,
            **lengths,
        )
        self.location_ = self.trace_["posterior"]["mean"].mean(("chain", "draw")).to_numpy()
        nu = None
        if "nu" in self.trace_["posterior"] and self.trace_["posterior"]["nu"].median() <= 2:
            warnings.warn(
                "The rows are Student t with nu of 2 or less, so they have no covariance. "
                "covariance_ is their scale matrix.",
                DataWarning,
                stacklevel=3,
            )
            nu = np.inf
        self.covariance_ = stein_estimate(self.trace_, nu=nu).to_numpy()
        has_edges = PRIORS[self.prior].has_edges
        self.edge_probabilities_ = edge_probabilities(self.trace_).to_numpy() if has_edges else None
