"""The term of a `Series`, and the blocks of its parameters that its move draws.

The layout names the variables behind the parameters. A block is left to other steps if a user has
fixed one of its variables, or has added something that depends on one.
"""

from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import CompileOptions, Point, Tensor
from pymc_graphs.backend.symbolic import dependents, evaluate
from pymc_graphs.distributions.series import series_behind
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.terms.conjugate.forms import Form
from pymc_graphs.terms.conjugate.term import Parts, Statistics, Term, register
from pymc_graphs.terms.inputs import Inputs
from pymc_graphs.terms.member_scales import Spread, read_spread
from pymc_graphs.terms.plan import RegressionPlan
from pymc_graphs.terms.refusals import Refusal, Unsupported
from pymc_graphs.terms.regression.tables import mixture_parameters
from pymc_graphs.terms.series.rows import Cohorts, split_series


@dataclass(frozen=True)
class LagWidths:
    """The widths of the subjects' lags are a ``spread`` times ``ratios``, whose logs are normal."""

    spread: Spread
    ratios: Tensor
    key: str
    log_width: float


@dataclass(frozen=True)
class Block:
    """Coefficients, a variable that is normal about them, and that variable's parameters."""

    coefficients: RegressionPlan | None
    rv: Tensor | None
    prior: Inputs
    widths: LagWidths | None = None

    @property
    def variables(self) -> list[Tensor]:
        parts = [self.rv] + (
            [] if self.widths is None else [self.widths.spread.rv, self.widths.ratios]
        )
        priors = [] if self.coefficients is None else self.coefficients.priors
        return [*priors, *(rv for rv in parts if rv is not None)]


@register
class SeriesTerm(Term):
    takes = "precision"
    is_latent = True

    @classmethod
    def split(cls, rv: Tensor) -> Parts | None:
        if (parts := split_series(rv)) is None:
            return None
        _, data, parameters = parts
        matrix = parameters.pop("precisions")
        return Parts(data, parameters, matrix)

    def _set_up(
        self, model: pm.Model, prior: Tensor, form: Form, tensors: dict[str, Tensor]
    ) -> None:
        self.layout = layout = series_behind(self.rv).owner.op.layout  # type: ignore[union-attr]
        order = np.ravel(self.inputs.fixed.get("index", 0))
        is_whole = np.array_equal(order, np.arange(np.prod(self.batch, dtype=int)))
        if form.factors or "index" in self.inputs.random or not is_whole:
            raise Unsupported("does not take the matrices as they are")
        self.cohorts = Cohorts(layout)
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
        self.seal: tuple[str, Inputs] | None = None
        gaps, held = np.isnan(self.layout.table), self.layout.held[:, None]
        if self.layout.ranked is not None:
            scores = named["rows"]
            if len(dependents(model, scores)) > len(self.layout.margins):
                raise Refusal(f"Only the copula may use {self.name!r}.")
            self.cells[scores.name], self.latents = gaps, [scores]
        if (seal := named.get("seal")) is not None:
            self.latents.append(seal)
            self.seal = seal.name, Inputs(model, {"matrix": seal.owner.inputs[-1]})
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
    ) -> Block | None:
        rv = named.get(role)
        rvs = [*priors, rv] if role in named else priors
        if not rvs or not all(variable in model.free_RVs for variable in rvs):
            return None
        if not all(set(dependents(model, variable)) <= {*self.tables, rv} for variable in rvs):
            return None
        plan = RegressionPlan(priors, mixture_parameters(model, priors), [], [], {})
        parameters = [] if rv is None else rv.owner.op.dist_params(rv.owner)
        prior = Inputs(model, dict(zip(("centre", "dispersion"), parameters, strict=False)))
        widths = _read_widths(model, named, rv) if role == "own lags" else None
        return Block(plan if priors else None, rv, prior, widths)

    def compiled(self, compile_kwargs: CompileOptions) -> Self:
        fast = copy(super().compiled(compile_kwargs))
        for name in ("means", "lags", "first"):
            if (block := getattr(self, name)) is not None:
                setattr(fast, name, replace(block, prior=block.prior.compiled(compile_kwargs)))
        return fast

    def statistics(self, values: Point) -> Statistics:
        return self.collect([])

    def data_statistics(self, values: Point, for_rank: bool) -> None:
        return None

    def log_density(self, values: Point, precision: Array) -> float:
        return self.cohorts.log_density(values, precision, self.layout.held)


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
