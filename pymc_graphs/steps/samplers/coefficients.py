"""The Gibbs step for spike-and-slab regression coefficients."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.tensor.math import Dot

from pymc_graphs._checks import check_finite
from pymc_graphs._compat import MatrixInverse
from pymc_graphs._symbolic import Tensor, core_op, dependents, scalar_op, unwrap, value_ancestors
from pymc_graphs.distributions.coefficients import SpikeSlabCoefficientsRV
from pymc_graphs.distributions.spike_slab import check_mixture
from pymc_graphs.kernels.latent.missing import (
    draw_spread,
    each_pattern,
    find_patterns,
    impute,
    observed_precision,
)
from pymc_graphs.kernels.latent.regression import draw_coefficients
from pymc_graphs.kernels.numerics.jit import Array
from pymc_graphs.kernels.numerics.linalg import inverse
from pymc_graphs.steps.base import GraphStep, Stats, Updater
from pymc_graphs.steps.inputs import Inputs, Point
from pymc_graphs.steps.likelihoods.forms import Unsupported
from pymc_graphs.steps.likelihoods.latent_rows import imputable_key
from pymc_graphs.steps.likelihoods.normal import joined_table, read_rows

_MIXTURE = ("v0", "v1", "pi")


def _addends(tensor: Tensor) -> list[Tensor]:
    tensor = unwrap(tensor)
    if isinstance(scalar_op(tensor), ps.Add):
        return [addend for source in tensor.owner.inputs for addend in _addends(source)]
    return [tensor]


class _RegressionUpdater(Updater):
    """Draws all coefficients of one table at once, with its missing cells integrated out."""

    def __init__(
        self, model: Any, table: Tensor, rvs: list[Tensor], compile_kwargs: dict[str, Any] | None
    ) -> None:
        self.name, self.variables, self.stats = table.name, rvs, {}
        if (parts := read_rows(table)) is None:
            raise Unsupported("is not a multivariate normal or Student t")
        data, parameters, covariance = parts
        covariance = unwrap(covariance)
        if covariance.ndim != 2:
            raise Unsupported("does not have one covariance matrix for all rows")
        if any(model.rvs_to_transforms[rv] is not None for rv in rvs):
            raise Unsupported("gets them through a transform")

        def uses(tensor: Tensor) -> bool:
            return not set(rvs).isdisjoint(value_ancestors([tensor], model.basic_RVs))

        tensors = data | {"offset": pt.constant(0.0)}
        for addend in _addends(parameters["mean"]):
            if not uses(addend):
                tensors["offset"] = tensors["offset"] + addend
                continue
            design, rv = pt.ones((1, 1)), addend
            if isinstance(core_op(addend), Dot):
                design, rv = addend.owner.inputs[0], unwrap(addend.owner.inputs[1])
            rank = 1 if rv is addend else 2
            if (
                rv not in rvs
                or rv.ndim != rank
                or uses(design)
                or f"design of {rv.name}" in tensors
            ):
                raise Unsupported("has a mean that is not of this form")
            tensors[f"design of {rv.name}"] = design
            tensors |= {
                f"{k} of {rv.name}": v for k, v in zip(_MIXTURE, rv.owner.inputs[2:], strict=True)
            }
        if "nu" in parameters:
            tensors["nu"] = parameters["nu"]
        if uses(covariance) or uses(tensors.get("nu", covariance)):
            raise Unsupported("uses them outside its mean")
        if isinstance(core_op(covariance), MatrixInverse):
            tensors["precision"] = covariance.owner.inputs[0]
        else:
            tensors["covariance"] = covariance
        # Cells on which anything else depends are taken as given.
        self._missing = imputable_key(model, data["missing"]) if "mask" in data else None
        self._inputs = Inputs(model, tensors, compile_kwargs)
        self.start_chain()

    def start_chain(self) -> None:
        self._inputs.refresh()
        for key, value in self._inputs.fixed.items():
            check_finite(f"The {key} in {self.name!r}", value)
        mask = self._inputs.fixed.get("mask")
        self._patterns = None if mask is None or self._missing is None else find_patterns(mask)

    def _stack(self, point: Point, values: Point, key: str) -> Array:
        parts = (
            np.broadcast_to(values[f"{key} of {rv.name}"], point[rv.name].shape)
            for rv in self.variables
        )
        return np.concatenate([part.ravel() for part in parts])

    def update(self, rng: np.random.Generator, point: Point, sweeps: int, tune: bool) -> Stats:
        values = self._inputs(point)
        omega = values["precision"] if "precision" in values else inverse(values["covariance"])
        rows, names = joined_table(values) - values["offset"], [rv.name for rv in self.variables]
        if rows.ndim != 2 or any(point[name].shape[-1] != rows.shape[1] for name in names):
            raise ValueError(
                f"{self.name!r} must be a table, with a column for each column of {names}."
            )
        designs = [np.atleast_2d(values[f"design of {name}"]) for name in names]
        design = np.hstack([np.broadcast_to(x, (len(rows), x.shape[1])) for x in designs])
        drawn = np.concatenate([point[name].ravel() for name in names])
        spread = np.ones(len(rows))
        if "nu" in values:
            spread = draw_spread(
                rng, rows - design @ drawn.reshape(-1, len(omega)), omega, values["nu"]
            )

        size = design.shape[1] * len(omega)
        precision, shift = np.zeros((size, size)), np.zeros(size)
        whole = [(np.zeros(len(omega), bool), np.arange(len(rows)))]
        for mask, members in whole if self._patterns is None else each_pattern(self._patterns):
            x, y = (table[members] / spread[members, None] for table in (design, rows))
            seen = observed_precision(omega, mask)
            precision += np.kron(x.T @ x, seen)
            shift += (x.T @ y @ seen).ravel()
        mixture = {key: self._stack(point, values, key) for key in _MIXTURE}
        check_mixture(mixture, np.ravel)
        for _ in range(sweeps):
            drawn = draw_coefficients(rng, drawn, precision, shift, **mixture)

        ends = np.cumsum([point[name].size for name in names])
        for name, part in zip(names, np.split(drawn, ends[:-1]), strict=True):
            point[name] = part.reshape(point[name].shape)
        if self._patterns is not None and self._missing is not None:
            # The missing cells were integrated out, so redraw them before anything reads them.
            fitted = design @ drawn.reshape(-1, len(omega))
            residuals = rows - fitted
            impute(rng, residuals, np.array(omega, order="C"), self._patterns, spread)
            point[self._missing] = (residuals + fitted + values["offset"])[values["mask"]]
        return {}


class CoefficientGibbs(GraphStep):
    """Conjugate block sampler for the `SpikeSlabCoefficients` in a multivariate mean.

    ``pm.sample`` picks it without being asked. The likelihood is a ``pm.MvNormal`` or a
    ``pm.MvStudentT``. Each indicator is drawn with all coefficients, and any missing cells,
    integrated out. A draw costs the cube of the number of coefficients.

    Parameters
    ----------
    vars : list of variables, optional
        By default all that it suits.
    sweeps : int, default 1
        Passes over the indicators for each draw.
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
        blocks: dict[Tensor, list[Tensor]] = {}
        for rv in rvs:
            # The two halves of a table with missing cells share one node.
            users = {user.owner: user for user in dependents(model, rv)}
            if len(users) != 1:
                names = [user.name for user in users.values()]
                raise _refusal([rv], f"exactly one variable must depend on it, not {names}")
            blocks.setdefault(users.popitem()[1], []).append(rv)
        updaters = []
        for table, block in blocks.items():
            try:
                updaters.append(_RegressionUpdater(model, table, block, compile_kwargs))
            except Unsupported as reason:
                raise _refusal(block, f"{table.name!r} {reason}") from None
        return updaters


def _refusal(rvs: list[Tensor], reason: str) -> ValueError:
    return ValueError(
        f"Cannot sample {[rv.name for rv in rvs]} by Gibbs steps: {reason}. Write "
        "pm.MvNormal(mu=intercepts + X @ slopes, ...), or give them another prior."
    )
