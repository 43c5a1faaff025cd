"""One G-Wishart variable, between PyMC's point and the kernels' state."""

import warnings
from typing import Any

import numpy as np

from pymc_graphs._checks import check_on_graph
from pymc_graphs._symbolic import Tensor
from pymc_graphs.distributions.gwishart import (
    check_constant_is_known,
    check_gwishart,
    is_default_start,
)
from pymc_graphs.distributions.transforms import FreeEntries
from pymc_graphs.kernels.copula import draw_rescaling
from pymc_graphs.kernels.gwishart.state import Matrices, load
from pymc_graphs.kernels.jit import Array
from pymc_graphs.kernels.starts import dispersed_start
from pymc_graphs.steps.inputs import Inputs, Point
from pymc_graphs.steps.likelihood import Likelihood
from pymc_graphs.steps.misfit import HIDDEN, SizeWatch, inflated_columns, warn_about_scale
from pymc_graphs.steps.terms import Statistics

# A column update's relative error is about 1e-16 times the square of the variance inflation factor.
_MOST_INFLATION = 1e6


class MatrixSlot:
    """A G-Wishart variable: its place in the point, its parameters and its likelihood."""

    def __init__(
        self, model: Any, rv: Tensor, point: Point, compile_kwargs: dict[str, Any] | None
    ) -> None:
        self.name, self._key = rv.name, model.rvs_to_values[rv].name
        self._transform = model.rvs_to_transforms[rv]
        if rv.ndim != 2 or not isinstance(self._transform, FreeEntries | None):
            raise ValueError(f"{rv.name!r} must be one matrix, without a transform of your own.")
        parameters = rv.owner.op.named_parameters(rv.owner)
        check_constant_is_known(**parameters)
        self.parameters = Inputs(model, parameters, compile_kwargs)
        self.likelihood = Likelihood(model, rv, "precision", point, compile_kwargs)
        self._warned = False
        values = self.parameters(point)
        check_gwishart(values)
        self._at_first = values
        self._watching = self.likelihood.has_hidden_size and "D" not in self.parameters.random
        (n, scatter), _ = self.likelihood.data_statistics(point)
        if n >= 5 and "D" not in self.parameters.random:
            sizes = values["D"].diagonal()
            columns = np.flatnonzero(
                (scatter.diagonal() < sizes) & (scatter.diagonal() < sizes * n / 50)
            )
            if len(columns):
                covariance = scatter / n / np.sqrt(np.outer(sizes, sizes))
                remedy = "Give the prior its scale with D=np.diag(data.var(axis=0))"
                warn_about_scale(
                    self.name, columns, covariance, f"{remedy}, or standardise the data"
                )
                self._watching = False

    def refresh(self) -> None:
        self.parameters.refresh()
        self.likelihood.refresh()
        check_gwishart(self.parameters.fixed)
        self._watch = SizeWatch()

    def _watch_size(self) -> None:
        if (found := self._watch.observe(*self.likelihood.current)) is not None:
            root = np.sqrt(self._values["D"].diagonal())
            n, covariance = found[0], found[1] / np.outer(root, root)
            if len(columns := np.flatnonzero(inflated_columns(n, covariance.diagonal(), 1.0))):
                remedy = "Pass their expected variances as the diagonal of D"
                warn_about_scale(self.name, columns, covariance, remedy, HIDDEN)
                self._watching = False

    def read(self, point: Point) -> Array:
        if self._transform is None:
            return np.asarray(point[self._key], dtype=float)
        rows, columns = self._transform.rows, self._transform.columns
        omega = np.zeros(self._transform.free.shape)
        omega[rows, columns] = omega[columns, rows] = point[self._key]
        return omega

    def write(self, point: Point, omega: Array) -> None:
        if self._watching:
            self._watch_size()
        self.likelihood.store(point, omega)
        if self._transform is None:
            point[self._key] = omega.copy()
        else:
            point[self._key] = omega[self._transform.rows, self._transform.columns]

    def warn_about_rounding(self, state: Matrices, m: int) -> None:
        """Say, once, if the matrix is too near singular for column updates to be accurate."""
        inflation = state.omega[m].diagonal() * state.variance[m]
        if inflation.max() > _MOST_INFLATION and not self._warned:
            self._warned = True
            warnings.warn(
                f"The draws of {self.name!r} may be inaccurate, because other columns almost "
                f"determine column {inflation.argmax()}. Drop that column, or give the prior the "
                "data's scale with D=np.diag(data.var(axis=0)).",
                stacklevel=1,
            )

    def begin(self, point: Point, state: Matrices, m: int) -> None:
        """Put the matrix and its conditional law at this point in the kernels' state."""
        self._values = self.parameters(point)
        self.likelihood.begin(point)
        self._load(state, m, self.read(point), self.likelihood.current)

    def _load(self, state: Matrices, m: int, omega: Array, statistics: Statistics) -> None:
        n, scatter = statistics
        load(state, m, float(self._values["b"]) + n, self._values["D"] + scatter, omega)

    def draw_latents(self, rng: np.random.Generator, state: Matrices, m: int) -> None:
        if self.likelihood.has_latents:
            omega = state.omega[m]
            if (copula := self.likelihood.copula) is not None:
                factors = draw_rescaling(
                    rng, omega, float(self._values["b"]), np.array(self._values["D"])
                )
                omega = omega * np.outer(factors, factors)
                copula.divide_latents(factors)
            self.likelihood.draw_latents(rng, omega)
            self._load(state, m, omega, self.likelihood.current)

    def start(self, rng: np.random.Generator, point: Point, state: Matrices, m: int) -> bool:
        """Load the user's start; or, for the default one, a random diagonal, and return True."""
        omega, self._values = self.read(point), self.parameters(point)
        check_on_graph(f"The initval of {self.name!r}", omega, self._values["graph"])
        n, scatter = self.likelihood.start(rng, point)
        at_first = self._at_first | self.parameters.fixed
        blank = is_default_start(omega, at_first["b"], at_first["D"])
        if blank:
            variances = np.diag(scatter.diagonal() + self._values["D"].diagonal())
            omega = dispersed_start(rng, "precision", n + 1.0, variances, 0.0)
        self.likelihood.begin(point)
        self._load(state, m, omega, (n, scatter))
        return bool(blank)
