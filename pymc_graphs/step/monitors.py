"""Moves that only watch: they report sampler statistics, or warn of data that do not fit."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy.special import stdtrit

from pymc_graphs.analysis.inputs import perturbed
from pymc_graphs.analysis.plan import Statistics
from pymc_graphs.backend.aliases import CompileOptions
from pymc_graphs.distributions.recording import read_notes
from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.step.moves import Chain, Move, Stage, register_move
from pymc_graphs.tables.checks import check_scatter
from pymc_graphs.tables.reading import DataWarning

# The draws over which the size of residuals that the data do not fix is measured.
_WATCHED = range(50, 100)


@register_move
class EdgeCounts(Move):
    """Reports the number of edges, and how many have changed since the last draw."""

    stage = Stage.REPORT
    state: Mask | None

    @classmethod
    def find(cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> Iterator[Move]:
        if chain.sampler.has_edges:
            yield cls(chain.plan.name)

    def __init__(self, name: str) -> None:
        super().__init__()
        self._edges, self._flips = f"{name}_n_edges", f"{name}_n_flips"
        self.stats = {self._edges: np.int64, self._flips: np.int64}

    def init(self, rng: np.random.Generator, chain: Chain) -> Chain:
        self.state = None
        return chain

    def step(self, rng: np.random.Generator, chain: Chain) -> Chain:
        edges = chain.sampler.edges(chain.state)
        flips = 0 if self.state is None else int(np.count_nonzero(edges != self.state))
        self.state = edges.copy()
        count = int(np.count_nonzero(edges))
        return chain.with_stats({self._edges: count // 2, self._flips: flips // 2})


@dataclass
class _Averages:
    draws: int = 0
    n: float | Array = 0.0
    scatter: float | Array = 0.0


@register_move
class SizeWatch(Move):
    """Warns of units that defeat the prior, where they show only once the chain runs."""

    stage = Stage.REPORT
    state: _Averages
    _warned = False

    @classmethod
    def find(cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> Iterator[Move]:
        """First check all that the data tell by themselves."""
        for v, likelihood in enumerate(chain.likelihoods):
            _check_data(chain, v)
            if chain.sampler.variables[v].name in read_notes(model).scaled_priors:
                continue
            warned = _warn_if_swamped(chain, v, likelihood.data_statistics(chain.point)[0], False)
            if not warned and any(term.has_hidden_size for term in likelihood.terms):
                yield cls(v)

    def init(self, rng: np.random.Generator, chain: Chain) -> Chain:
        self.state = _Averages()
        return chain

    def step(self, rng: np.random.Generator, chain: Chain) -> Chain:
        sizes = self.state
        if sizes.draws in _WATCHED:
            n, scatter = chain.likelihoods[self.v].current
            sizes.n = sizes.n + n / len(_WATCHED)
            sizes.scatter = sizes.scatter + scatter / len(_WATCHED)
        sizes.draws += 1
        if sizes.draws == _WATCHED.stop and not self._warned:
            means = np.asarray(sizes.n), np.asarray(sizes.scatter)
            self._warned = _warn_if_swamped(chain, self.v, means, True)
        return chain


def _check_data(chain: Chain, v: int) -> None:
    likelihood, variable = chain.likelihoods[v], chain.sampler.variables[v]
    for term in likelihood.terms:
        for residuals in term.fixed_residuals():
            warn_if_off_centre(term.name, residuals)
    if variable.kind == "covariance":
        latents = {start.key: chain.point[start.key] for start in chain.plan.starts}
        (n, scatter), complete = likelihood.data_statistics(chain.point | perturbed(latents), True)
        if complete and not chain.plan.matrices[v].nonconjugate:
            for i, index in enumerate(variable.indices):
                check_proper(variable.label(i), float(n[index]), scatter[index])


def _warn_if_swamped(chain: Chain, v: int, statistics: Statistics, hidden: bool) -> bool:
    variable, (n, scatter) = chain.sampler.variables[v], statistics
    for i, values in enumerate(variable.values(chain.point)):
        index = variable.indices[i]
        if n[index] >= 5:
            covariance = scatter[index] / n[index]
            if chain.sampler.check_scale(v, i, values, float(n[index]), covariance, hidden):
                return True
    return False


# Telling that a hand-written model does not suit its data.


def check_proper(name: str, n: float, scatter: Array) -> None:
    """Refuse data under which a covariance's posterior piles up at singular matrices.

    Near a null direction of ``S`` the posterior of the variance ``v`` goes as
    ``v**((rank - n)/2)``, which has a finite integral only for ``n < rank + 2``.
    """
    rank = check_scatter("The scatter matrix", scatter, n)
    if rank < len(scatter) and n >= rank + 2:
        raise ValueError(
            f"The posterior of {name!r} would be improper: {n:g} rows span only {rank} of its "
            f"{len(scatter)} dimensions. Drop the columns that are constant or that other columns "
            "determine, and any repeated rows. Latent rows must not be confined to a subspace."
        )


def warn_about_scale(
    name: str, columns: Indices, covariance: Array, remedy: str, hidden: bool
) -> None:
    """Say that the data's units, in which ``covariance`` is measured, defeat the prior."""
    first, what = columns[0], "latent rows or residuals" if hidden else "data"
    warnings.warn(
        f"The prior on {name!r} swamps the {what} in {len(columns)} of {len(covariance)} columns: "
        f"in its units column {first} has a standard deviation of "
        f"{covariance[first, first] ** 0.5:.2g}, where the defaults expect about 1. {remedy}.",
        DataWarning,
        stacklevel=1,
    )


def warn_if_off_centre(name: str, residuals: Array) -> None:
    """Warn of columns whose offset from a fixed mean would pass for correlation.

    Offsets of ``a`` and ``b`` standard deviations add about ``a * b`` to a correlation, whose
    sampling error is ``n ** -0.5``. Columns with NaN are let be: their gaps may explain an offset.
    """
    n, p = residuals.shape
    if n < 10:
        return
    with np.errstate(divide="ignore", invalid="ignore"):
        offsets = residuals.mean(axis=0) / residuals.std(axis=0, ddof=1)
    limit = max(n**-0.25, -stdtrit(n - 1, 1e-5 / p) / np.sqrt(n))
    if len(columns := np.flatnonzero(np.abs(offsets) > limit)):
        warnings.warn(
            f"{name!r} has a fixed mean, but {len(columns)} of its {p} columns lie far from it: "
            f"column {columns[0]} by {offsets[columns[0]]:.2g} standard deviations. The offsets "
            "will be read as edges. Subtract each column's mean from the data, or make the mean "
            f"random, as in mu=pm.Normal('mu', 0, 100, shape={p}).",
            DataWarning,
            stacklevel=1,
        )


def inflated_columns(n: float, variances: Array, added: float) -> np.ndarray:
    """Tell which small variances are held up by a prior that adds to each sum of squares.

    Latent rows grow with their variance, so a small share of that sum can be most of the bias.
    """
    return (variances < 0.1 * added) & (added > 0.02 * n * variances)
