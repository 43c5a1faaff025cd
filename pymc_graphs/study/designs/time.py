"""``time`` and ``lags``: the effects of earlier rows on those that follow them."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.backend.memory import check_design_memory
from pymc_graphs.distributions.coefficients import SpikeSlabCoefficients
from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.study.columns import Arguments, Source
from pymc_graphs.study.likelihoods import LIKELIHOODS
from pymc_graphs.study.occasions import link_rows
from pymc_graphs.study.parts import NODES, Coords, Fit, Level, Mean, Sizes
from pymc_graphs.study.priors.edges import SPIKE, slab_variance
from pymc_graphs.study.sizes import CLEAR, require_spread
from pymc_graphs.study.study import FEWEST_ROWS, Design, Likelihood, Study, noted
from pymc_graphs.tables.audit.findings import named
from pymc_graphs.tables.checks import check_count

# The ridge on standardised lags.
_RIDGE = 10.0
# An item is copied if it changes this much more rarely within runs than between them.
_COPIED = 0.03
_VARYING = (
    "lagged_contrast",
    "lagged_group",
    "lagged_subject",
    "lagged_spread",
    "lagged_spread_ratio",
)


class Time(Design):
    name = "time"
    variables = ("first_row", "lag", "effect", "contrast", "lagged", *_VARYING)
    expects_empty_rows = True

    def check_arguments(self, arguments: Arguments, likelihood: Likelihood) -> None:
        if arguments.lags is not None:
            check_count("lags", arguments.lags, 0)
        if arguments.lags and arguments.time is None:
            raise ValueError(
                "lags needs time, to tell which row follows which. If the rows are in order and "
                "have no gaps, pass time=np.arange(len(data))."
            )
        if arguments.time is not None and arguments.lags != 0 and not likelihood.takes_lags:
            suitable = [repr(name) for name, entry in LIKELIHOODS.items() if entry.takes_lags]
            raise ValueError(
                "time and lags regress each row on earlier values, which "
                f"likelihood={likelihood.name!r} does not observe. Use "
                f"likelihood={' or '.join(suitable)}, or pass lags=0 for trends alone."
            )

    def read(self, study: Study, source: Source) -> Study | None:
        lags = 1 if source.arguments.lags is None else int(source.arguments.lags)
        if lags == 0:
            return None
        assert study.table is not None
        time, subject, by = (source.tables.get(name) for name in ("time", "subject", "by"))
        assert time is not None
        previous, order, notes = link_rows(time, subject, by, study.table.filled_rows, lags)
        study = replace(noted(study, notes), previous=previous, order=order)
        if study.subjects is not None:
            _check_waves(study.subjects.codes[previous[0] >= 0], lags)
        what = f"lags={lags} among {len(study.nodes)} nodes"
        check_design_memory(len(study.rows), lags * len(study.nodes), what, "Lower lags.")
        _check_daily_items(study)
        return study

    def measure(self, study: Study, fit: Fit) -> Fit:
        """Regress the residuals on their lags, with a ridge."""
        assert study.previous is not None
        rows, p = study.modelled, len(study.nodes)
        spread = np.nanstd(fit.residuals, axis=0)
        scores = np.nan_to_num(fit.residuals / spread)
        x, y = np.hstack(list(scores[study.previous[:, rows]])), scores[rows]
        gram = x.T @ x
        inverse = np.linalg.inv(gram + _RIDGE * np.eye(len(gram)))
        # Shrink towards each node's own autoregression, which may be near 1.
        target = np.eye(len(gram), p) * np.sum(x[:, :p] * y, axis=0) / (gram.diagonal()[:p] + 1e-9)
        slopes = target + inverse @ x.T @ (y - x @ target)
        freedom = max(len(x) - np.vdot(inverse, gram), 1.0)
        residuals = np.full(fit.residuals.shape, np.nan)
        residuals[rows] = (fit.residuals[rows] - x @ slopes * spread) * np.sqrt(len(x) / freedom)
        fault = "The rows with lags hardly fill the {}. Drop what is named."
        require_spread(study, residuals[rows], spread, fault)
        noise = np.nanstd(residuals, axis=0)
        slopes *= spread / noise
        clear = np.abs(slopes) > CLEAR * np.sqrt(inverse.diagonal())[:, None]
        clear &= np.tile(~np.eye(p, dtype=bool), (len(study.previous), 1))
        lagged = Level(noise / spread[:, None], len(x), clear.sum(), np.sum(slopes[clear] ** 2))
        return fit._replace(residuals=residuals, lagged=lagged)

    def coords(self, study: Study) -> Coords:
        assert study.previous is not None
        lags = range(1, 1 + len(study.previous))
        coords: Coords = {"lag": lags, "effect": ["own", "cross"]}
        if study.groups is not None and study.varying:
            coords["contrast"] = range(1, len(study.groups.labels))
        return coords | {"first_row": study.labels[~study.modelled]}


def declare_lags(study: Study, sizes: Sizes) -> Tensor:
    """A node's pull on itself is usually present, and stronger than its pull on others."""
    assert sizes.lagged is not None
    diagonal, units = np.eye(len(study.nodes), dtype=bool), sizes.lagged.scale
    slab = np.where(diagonal, 0.5, units * np.sqrt(slab_variance(sizes.lagged)))
    pi = pm.Beta("pi_lagged", 1, 1, dims=("lag", "effect"))[:, np.where(diagonal, 0, 1)]
    spike = np.where(diagonal, SPIKE, SPIKE * units)
    return SpikeSlabCoefficients("lagged", spike, slab, pi, dims=("lag", *NODES))


