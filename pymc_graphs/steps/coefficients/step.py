"""The step for spike-and-slab regression coefficients."""

from collections.abc import Sequence
from typing import Any

import networkx as nx
import numpy as np
from scipy.special import logit

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.symbolic import dependents, reached_through_bounds
from pymc_graphs.distributions.coefficients import SpikeSlabCoefficientsRV
from pymc_graphs.distributions.seal import SealRV, seal_value
from pymc_graphs.distributions.spike_slab import check_mixture
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.latent import kronecker
from pymc_graphs.kernels.latent.regression import MOST_LOOSE, Mixture
from pymc_graphs.steps.base import GraphStep, Stats, Updater, describe_terms
from pymc_graphs.steps.coefficients.general import GeneralMove, GeneralState
from pymc_graphs.steps.coefficients.tables import Piece, Table
from pymc_graphs.steps.inputs import Inputs, Redrawn
from pymc_graphs.steps.likelihoods.forms import Unsupported
from pymc_graphs.steps.likelihoods.refusals import check_not_stacked, redrawn

_MIXTURE = SpikeSlabCoefficientsRV.parameters


class _RegressionUpdater(Updater):
    """Draws the coefficients that share their likelihoods."""

    state: GeneralState | None
    _prior: Mixture | None
    _blocks: tuple[Indices, Indices] | None

    def __init__(
        self, model: Any, rvs: list[Tensor], point: Point, compile_kwargs: dict[str, Any] | None
    ) -> None:
        self.name, self._names = rvs[0].name, [rv.name for rv in rvs]
        self._tables, rest = [], []
        self._seals = {
            user: rv.name
            for rv in rvs
            for user in dependents(model, rv)
            if isinstance(user.owner.op, SealRV)
        }
        self.variables = [*rvs, *self._seals]
        for rv in rvs:
            if model.rvs_to_transforms[rv] is not None:
                raise ValueError(f"{rv.name!r} cannot have a transform. Leave it out.")
            rest += reached_through_bounds(model, rv, dependents(model, rv))
        users = list(dict.fromkeys(user for rv in rvs for user in dependents(model, rv)))
        for user in users:
            # The two halves of a table with missing cells share one node.
            twins = [other for other in users if other.owner is user.owner]
            check_not_stacked(self.name, user)
            try:
                if user is twins[0] and user not in rest and user not in self._seals:
                    self._tables.append(Table(model, user, rvs, compile_kwargs))
            except Redrawn:
                raise redrawn(self.name, user) from None
            except Unsupported:
                rest += twins
        rest = list(dict.fromkeys(rest))
        self._general = GeneralMove(model, rvs, rest, point, compile_kwargs) if rest else None
        self.stats = {f"{self.name}_acceptance": np.float64} if rest else {}
        parameters = {
            f"{key} of {rv.name}": tensor
            for rv in rvs
            for key, tensor in zip(_MIXTURE, rv.owner.op.dist_params(rv.owner), strict=True)
        }
        self._parameters = Inputs(model, parameters, compile_kwargs)
        self._count = sum(point[name].size for name in self._names)
        self.start_chain()

    def describe(self) -> str | None:
        lists = {
            "conjugate": [table.name for table in self._tables],
            "corrected": self._general.density.names if self._general else [],
        }
        return describe_terms(", ".join(self._names), lists)

    def start_chain(self) -> None:
        self.state, self._prior, self._blocks = None, None, None
        self._parameters.refresh()
        for table in self._tables:
            table.refresh(self._count)

    def _mixture(self, point: Point) -> Mixture:
        if self._prior is None or self._parameters.random:
            values, joined = self._parameters(point), {}
            for key in _MIXTURE:
                parts = (
                    np.broadcast_to(values[f"{key} of {n}"], point[n].shape) for n in self._names
                )
                joined[key] = np.concatenate([part.ravel() for part in parts])
            check_mixture(joined, np.ravel)
            with np.errstate(divide="ignore"):
                spike = joined["v0"] ** -2.0
            self._prior = Mixture(spike, joined["v1"] ** -2.0, logit(joined["pi"]))
        return self._prior

    def update(self, rng: np.random.Generator, point: Point, sweeps: int, tune: bool) -> Stats:
        x = np.concatenate([point[name].ravel() for name in self._names], dtype=float)
        parts = [piece for table in self._tables for piece in table.pieces(rng, point)]
        pieces, prior, stats = _padded(parts, len(x)), self._mixture(point), Stats()
        if self._general is None:
            self._blocks = self._blocks or _blocks(pieces)
            for _ in range(sweeps):
                kronecker.sweep(rng, x, pieces, prior, *self._blocks)
        else:
            self.state, start = self._general.prepare(self.state, point, x, pieces, prior, tune)
            pieces = _padded([*parts, self._general.stand_in(self.state, x)], len(x))
            kronecker.assign(pieces, x, np.arange(len(x)), start)
            rates = [
                self._general.sweep(rng, self.state, x, pieces, prior, tune) for _ in range(sweeps)
            ]
            stats = dict.fromkeys(self.stats, np.mean(rates))
        if not np.isfinite(x).all():
            raise np.linalg.LinAlgError("the coefficients' precision is singular")
        ends = np.cumsum([point[name].size for name in self._names])
        for name, part in zip(self._names, np.split(x, ends[:-1]), strict=True):
            point[name] = part.reshape(point[name].shape)
        for seal, name in self._seals.items():
            point[seal.name] = np.asarray(seal_value(point[name].reshape(1, -1)))
        for table in self._tables:
            table.redraw_cells(rng, point)
        return stats


