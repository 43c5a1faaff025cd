"""What each kind of reading predicts. The numbers come from the code that its move will use."""

from itertools import islice

import numpy as np
from scipy.special import expit, log_expit

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.terms.check.comparison import Check, Refuted
from pymc_graphs.terms.conjugate.copula import CopulaTerm
from pymc_graphs.terms.conjugate.rows import RowsTerm, joined_table
from pymc_graphs.terms.conjugate.term import Term, conjugate_log_density
from pymc_graphs.terms.errors import errors_log_density
from pymc_graphs.terms.hyperparameters import Hyperparameter, mixture_log_densities
from pymc_graphs.terms.inputs import Inputs
from pymc_graphs.terms.layers.density import Units
from pymc_graphs.terms.layers.effects import Effects
from pymc_graphs.terms.layers.layer import Layer
from pymc_graphs.terms.partitions import PartitionPlan
from pymc_graphs.terms.refusals import Refusal
from pymc_graphs.terms.regression.design import Design
from pymc_graphs.terms.regression.tables import LinearTable, count_responses
from pymc_graphs.terms.rest import Logp
from pymc_graphs.terms.scalars import SlicedScalar


def precision_at(check: Check, prior: Tensor, point: Point) -> Array:
    matrix = check.points.value(point, prior)
    return matrix if prior.owner.op.kind == "precision" else np.linalg.inv(matrix)


def check_terms(check: Check, prior: Tensor, twins: list[Tensor], terms: list[Term]) -> None:
    """The matrix changes, and any missing cells with it. The terms' other inputs must not."""
    if isinstance(terms[0], CopulaTerm):
        _check_copula(check, prior, terms[0])
        return
    cells = [rv for term in terms if isinstance(term, RowsTerm) for rv in term.latents]

    def predict(before: Point, after: Point) -> float:
        total = 0.0
        for term in terms:
            old = term.condensed(before)
            new = old | {"missing": after[cells[0].name]} if cells else old
            total += term.log_density(new, precision_at(check, prior, after))
            total -= term.log_density(old, precision_at(check, prior, before))
        return total

    check.require(twins, check.varying([prior, *cells]), predict)
    check.require_confined(cells, twins)


def _check_copula(check: Check, prior: Tensor, term: CopulaTerm) -> None:
    """Ranks have no density. Scores with a mean have one, and others must get the right matrix."""
    if not term.has_mean:
        given = Inputs(check.model, {"tau": term.rv.owner.op.dist_params(term.rv.owner)[0]})
        for point, _ in islice(check.points, 2):
            precision = precision_at(check, prior, point)[term.place]
            check.require_equal("the scores' precisions", given(point)["tau"], precision)
        return

    def predict(before: Point, after: Point) -> float:
        mean = term.mean(term.inputs(before))
        old, new = (
            conjugate_log_density(
                term.of_scores(end[term.name].T, mean), precision_at(check, prior, end)
            )
            for end in (before, after)
        )
        return new - old

    check.require([term.rv], check.varying([prior, term.rv]), predict)


def check_rest(check: Check, rvs: list[Tensor], rest: list[Tensor]) -> None:
    """Nothing is left to fall back on, so a rest that differs from PyMC's logp is refused."""
    if not rest:
        return
    density = Logp(check.model, rvs, rest)

    def predict(before: Point, after: Point) -> float:
        old, new = (
            density.evaluate([check.points.value(end, rv) for rv in rvs], density.given(before))
            for end in (before, after)
        )
        return new - old

    try:
        check.require(rest, check.varying(rvs), predict)
    except Refuted as error:
        raise Refusal(
            f"Cannot sample {rvs[0].name!r}, because the density of {density.names} is not what "
            f"PyMC computes: {error}. Write them in another way, or as a pm.Potential."
        ) from None


def check_latent_rows(check: Check, prior: Tensor, layer: Layer | Effects) -> None:
    check.require_confined([layer.rows.variable], layer.users)
    if isinstance(layer, Effects):
        _check_effects(check, prior, layer)
    else:
        _check_layer(check, prior, layer)


