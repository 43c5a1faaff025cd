"""The term of a ``pm.MvNormal`` or ``pm.MvStudentT``: observed, with gaps, or latent."""

from collections.abc import Iterator

import numpy as np
import pymc as pm
from pytensor.tensor.random.basic import MvNormalRV

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.private import MvStudentTRV, PartialObservedRV
from pymc_graphs.backend.symbolic import dependents, without_broadcast
from pymc_graphs.distributions.copula import is_scores
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent.missing import distances
from pymc_graphs.tables.checks import check_positive
from pymc_graphs.terms.condensed import condense, row_counts
from pymc_graphs.terms.conjugate.forms import Form
from pymc_graphs.terms.conjugate.term import Parts, Statistics, Term, register
from pymc_graphs.terms.refusals import Refusal


def read_rows(rv: Tensor) -> Parts | None:
    """Split a multivariate normal or t variable into its data, its parameters and its covariance.

    PyMC turns a table with missing cells into two variables, and either stands for the table.
    """
    data = {"data": rv}
    if isinstance(rv.owner.op, PartialObservedRV):
        (observed, missing), (rv, mask) = rv.owner.outputs, rv.owner.inputs
        data = {"observed": observed, "missing": missing, "mask": mask}
    if not isinstance(rv.owner.op, MvNormalRV | MvStudentTRV):
        return None
    *nu, mean, covariance = rv.owner.op.dist_params(rv.owner)
    parameters = {"mean": without_broadcast(mean)}
    if nu:
        parameters["nu"] = nu[0]
    return Parts(data, parameters, covariance)


def joined_table(values: Point) -> Array:
    """Return the table of `read_rows`, with its imputed cells."""
    if "mask" not in values:
        return values["data"]
    mask = values["mask"]
    table = np.empty(mask.shape)
    table[mask], table[~mask] = values["missing"], values["observed"]
    return table


def imputable_key(model: pm.Model, missing: Tensor) -> str | None:
    """Return the point's name for a table's missing cells, if that table alone gives their law."""
    if missing not in model.free_RVs or model.rvs_to_transforms[missing] is not None:
        return None
    return None if dependents(model, missing) else model.rvs_to_values[missing].name


def tail_log_density(squares: Array, nu: Array | None, size: int) -> float:
    """Sum the normal or Student t log kernel over squared distances in ``size`` dimensions."""
    if nu is None:
        return -0.5 * float(np.sum(squares))
    logs = np.log1p(squares / nu)
    return -0.5 * float((nu + size) * logs.sum() if nu.ndim == 0 else np.sum((nu + size) * logs))


