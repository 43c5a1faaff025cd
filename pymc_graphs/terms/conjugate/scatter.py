"""The term of a `ScatterMatrix`, or of a stack of them. Nodes that one lacks are latent."""

from collections.abc import Iterator

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.distributions.scatter import ScatterMatrixRV, check_scatters
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent.missing import observed_precision
from pymc_graphs.terms.conjugate.forms import Form
from pymc_graphs.terms.conjugate.term import Index, Parts, Statistics, Term, register


@register
class ScatterTerm(Term):
    takes = "precision"
    gappy_inputs = ("data",)

    @classmethod
    def split(cls, rv: Tensor) -> Parts | None:
        if not isinstance(rv.owner.op, ScatterMatrixRV):
            return None
        n, matrix = rv.owner.op.dist_params(rv.owner)
        return Parts({"data": rv}, {"n": n}, matrix)

    def _set_up(
        self, model: pm.Model, prior: Tensor, form: Form, tensors: dict[str, Tensor]
    ) -> None:
        self.is_latent = bool(np.isnan(self.inputs.fixed["data"]).any())

    def refresh(self) -> None:
        super().refresh()
        fixed, name = self.inputs.fixed, f"The data of {self.name!r}"
        check_scatters(name, fixed["data"], fixed["n"], self.p)
        if not self.is_latent and np.isnan(fixed["data"]).any():
            raise ValueError(f"{name} now lack nodes. Declare it again, without pm.Data.")

    def studies(self, values: Point) -> Iterator[tuple[Index, float, Array]]:
        """Yield each scatter matrix in the prior's units, with its matrix's place and its rows."""
        data, scales = values["data"], self.scales(values)
        scatters = 0.5 * (data + data.mT) * scales[..., :, None] * scales[..., None, :]
        counts = np.broadcast_to(values["n"], scatters.shape[:-2]).ravel()
        flat = scatters.reshape(-1, self.p, self.p)
        for index, members in self.groups(values, scatters.shape[:-2]):
            for count, scatter in zip(counts[members], flat[members], strict=True):
                yield index, count, scatter

    def statistics(self, values: Point) -> Statistics:
        """These are rough if nodes are absent: those get a typical variance and no links."""
        studies = list(self.studies(values))
        if self.is_latent:
            variances = np.array([scatter.diagonal() / max(n, 1) for _, n, scatter in studies])
            typical = np.ma.masked_invalid(variances).mean(axis=0).filled(1.0)
            studies = [
                (i, n, np.where(np.isnan(s), np.diag(n * typical), s)) for i, n, s in studies
            ]
        return self.collect(studies)

    def log_density(self, values: Point, precision: Array) -> float:
        total = 0.0
        for index, n, scatter in self.studies(values):
            seen = ~np.isnan(scatter.diagonal())
            marginal = observed_precision(precision[index], ~seen)[np.ix_(seen, seen)]
            total += n * np.linalg.slogdet(marginal)[1]
            total -= np.vdot(marginal, scatter[np.ix_(seen, seen)])
        return 0.5 * float(total)
