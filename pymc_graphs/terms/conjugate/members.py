"""The term of a `VaryingPrecision`, which is conjugate once its matrices are integrated out."""

import numpy as np
import pymc as pm
from scipy.special import multigammaln

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.distributions.matrix import PositiveDefinite
from pymc_graphs.distributions.varying import is_varying
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent.varying import Frames
from pymc_graphs.terms.conjugate.forms import Form
from pymc_graphs.terms.conjugate.term import Parts, Statistics, Term, register
from pymc_graphs.terms.refusals import Unsupported


def wishart_log_density(nu: float, matrices: Array, centres: Array) -> float:
    """Sum the log densities of a stack of members, but for terms of the members alone."""
    p = matrices.shape[-1]
    ratios = np.linalg.solve(centres, matrices)
    fits = np.linalg.slogdet(ratios)[1] - ratios.trace(axis1=-2, axis2=-1)
    return float(np.sum(0.5 * nu * (fits + p * np.log(0.5 * nu)) - multigammaln(0.5 * nu, p)))


@register
class MembersTerm(Term):
    """Its statistics come from the members' own terms, which `Members` holds."""

    takes = "precision"
    is_latent = True

    @classmethod
    def split(cls, rv: Tensor) -> Parts | None:
        if not is_varying(rv):
            return None
        centre, nu = rv.owner.op.dist_params(rv.owner)
        return Parts({"data": rv}, {"likeness": nu}, centre)

    def _set_up(
        self, model: pm.Model, prior: Tensor, form: Form, tensors: dict[str, Tensor]
    ) -> None:
        if not isinstance(model.rvs_to_transforms.get(self.rv), PositiveDefinite) or form.stacked:
            raise Unsupported("is observed, has a transform of its own, or has other centres too")
        self.factors = [factor for factor, _ in form.factors]

    def frames(self, values: Point, precision: Array) -> Frames:
        owners, scales = self.row_frames(values, self.rv.type.shape[:-1])
        return Frames(np.array(precision.reshape(-1, self.p, self.p), order="C"), owners, scales)

    def likeness(self, values: Point) -> Array:
        """Return each member's ``nu``."""
        return np.broadcast_to(values["likeness"], self.rv.type.shape[:-2]).astype(float).ravel()

    def statistics(self, values: Point) -> Statistics:
        return self.collect([])

    def data_statistics(self, values: Point, for_rank: bool) -> None:
        return None

    def degrees_of_freedom(self, values: Point) -> float:
        return np.nan

    @property
    def has_hidden_size(self) -> bool:
        return True

    def log_density(self, values: Point, precision: Array) -> float:
        centres, nu = self.frames(values, precision).centres(), self.likeness(values)
        matrices = values["data"].reshape(centres.shape)
        parts = ((value, nu == value) for value in np.unique(nu))
        return sum(wishart_log_density(v, matrices[alike], centres[alike]) for v, alike in parts)
