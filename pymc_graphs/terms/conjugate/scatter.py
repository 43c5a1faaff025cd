"""The term of a `ScatterMatrix`."""

import numpy as np

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.distributions.scatter import ScatterMatrixRV
from pymc_graphs.tables.checks import check_scatter
from pymc_graphs.terms.conjugate.term import Parts, Statistics, Term, register


@register
class ScatterTerm(Term):
    takes = "precision"

    @classmethod
    def split(cls, rv: Tensor) -> Parts | None:
        if not isinstance(rv.owner.op, ScatterMatrixRV):
            return None
        n, matrix = rv.owner.op.dist_params(rv.owner)
        return Parts({"data": rv}, {"n": n}, matrix)

    def refresh(self) -> None:
        super().refresh()
        fixed = self.inputs.fixed
        check_scatter(f"The data of {self.name!r}", fixed["data"], float(fixed["n"]), self.p)

    def statistics(self, values: Point) -> Statistics:
        scales = self.scales(values)
        scatter = 0.5 * (values["data"] + values["data"].T) * np.outer(scales, scales)
        return self.collect((i, values["n"], scatter) for i, _ in self.groups(values, ()))