def declare_long_run_mean(study: Study, sizes: Sizes, mean: Mean, lagged: Tensor) -> None:
    """The lags are measured from the sample mean, and pass on any shift of the intercept."""
    intercept = mean.regressions[0].coefficients
    passed = pt.linalg.inv(np.eye(len(study.nodes)) - lagged.sum(axis=-3))
    shift = ((intercept - sizes.centre)[..., None] * passed).sum(axis=-2)
    pm.Deterministic("mean", sizes.centre + shift, dims=study.mean_dims)


def _check_waves(subjects: Indices, lags: int) -> None:
    """Take the subject of each row that has its lags."""
    if np.bincount(subjects).max() < 2:
        raise ValueError(
            f"No subject has more than {lags + 1} occasions in a row, and it takes {lags + 2} to "
            "tell a subject's stable level from the effect of the occasion before. For the "
            "cross-lagged panel model, leave out subject and pass time=[subject, time]. Its lags "
            "then include the stable differences between subjects."
        )


def _check_daily_items(study: Study) -> None:
    """Refuse an item that is asked once a day, whether or not it was copied to the day's rows."""
    assert study.previous is not None and study.order is not None
    before, after = study.order[:-1], study.order[1:]
    is_break = ~study.modelled[after] & ~np.isin(before, study.previous[:, study.modelled])
    if study.subjects is not None:
        is_break &= study.subjects.codes[before] == study.subjects.codes[after]
    links, changes = _changes(study.rows[study.previous[0]], study.rows, study.modelled)
    breaks, jumps = _changes(study.rows[before], study.rows[after], is_break)
    # Without subjects, the runs may be people, in whom a trait seldom changes.
    is_rare = changes == 0 if study.subjects is None else changes * breaks < _COPIED * jumps * links
    is_copied = is_rare & (jumps >= FEWEST_ROWS)
    faults = {"is never seen on two occasions in a row": links < 2}
    faults["changes between runs of occasions, but hardly ever within one"] = is_copied
    for fault, is_daily in faults.items():
        if is_daily.any():
            raise ValueError(
                f"By time, the {named('column', np.array(study.nodes, object)[is_daily])} {fault}, "
                "like an item that is asked once a day, or once in a panel. It has no lags. Copy "
                "it to all rows of its run and pass it as covariates. In a diary, you can instead "
                "average the other items by day and let time count the days."
            )


def _changes(earlier: Array, later: Array, chosen: Mask) -> tuple[Indices, Indices]:
    """Count the chosen pairs of rows that both have a column, and those in which it changes."""
    steps = np.abs(later[chosen] - earlier[chosen])
    return np.sum(steps >= 0, axis=0), np.sum(steps > 0, axis=0)
