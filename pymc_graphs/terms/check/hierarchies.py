"""What the readings of members' scales and of a series predict."""

from itertools import islice

import numpy as np

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.terms.check.comparison import Check
from pymc_graphs.terms.check.readings import precision_at
from pymc_graphs.terms.conjugate.members import MembersTerm
from pymc_graphs.terms.member_scales import MemberScales
from pymc_graphs.terms.series.term import Block, SeriesTerm, lag_classes


def check_member_scales(
    check: Check, prior: Tensor, term: MembersTerm, scales: MemberScales
) -> None:
    def log_density(point: Point) -> float:
        excess, widths = scales.law(point)
        total = -np.sum(0.5 * (excess / widths) ** 2 + np.log(widths))
        total += term.log_density(term.inputs(point), precision_at(check, prior, point))
        return float(total) + (0.0 if scales.spread is None else scales.spread.log_density(point))

    terms, change = [*scales.variables, term.rv], check.varying(scales.variables)
    check.require(terms, change, lambda old, new: log_density(new) - log_density(old))
    check.require_confined(scales.variables, terms)


def check_series(check: Check, prior: Tensor, term: SeriesTerm) -> None:
    """The rows have the density that the kernels give them, and the blocks enter as is thought."""
    moved = [rv for rv in term.latents if term.seal is None or rv.name != term.seal[0]]

    def log_density(point: Point) -> float:
        precision = precision_at(check, prior, point)
        return term.cohorts.log_density(term.inputs(point), precision, term.cohorts.counted)

    change = check.varying([prior, *moved])
    check.require(term.tables, change, lambda old, new: log_density(new) - log_density(old))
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


def _check_normal_law(check: Check, block: Block, *, is_multivariate: bool) -> None:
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

    check.require([rv], check.varying([rv]), lambda old, new: log_density(new) - log_density(old))


def _joined(block: Block, point: Point) -> Array:
    priors = [] if block.coefficients is None else block.coefficients.priors
    return np.concatenate([np.zeros(0), *(point[rv.name].ravel() for rv in priors)])


def _check_means(check: Check, term: SeriesTerm, block: Block, before: Point, after: Point) -> None:
    change = (_joined(block, after) - _joined(block, before)).reshape(-1, term.p)
    old, new = term.inputs(before), term.inputs(after)
    check.require_equal("the slopes", term.cohorts.slopes(new), term.cohorts.slopes(old) + change)
    if block.rv is not None:
        check.require_equal("the means", new["means"], after[block.rv.name])
        centres = [block.prior(end)["centre"] + 0.0 * new["means"] for end in (before, after)]
        check.require_equal(
            "the means' centres", centres[1], centres[0] + term.layout.between @ change
        )


def _check_lags(check: Check, term: SeriesTerm, block: Block, point: Point) -> None:
    lags, contrasts = term.cohorts.lags(term.inputs(point)), term.layout.contrasts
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