@register
class RowsTerm(Term):
    """A t row is normal given a Gamma weight, and a row with gaps is given its missing cells.

    Missing cells that something else depends on are left to another step, and count as given.
    """

    takes = "covariance"
    # The point's name for the missing cells, if the matrix's step may draw them.
    cells: str | None = None
    _moments: tuple[int, Array, Array] | None = None

    @classmethod
    def split(cls, rv: Tensor) -> Parts | None:
        return None if is_scores(rv) else read_rows(rv)

    def _set_up(
        self, model: pm.Model, prior: Tensor, form: Form, tensors: dict[str, Tensor]
    ) -> None:
        if "mask" in tensors and not form.stacked:
            self.cells = imputable_key(model, tensors["missing"])
        if self.cells is not None:
            self.latents = [tensors["missing"]]
        self.has_tails = "nu" in tensors
        self.is_latent = self.has_tails or self.cells is not None

    def condense(self, model: pm.Model, start: Point) -> None:
        fixed = self.inputs.fixed
        # Other rows are read only once, or have their moments taken by `statistics`.
        has_one_mean = self.tensors["mean"].ndim <= 1 and "data" in fixed and "index" not in fixed
        if self.inputs.random and not has_one_mean:
            _, self.condensed = condense(model, self.tensors, start)

    def refresh(self) -> None:
        super().refresh()
        self._moments = None
        if "nu" in self.inputs.fixed:
            check_positive(f"nu of {self.name!r}", self.inputs.fixed["nu"])

    def statistics(self, values: Point) -> Statistics:
        data, mean, scales = self._data(values), values["mean"], self.scales(values)
        rows_alike = "index" not in values and mean.ndim <= 1 and scales.ndim <= 1
        if rows_alike and "data" in self.inputs.fixed and data.size:
            # Moments of the data spare a pass over the rows in every draw.
            if self._moments is None:
                rows = data.reshape(-1, self.p)
                centred = rows - rows.mean(axis=0)
                self._moments = len(rows), rows.mean(axis=0), centred.T @ centred
            n, centre, scatter = self._moments
            scatter = scatter + n * np.outer(centre - mean, centre - mean)
            return np.array(float(n)), scatter * np.outer(scales, scales)
        rows = self.residuals(values)
        groups = self.groups(values, rows.shape[:-1])
        return self.scatter(rows.reshape(-1, self.p), groups, values.get("counts"))

    def log_density(self, values: Point, precision: Array) -> float:
        if not self.is_latent:
            return super().log_density(values, precision)
        table, total = self.residuals(values), 0.0
        nu, counts = self.row_nu(values, table), row_counts(values, table[..., 0].size)
        for index, members in self.groups(values, table.shape[:-1]):
            rows, omega = table.reshape(-1, self.p)[members], precision[index]
            squares = distances(rows, omega)
            total += 0.5 * counts[members].sum() * np.linalg.slogdet(omega)[1]
            total += tail_log_density(squares, None if nu is None else nu[members], self.p)
        return total

    def row_nu(self, values: Point, table: Array) -> Array | None:
        """Return the degrees of freedom of each flat row; None if the rows are normal."""
        return np.broadcast_to(values["nu"], table.shape[:-1]).ravel() if self.has_tails else None

    def data_statistics(self, values: Point, for_rank: bool) -> Statistics | None:
        # Latent rows that stand anywhere in general have the rank that their transform allows.
        harmless = {"mean", "nu", "missing", "data"} if for_rank else {"mean", "nu", "missing"}
        if self._unknown(for_rank) - harmless:
            return None
        return self.rough_statistics(values, centre="mean" in self.inputs.random)

    def rough_statistics(self, values: Point, centre: bool) -> Statistics:
        """Return statistics in which each column has the variance of its observed cells."""
        table, parts = self.residuals(values), []
        observed = ~np.broadcast_to(values.get("mask", np.False_), table.shape).reshape(-1, self.p)
        for index, members in self.groups(values, table.shape[:-1]):
            seen = observed[members]
            rows, counts = seen * table.reshape(-1, self.p)[members], np.maximum(seen.sum(0), 1)
            if centre:
                rows = seen * (rows - rows.sum(axis=0) / counts)
            rows *= np.sqrt(len(rows) / counts)
            parts.append((index, max(0, len(rows) - 1) if centre else len(rows), rows.T @ rows))
        return self.collect(parts)

    def fixed_residuals(self) -> Iterator[Array]:
        if self.inputs.random & {"data", "observed", "mean", "index"}:
            return
        values = self.inputs.fixed | {"missing": np.array(np.nan)}
        rows = self._data(values) - values["mean"]
        for _, members in self.groups(values, rows.shape[:-1]):
            yield rows.reshape(-1, self.p)[members]

    def _data(self, values: Point) -> Array:
        data = joined_table(values)
        if data.shape[-1] != self.p:
            raise Refusal(
                f"{self.name!r} has {data.shape[-1]} columns, but its graph prior has {self.p} "
                "nodes. Put the variables in columns and the observations in rows."
            )
        return data

    def residuals(self, values: Point) -> Array:
        """Return the rows, centred and rescaled to have the prior's matrix as their own."""
        errors = self._data(values) - values["mean"]
        return errors if self.is_unscaled else errors * self.scales(values)