def _rows_log_density(term: Term, values: Point, residuals: Array, precision: Array) -> float:
    scaled = (residuals * term.scales(values)).reshape(-1, term.p)
    statistics = term.scatter(scaled, term.groups(values, residuals.shape[:-1]))
    return conjugate_log_density(statistics, precision)


def _check_effects(check: Check, prior: Tensor, effects: Effects) -> None:
    variable, term = effects.rows.variable, effects.term

    def predict_rows(before: Point, after: Point) -> float:
        values, mean = term.inputs(before), effects.frame(before)["mean"]
        old, new = (
            _rows_log_density(term, values, end[term.name] - mean, precision_at(check, prior, end))
            for end in (before, after)
        )
        return new - old

    def predict_tables(before: Point, after: Point) -> float:
        total, change = 0.0, after[term.name] - before[term.name]
        for table in effects.tables:
            values = table(before)
            errors = joined_table(values) - values["mean"]
            shift = change[values["picks"]] @ values["loading"]
            if "counts" in values:
                shift = shift * np.sqrt(values["counts"])[:, None]
            moved = errors - shift
            total += errors_log_density(values, moved) - errors_log_density(values, errors)
        return total

    check.require([variable], check.varying([prior, variable]), predict_rows)
    check.require(effects.users, check.varying([prior, variable]), predict_tables)


def _check_layer(check: Check, prior: Tensor, layer: Layer) -> None:
    """The matrix, the residuals and the companions all change, as they do in a draw."""
    rows, term, density = layer.rows, layer.term, layer.density
    seen = Inputs(check.model, {"rows": rows.seen, "mean": rows.mean})

    def change(before: Point, distance: float) -> Point:
        residuals = layer.read(check.points.moved(before, [rows.variable], distance))
        after = check.points.moved(before, [prior, *layer.companions], distance)
        layer.write(after, residuals)
        values = seen(after)
        table = values["rows"].T if rows.flipped else values["rows"]
        check.require_equal("the rows", table, residuals.reshape(density.shape) + values["mean"])
        return after

    def rows_log_density(before: Point, end: Point) -> float:
        residuals, frame = layer.read(end).reshape(density.shape), layer.frame(end)
        total = _rows_log_density(
            term, term.inputs(before), residuals, precision_at(check, prior, end)
        )
        if "root" in frame:  # the Jacobian from the residuals to the standard normals
            total += len(residuals) * np.linalg.slogdet(frame["root"])[1]
        return total

    def others_log_density(before: Point, end: Point) -> float:
        companions = {value.name: end[value.name] for value in density.companions}
        parts = density.parts(layer.read(end), density.given(before | companions))
        return sum(float(part.sum()) for part in parts)

    others = [user for user in layer.users if user not in layer.missing] + layer.companions
    check.require(
        [rows.variable],
        change,
        lambda old, new: rows_log_density(old, new) - rows_log_density(old, old),
    )
    check.require(
        others, change, lambda old, new: others_log_density(old, new) - others_log_density(old, old)
    )
    check.require_confined(layer.companions, layer.covered)
    check.require_confined(list(layer.missing), [])
    for point, _ in islice(check.points, 2):
        _check_units(check, layer, point, density.cells, [])
        _check_units(check, layer, point, density.columns, density.by_column)


def _check_units(check: Check, layer: Layer, point: Point, units: Units, scaled: list[int]) -> None:
    """Change a random half of the units, and then the others. The half that stays must not move."""
    density, residuals, given = layer.density, layer.read(point), layer.density.given(point)
    old, half = density.parts(residuals, given), check.points.rng.random(units.shape) < 0.5
    for changed in (half, ~half):
        factors = np.where(changed, 0.8, 1.0)
        moved = [
            np.asarray(value * factors, value.dtype) if i in scaled else value
            for i, value in enumerate(given)
        ]
        new = density.parts(residuals * factors, moved)
        # The label -1, of entries that depend on no unit, finds the False at the end.
        is_changed = np.append(changed, False)
        for before, after, labels in zip(old, new, units.labels, strict=True):
            stays = ~is_changed[labels]
            check.require_equal("the units of the density", after[stays], before[stays])


