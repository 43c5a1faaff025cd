"""The term of a latent layer: it draws the rows, and the matrix is conjugate given them.

Both spellings are sampled as residuals. For standard normals times a root, the point gets back the
normals that give those residuals under the new matrix.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent import cells
from pymc_graphs.steps.correction.stand_in import outer
from pymc_graphs.steps.inputs import Inputs
from pymc_graphs.steps.latent_layer.density import Density, MissingData
from pymc_graphs.steps.latent_layer.drift import Drift, drift, fit_drift
from pymc_graphs.steps.latent_layer.finding import Layer
from pymc_graphs.steps.latent_layer.pace import Pace
from pymc_graphs.steps.likelihoods.term import LatentTerm, Statistics
from pymc_graphs.steps.scaling import Scaling

_WARM_SWEEPS = 60


@dataclass
class LayerState:
    # The steps of the cells.
    widths: Array
    pace: Pace
    # The rows of a start, until they reach the point.
    first: Array | None
    # A running mean of the residuals, at which the drift is fitted.
    centre: Array
    drift: Drift | None = None
    tuned: int = 0
    next_fit: int = 1
    scalings: int = 0
    unscaled_cycles: int = 0


class LayerTerm(LatentTerm):
    state: LayerState
    # Set by the driver before each draw.
    tune = False

    def __init__(
        self, layer: Layer, prior: Tensor, model: Any, compile_kwargs: dict[str, Any] | None
    ) -> None:
        self.layer, rows = layer, layer.rows
        tensors = {"data": rows.variable} | {f"given {v.name}": v for v in layer.given}
        super().__init__(rows.variable, prior, rows.form, tensors, model, compile_kwargs)
        frame = {"mean": rows.mean} if rows.root is None else {"root": rows.root}
        self._frame = Inputs(model, frame, compile_kwargs)
        self.variables = layer.variables
        self._density = Density(layer, compile_kwargs)
        self._missing = MissingData(model, layer.missing) if layer.missing else None
        self._separated = False

    @property
    def cycles(self) -> int:
        return self.state.pace.cycles

    def refresh(self) -> None:
        super().refresh()
        self._frame.refresh()
        self._separated &= not self._density.has_data

    def is_degenerate(self, values: Point) -> bool:
        return False

    def read(self, point: Point) -> None:
        """Take the residuals from the point. This comes before `start` and `begin`."""
        if not self._separated:
            self._density.separate(point)
            self._separated = True
        frame, value = self._frame(point), np.asarray(point[self.name], float)
        if "root" in frame:
            rows = (value.T if self.layer.rows.white_flipped else value) @ frame["root"].T
        else:
            rows = value - frame["mean"]
        self._rows = np.ascontiguousarray(rows.reshape(-1, self.p))

    def _take(self, values: Point) -> None:
        self._given = [np.array(values[f"given {v.name}"], v.dtype) for v in self.layer.given]
        self._owners, self._factors = self._row_frames(values, self.layer.shape)
        self._members = list(self._groups(values, self.layer.shape[:-1]))
        self._densities: Array | None = None

    def _law(self, precision: Array) -> cells.RowLaw:
        stack = np.ascontiguousarray(precision.reshape(-1, self.p, self.p))
        return cells.RowLaw(stack, self._owners, self._factors)

    @property
    def current(self) -> Statistics:
        return self._scatter(self._rows * self._factors, self._members)

    def start(self, rng: np.random.Generator, values: Point) -> Statistics:
        """Spread out rows that stand at their mean, where PyMC starts them."""
        self._take(values)
        widths = np.full(self._rows.shape, cells.FREE_WIDTH)
        self.state = LayerState(widths, Pace.begin(self.p), self._rows, self._rows.copy())
        if np.linalg.matrix_rank(self._rows) < min(self._rows.shape):
            law = self._law(np.broadcast_to(np.eye(self.p), (*self.batch, self.p, self.p)).copy())
            for _ in range(_WARM_SWEEPS):
                self._sweep(rng, law, 0.5)
        return self.current

    def begin(self, values: Point) -> None:
        state = self.state
        if state.first is not None:
            self._rows, state.first = state.first, None
        self._take(values)
        if self.tune:
            state.tuned += 1
            state.pace.revise(self._rows, state.tuned, self.p // self._density.cells.shape[1])
        self._gain, self._drifted = self.tune / np.sqrt(1.0 + state.tuned), False

    def _sweep(self, rng: np.random.Generator, law: cells.RowLaw, gain: float) -> None:
        units, rows, widths = self._density.cells, self._rows, self.state.widths
        if self._densities is None:
            self._densities = self._density.totals(rows, self._given, units)
        shape = units.shape[::-1]
        for first in range(0, self.p, shape[0]):
            proposed = cells.propose(rng.random(shape), rows, law, widths, first)
            densities = self._densities, self._density.totals(proposed, self._given, units)
            noise = rng.standard_exponential(shape)
            cells.accept(noise, rows, proposed, law, widths, first, *densities, gain)

    def _drift(self, rng: np.random.Generator, law: cells.RowLaw) -> None:
        state, count = self.state, len(self.layer.companions)
        if self.tune:
            state.centre += (self._rows - state.centre) / (1.0 + state.tuned / 20.0)
        if self.tune and state.tuned >= state.next_fit:
            state.next_fit += 1 + state.tuned // 2
            centre = state.centre if state.tuned > 50 else self._rows
            state.drift = fit_drift(self._density, centre, self._given, count, law) or state.drift
        if state.drift is not None:
            self._rows, self._given = drift(
                rng, state.drift, self._density, self._rows, self._given, law, 4.0 * self._gain
            )
            self._densities = None

    @np.errstate(all="ignore")
    def draw(self, rng: np.random.Generator, precision: Array) -> Statistics:
        law = self._law(precision)
        if self._density.has_gradient and not self._drifted:
            self._drift(rng, law)
        self._drifted = True
        self.state.unscaled_cycles += 1
        self._sweep(rng, law, 0.4 * self._gain)
        return self.current

    @property
    def is_due_to_rescale(self) -> bool:
        return self.state.unscaled_cycles >= self.state.pace.period

    @np.errstate(all="ignore")
    def rescale(
        self, rng: np.random.Generator, scaling: Scaling, n: float, products: Array
    ) -> None:
        """Move the scale of each column, holding the standardised rows.

        Every other time the companions' entries for that column scale too, which a probit needs.
        The rows' own density cancels against their Jacobian. The matrix's other terms have ``n``
        rows, and ``products`` is their scatter matrix times the precision, entry by entry.
        """
        state, density = self.state, self._density
        state.scalings, state.unscaled_cycles = state.scalings + 1, 0
        variant = state.scalings % 2 if density.by_column else 0
        scaled = density.by_column if variant else []
        entries = sum(self._given[i].size for i in scaled) // self.p
        steps = np.exp(state.pace.log_steps[variant]) * rng.standard_normal(self.p)

        def stretched(logs: Array) -> tuple[Array, list[np.ndarray]]:
            factors, given = np.exp(logs), list(self._given)
            for i in scaled:
                given[i] = (given[i] * factors).astype(given[i].dtype)
            return self._rows * factors, given

        before, size = (
            density.totals(self._rows, self._given, density.columns),
            density.columns.shape[0],
        )
        for block in np.arange(self.p).reshape(-1, size):
            logs = np.zeros(self.p)
            logs[block] = steps[block]
            after = density.totals(*stretched(logs), density.columns)
            for unit, j in enumerate(block):
                alone = steps[j] * (np.arange(self.p) == j)
                moved = products * outer(np.exp(-alone))
                log_ratio = after[unit] - before[unit] + (entries - n) * steps[j]
                log_ratio += scaling.propose(alone) - 0.5 * (moved.sum() - products.sum())
                if passed := scaling.settle(rng, log_ratio):
                    before[unit], products = after[unit], moved
                logs[j] *= passed
                state.pace.log_steps[variant, j] += (
                    self.tune * (passed - 0.4) * 2.0 / np.sqrt(state.scalings)
                )
            self._rows, self._given = stretched(logs)
        np.minimum(state.pace.log_steps, 0.0, out=state.pace.log_steps)
        self._densities = None

    def store(self, point: Point, matrix: Array) -> None:
        for value, own in zip(self.layer.companions, self._given, strict=False):
            point[value.name] = own
        frame, rows = self._frame(point), self._rows.reshape(self.layer.shape)
        if "root" in frame:
            white = np.linalg.solve(frame["root"], rows.T)
            rows = white if self.layer.rows.white_flipped else white.T
        point[self.name] = np.array(
            rows + frame.get("mean", 0.0), point[self.name].dtype, order="C"
        )

    def redraw_missing(self, rng: np.random.Generator, point: Point) -> None:
        if self._missing is not None:
            self._missing.redraw(rng, point)
