"""The term of a ``pm.MvNormal``, observed or latent."""

import numpy as np
from pytensor.tensor.random.basic import MvNormalRV

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.private import MvStudentTRV, PartialObservedRV
from pymc_graphs.backend.symbolic import without_broadcast
from pymc_graphs.distributions.copula import is_scores
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.steps.likelihoods.term import Parts, Statistics, Term, register
from pymc_graphs.steps.misfit import warn_if_off_centre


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
    return Parts(
        data, {"mean": without_broadcast(mean)} | ({"nu": nu[0]} if nu else {}), covariance
    )


def joined_table(values: Point) -> Array:
    """Return the table of `read_rows`, with its imputed cells."""
    if "mask" not in values:
        return values["data"]
    mask = values["mask"]
    table = np.empty(mask.shape)
    table[mask], table[~mask] = values["missing"], values["observed"]
    return table


def has_latents(parts: Parts) -> bool:
    return "nu" in parts.parameters or "mask" in parts.data


@register
class NormalTerm(Term):
    takes = "covariance"
    _moments: tuple[int, Array, Array] | None = None

    @classmethod
    def split(cls, rv: Tensor) -> Parts | None:
        parts = read_rows(rv)
        return None if parts is None or has_latents(parts) or is_scores(rv) else parts

    def refresh(self) -> None:
        super().refresh()
        self._moments = None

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
        rows = self._residuals(values)
        return self._scatter(rows.reshape(-1, self.p), self._groups(values, rows.shape[:-1]))

    def data_statistics(self, values: Point, any_scale: bool) -> Statistics | None:
        if self._unknown(any_scale) - {"mean", "nu", "missing"}:
            return None
        return self._rough_statistics(values, centre="mean" in self.inputs.random)

    def _rough_statistics(self, values: Point, centre: bool) -> Statistics:
        """Return statistics in which each column has the variance of its observed cells."""
        table, parts = self._residuals(values), []
        observed = ~np.broadcast_to(values.get("mask", np.False_), table.shape).reshape(-1, self.p)
        for index, members in self._groups(values, table.shape[:-1]):
            rows, seen = table.reshape(-1, self.p)[members], observed[members]
            counts = np.maximum(seen.sum(axis=0), 1)
            rows = seen * (rows - centre * (seen * rows).sum(axis=0) / counts)
            rows *= np.sqrt(len(rows) / counts)
            parts.append((index, max(0, len(rows) - centre), rows.T @ rows))
        return self._collect(parts)

    def check_data(self, values: Point) -> None:
        if not self.inputs.random & {"data", "observed", "mean", "index"}:
            rows = np.where(values.get("mask", False), np.nan, self._data(values) - values["mean"])
            for _, members in self._groups(values, rows.shape[:-1]):
                warn_if_off_centre(self.name, rows.reshape(-1, self.p)[members])

    def _data(self, values: Point) -> Array:
        data = joined_table(values)
        if data.shape[-1] != self.p:
            raise ValueError(
                f"{self.name!r} has {data.shape[-1]} columns, but its graph prior has {self.p} "
                "nodes. Put the variables in columns and the observations in rows."
            )
        return data

    def _residuals(self, values: Point) -> Array:
        """Return the rows, centred and rescaled to have the prior's matrix as their own."""
        return (self._data(values) - values["mean"]) * self.scales(values)
