"""The term of a `Series`, and the blocks of its parameters that its move draws.

The layout names the variables behind the parameters. A block is left to other steps if a user has
fixed one of its variables, or has added something that depends on one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pymc as pm

from pymc_graphs.analysis.check import Check, precision_at
from pymc_graphs.analysis.forms import Form
from pymc_graphs.analysis.inputs import Compilable, Inputs
from pymc_graphs.analysis.plan import Parts, Statistics, register
from pymc_graphs.analysis.refusals import Refusal, Unsupported
from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.symbolic import dependents, evaluate
from pymc_graphs.components.normal_rows import NormalTerm
from pymc_graphs.components.regression.matching import RegressionBlock, mixture_parameters
from pymc_graphs.components.series import Strata, series_behind, series_parameters, split_series
from pymc_graphs.components.varying.term import Spread, read_spread
from pymc_graphs.kernels.arrays import Array


@dataclass(frozen=True)
class LagWidths:
    """The widths of the subjects' lags are a ``spread`` times ``ratios``, whose logs are normal."""

    spread: Spread
    ratios: Tensor
    key: str
    log_width: float


@dataclass(frozen=True)
class ParameterGroup(Compilable):
    """The free variables behind one part of a series' law: its means, its lags, or its first rows.

    The means and the lags have two levels: the population's coefficients, and each subject's own
    values, which are normal about what those coefficients predict.
    """

    compiled_parts = ("prior",)

    # The population's coefficients, if there are any.
    coefficients: RegressionBlock | None
    # The subjects' own values, if they have any; or the precision of the first rows.
    rv: Tensor | None
    # The ``centre`` and the ``dispersion`` of the law of ``rv``.
    prior: Inputs
    # For the lags: the variables behind that dispersion, if the move may draw those too.
    widths: LagWidths | None = None

    @property
    def variables(self) -> list[Tensor]:
        parts = [self.rv] + (
            [] if self.widths is None else [self.widths.spread.rv, self.widths.ratios]
        )
        priors = [] if self.coefficients is None else self.coefficients.variables
        return [*priors, *(rv for rv in parts if rv is not None)]


@register
class SeriesTerm(NormalTerm):
    compiled_parts = ("means", "lags", "first")
    draws_parameters = True
    takes = "precision"
    is_latent = True

    @classmethod
    def split(cls, rv: Tensor) -> Parts | None:
        if (parts := split_series(rv)) is None:
            return None
        _, data, parameters = parts
        matrix = parameters.pop("precisions")
        return Parts(data, parameters, matrix)

    @classmethod
    def matrix_behind(cls, rv: Tensor) -> Tensor | None:
        series = series_behind(rv)
        return None if series is None else series_parameters(series)["precisions"]

    @classmethod
    def verify(cls, check: Check, prior: Tensor, twins: list[Tensor], terms: Sequence[Any]) -> None:
        _check_series(check, prior, terms[0])

    def set_up(
        self, model: pm.Model, prior: Tensor, form: Form, tensors: dict[str, Tensor]
    ) -> None:
        self.layout = layout = series_behind(self.rv).owner.op.layout  # type: ignore[union-attr]
        order = np.ravel(self.inputs.fixed.get("index", 0))
        is_whole = np.array_equal(order, np.arange(np.prod(self.batch, dtype=int)))
        if form.factors or "index" in self.inputs.random or not is_whole:
            raise Unsupported("does not take the matrices as they are")
        self.strata = Strata(layout)
        named = {role: model.named_vars.get(name) for role, name in layout.roles.items()}
        # The variables of which all rows consist. They alone may use the blocks.
        self.tables = [
            rv
            for role in ("rows", "gaps", "first rows", "first gaps")
            if (rv := named.get(role)) in model.basic_RVs
        ]
        self._read_cells(model, named)
        slopes = [model.named_vars.get(name) for name in layout.coefficients]
        lags = [named[role] for role in ("lags", "departures") if role in named]
        self.means = self._block(model, named, slopes, "means")
        self.lags = self._block(model, named, lags, "own lags")
        self.first = self._block(model, named, [], "first")
        for block in (self.means, self.lags, self.first):
            self.latents += [] if block is None else block.variables

    def _read_cells(self, model: pm.Model, named: dict[str, Tensor]) -> None:
        """Find the missing cells or the scores that may be drawn, by the rows that they lie in."""
        self.cells: dict[str, np.ndarray] = {}
        self.guard: tuple[str, Inputs] | None = None
        gaps, held = np.isnan(self.layout.table), self.layout.held[:, None]
        if self.layout.ranked is not None:
            scores = named["rows"]
            if len(dependents(model, scores)) > len(self.layout.margins):
                raise Refusal(f"Only the copula may use {self.name!r}.")
            self.cells[scores.name], self.latents = gaps, [scores]
        if (guard := named.get("guard")) is not None:
            self.latents.append(guard)
            self.guard = guard.name, Inputs(model, {"matrix": guard.owner.inputs[-1]})
        for role, rows in (("gaps", held), ("first gaps", ~held)):
            rv = named.get(role)
            if (
                rv is not None
                and rv in model.free_RVs
                and set(dependents(model, rv)) <= set(self.tables)
            ):
                self.cells[rv.name] = gaps & rows
                self.latents.append(rv)
            elif rv is not None and self.layout.weights is not None:
                raise Refusal(
                    f"Nothing else may use the missing cells of the weighted {self.name!r}."
                )

    def _block(
        self, model: pm.Model, named: dict[str, Tensor], priors: list[Tensor], role: str
    ) -> ParameterGroup | None:
        rv = named.get(role)
        rvs = [*priors, rv] if role in named else priors
        if not rvs or not all(variable in model.free_RVs for variable in rvs):
            return None
        if not all(set(dependents(model, variable)) <= {*self.tables, rv} for variable in rvs):
            return None
        plan = RegressionBlock(priors, mixture_parameters(model, priors))
        parameters = [] if rv is None else rv.owner.op.dist_params(rv.owner)
        prior = Inputs(model, dict(zip(("centre", "dispersion"), parameters, strict=False)))
        widths = _read_widths(model, named, rv) if role == "own lags" else None
        return ParameterGroup(plan if priors else None, rv, prior, widths)

    def statistics(self, values: Point) -> Statistics:
        return self.collect([])

    def data_statistics(self, values: Point, for_rank: bool) -> None:
        return None

    def log_density(self, values: Point, precision: Array) -> float:
        return self.strata.log_density(values, precision, self.layout.held)