def check_table(check: Check, rvs: list[Tensor], twins: list[Tensor], table: LinearTable) -> None:
    designs: list[Design] = []

    def predict(before: Point, after: Point) -> float:
        values = table.inputs(before)
        errors = joined_table(values) - values["mean"]
        q = count_responses(values, errors)
        if not designs or table.design.varies:
            designs.append(table.design(before, errors.shape, q))
        change = np.concatenate([np.ravel(after[rv.name] - before[rv.name]) for rv in rvs])
        moved = errors - designs[-1].times(change, q).reshape(errors.shape)
        return errors_log_density(values, moved) - errors_log_density(values, errors)

    check.require(twins, check.varying(rvs), predict)
    check.require_confined(table.latents, twins)


def check_normal_prior(check: Check, rv: Tensor, parameters: Inputs) -> None:
    """The ``parameters`` are those of `mixture_parameters`, which reads a normal as one slab."""

    def predict(before: Point, after: Point) -> float:
        values = parameters(before)
        centre, width = values[f"centre of {rv.name}"], values[f"v1 of {rv.name}"]
        old, new = (np.sum(((end[rv.name] - centre) / width) ** 2) for end in (before, after))
        return float(0.5 * (old - new))

    check.require([rv], check.varying([rv]), predict)


def check_hyperparameter(check: Check, hyper: Hyperparameter) -> None:
    def predict(before: Point, after: Point) -> float:
        old, new = (_hyper_log_density(hyper, before, end[hyper.key]) for end in (before, after))
        return new - old

    check.require([hyper.rv, *hyper.users], check.varying([hyper.rv]), predict)
    check.require_confined([hyper.rv], hyper.users)


def check_scalar(check: Check, scalar: SlicedScalar) -> None:
    def predict(before: Point, after: Point) -> float:
        log_density = scalar.conditional(before)
        return log_density(float(after[scalar.key])) - log_density(float(before[scalar.key]))

    check.require([scalar.rv, *scalar.users], check.varying([scalar.rv]), predict)
    check.require_confined([scalar.rv], scalar.users)


def _hyper_log_density(hyper: Hyperparameter, point: Point, value: Array) -> float:
    """Return the log density of its unconstrained ``value``, given the rest of the point."""
    if hyper.role == "lam":
        shape, rate = hyper.gamma(point)
        return float(shape * value - rate * np.exp(value))
    if hyper.role == "v1":
        shape, rate, lower = hyper.inverse_gamma()
        variance = lower + np.exp(value)
        total = value - (shape + 1.0) * np.log(variance) - rate / variance
        for entries, values in hyper.entries(point):
            total += mixture_log_densities(entries, v1=np.sqrt(variance), **values).sum()
        return float(total)
    a, b = hyper.prior
    total = np.sum(a * log_expit(value) + b * log_expit(-value))
    for entries, values in hyper.entries(point):
        pi = expit(value).ravel()[values.pop("which")]
        if values:
            total += mixture_log_densities(entries, pi=pi, **values).sum()
        else:
            total += np.log(np.where(entries, pi, 1.0 - pi)).sum()
    return float(total)


def check_partition(check: Check, partition: PartitionPlan) -> None:
    def predict(before: Point, after: Point) -> float:
        old, new = (end[partition.rv.name] for end in (before, after))
        change = 1.0 * (new[:, None] == new) - (old[:, None] == old)
        return 0.5 * float(np.vdot(partition.gains(before), change))

    def change(point: Point, distance: float) -> Point:
        labels = check.points.rng.integers(min(3, partition.p), size=partition.p)
        return point | {partition.rv.name: labels}

    check.require(partition.users, change, predict)