def _padded(parts: list[Piece], count: int) -> kronecker.Pieces:
    def stack(arrays: Sequence[Array]) -> Array:
        if len(arrays) == 1:
            return np.require(arrays[0][None], float, ["C", "W"])
        result = np.zeros((len(arrays), *np.max([(0, 0), *map(np.shape, arrays)], axis=0)))
        for own, array in zip(result, arrays, strict=True):
            own[: array.shape[0], : array.shape[1]] = array
        return result

    fields = [[part[i] for part in parts] for i in range(len(Piece._fields))]
    starts = np.cumsum([0, *map(len, fields[3])])
    cells = (np.vstack([np.empty((0, count), np.int64), *layers]) for layers in fields[3:])
    grams, precisions, scores = map(stack, fields[:3])
    return kronecker.Pieces(grams, precisions, scores, starts, *cells)


def _blocks(pieces: kronecker.Pieces) -> tuple[Indices, Indices]:
    """Return one block if it is small; else one for each response, and then for each predictor."""
    count = pieces.predictors.shape[1]
    if count <= MOST_LOOSE:
        return np.arange(count), np.array([0, count])
    # Each coefficient goes by its first cell. One that has none is a block by itself.
    unused = np.arange(count)[None]
    cells = [np.vstack([own, unused]) for own in (pieces.responses, pieces.predictors)]
    layers = (cells[0] >= 0).argmax(axis=0)
    keys = [own[layers, np.arange(count)] for own in cells[: 1 + pieces.responses.any()]]
    joined = np.concatenate([(2 * layers + i) * 2**32 + key for i, key in enumerate(keys)])
    order = np.argsort(joined, kind="stable")
    return order % count, np.flatnonzero(np.diff(joined[order], prepend=-1, append=-1))


class CoefficientGibbs(GraphStep):
    """Block sampler for `SpikeSlabCoefficients`.

    ``pm.sample`` picks it without being asked. Where they enter a normal or Student t mean
    linearly, the draws are conjugate, at ``O(k^2 q + k q^2)`` for ``k`` predictors and ``q``
    responses. Any other use is corrected for by PyMC's ``logp``. For coefficients ``B``,
    ``sample_stats`` then holds ``B_acceptance``.

    Parameters
    ----------
    vars : list of variables, optional
        By default all that it suits.
    sweeps : int, default 1
        Passes over the coefficients for each draw.

    See Also
    --------
    SpikeSlabCoefficients : What it samples.
    """

    name = "coefficient_gibbs"

    def __init__(
        self, vars: Sequence[Tensor] | None = None, sweeps: int = 1, **kwargs: Any
    ) -> None:
        super().__init__(vars, sweeps, **kwargs)

    @classmethod
    def _suits(cls, op: Any) -> bool:
        return isinstance(op, SpikeSlabCoefficientsRV)

    def _make_updaters(
        self, model: Any, rvs: list[Tensor], point: Point, compile_kwargs: dict[str, Any] | None
    ) -> Sequence[Updater]:
        users = {rv: dependents(model, rv) for rv in rvs}
        # One whose prior depends on other coefficients moves alone.
        children = {user for found in users.values() for user in found}
        links = nx.Graph((rv, user.owner) for rv in rvs if rv not in children for user in users[rv])
        links.add_nodes_from(rvs)
        groups = ([rv for rv in rvs if rv in part] for part in nx.connected_components(links))
        return [_RegressionUpdater(model, group, point, compile_kwargs) for group in groups]