def _read_widths(model: pm.Model, named: dict[str, Tensor], lags: Tensor) -> LagWidths | None:
    spread, ratios = read_spread(model, named.get("spread"), lags), named.get("ratios")
    if spread is None or ratios is None or ratios not in model.free_RVs:
        return None
    if dependents(model, ratios) != [lags]:
        return None
    width = evaluate(ratios.owner.op.dist_params(ratios.owner)[1])
    return LagWidths(spread, ratios, model.rvs_to_values[ratios].name, float(width.item()))


def lag_classes(units: Array, lags: int) -> Array:
    """Return the deviations' units for each entry of their spread, and 0 where it is another's.

    The spread has an entry for each lag's own effects, and one for its cross effects.
    """
    own = np.eye(len(units))
    classes = np.eye(lags)[:, None, :, None, None] * (np.array([own, 1 - own]) * units)[:, None]
    return classes.reshape(2 * lags, lags * len(units), len(units))


def _check_series(check: Check, prior: Tensor, term: SeriesTerm) -> None:
    """The rows have the density that the kernels give them, and the blocks enter as is thought."""
    moved = [rv for rv in term.latents if term.guard is None or rv.name != term.guard[0]]

    def log_density(point: Point) -> float:
        precision = precision_at(check, prior, point)
        return term.strata.log_density(term.inputs(point), precision, term.strata.counted)

    change = check.changing([prior, *moved])
    check.require_density(term.tables, change, log_density)
    check.require_confined(moved, term.tables)
    before, after = (point for point, _ in islice(check.points, 2))
    if term.means is not None:
        _check_means(check, term, term.means, before, after)
        _check_normal_law(check, term.means, is_multivariate=True)
    if term.lags is not None:
        _check_lags(check, term, term.lags, after)
        _check_normal_law(check, term.lags, is_multivariate=False)
    if term.first is not None:
        first = check.points.value(after, term.first.rv)
        check.require_equal("the first precision", term.inputs(after)["first"], first)


def _check_normal_law(check: Check, block: ParameterGroup, *, is_multivariate: bool) -> None:
    """The subjects' means have a covariance about their centres, and their lags have widths."""
    if (rv := block.rv) is None:
        return

    def log_density(point: Point) -> float:
        prior = block.prior(point)
        gaps, dispersion = point[rv.name] - prior["centre"], prior["dispersion"]
        if is_multivariate:
            covariance = dispersion.reshape(dispersion.shape[-2:])
            return float(-0.5 * np.vdot(gaps.T, np.linalg.solve(covariance, gaps.T)))
        return float(-0.5 * np.sum((gaps / dispersion) ** 2))

    check.require_density([rv], check.changing([rv]), log_density)


def _joined(block: ParameterGroup, point: Point) -> Array:
    priors = [] if block.coefficients is None else block.coefficients.variables
    return np.concatenate([np.zeros(0), *(point[rv.name].ravel() for rv in priors)])


def _check_means(
    check: Check, term: SeriesTerm, block: ParameterGroup, before: Point, after: Point
) -> None:
    change = (_joined(block, after) - _joined(block, before)).reshape(-1, term.p)
    old, new = term.inputs(before), term.inputs(after)
    check.require_equal("the slopes", term.strata.slopes(new), term.strata.slopes(old) + change)
    if block.rv is not None:
        check.require_equal("the means", new["means"], after[block.rv.name])
        centres = [block.prior(end)["centre"] + 0.0 * new["means"] for end in (before, after)]
        check.require_equal(
            "the means' centres", centres[1], centres[0] + term.layout.between @ change
        )


def _check_lags(check: Check, term: SeriesTerm, block: ParameterGroup, point: Point) -> None:
    lags, contrasts = term.strata.lags(term.inputs(point)), term.layout.contrasts
    centres = (contrasts @ _joined(block, point).reshape(contrasts.shape[1], -1)).reshape(
        lags.shape
    )
    if block.rv is None:
        check.require_equal("the lags", lags, centres)
        return
    own = point[block.rv.name]
    prior = {
        k: np.broadcast_to(v, own.shape).reshape(lags.shape) for k, v in block.prior(point).items()
    }
    check.require_equal("the lags", lags, own.reshape(lags.shape))
    check.require_equal("the lags' centres", prior["centre"], centres)
    widths = prior["dispersion"][0]
    if block.widths is not None:
        classes = lag_classes(term.layout.lag_units, len(term.layout.previous))
        widths = np.tensordot(np.exp(point[block.widths.spread.key]).ravel(), classes, 1)
        widths *= np.exp(point[block.widths.key]).reshape(widths.shape)
    check.require_equal("the lags' widths", prior["dispersion"], widths + 0.0 * lags)
