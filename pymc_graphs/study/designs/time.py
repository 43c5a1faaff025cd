"""``time`` and ``lags``: the effects of earlier rows on those that follow them."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.distributions.coefficients import SpikeSlabCoefficients
from pymc_graphs.distributions.spike_slab import SpikeSlabPrecision
from pymc_graphs.kernels.arrays import Indices
from pymc_graphs.study.columns import Arguments, Source
from pymc_graphs.study.likelihoods import LIKELIHOODS
from pymc_graphs.study.occasions import link_rows
from pymc_graphs.study.parts import NODES, Block, Coords, Fit, Level, Mean, Sizes
from pymc_graphs.study.priors.edges import SPIKE, slab_variance
from pymc_graphs.study.sizes import CLEAR, require_spread
from pymc_graphs.study.study import DEPTH, FEWEST_ROWS, Design, Likelihood, Study
from pymc_graphs.tables.audit.findings import named
from pymc_graphs.tables.checks import check_count
from pymc_graphs.tables.reading import warn_of

# The ridge on standardised lags.
_RIDGE = 10.0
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
                f"likelihood={' or '.join(suitable)}, or leave out time and lags."
            )

    def read(self, study: Study, source: Source) -> Study | None:
        lags = 1 if source.arguments.lags is None else int(source.arguments.lags)
        if lags == 0:
            return None
        assert study.table is not None
        time, subject = source.tables[self.name], source.tables.get("subject")
        through_gaps = study.varying or study.likelihood.uses_ranks
        previous, order, notes = link_rows(time, subject, study.table.values, lags, through_gaps)
        warn_of(notes, DEPTH + 1)
        if (count := np.sum(previous[0] >= 0)) < FEWEST_ROWS:
            raise ValueError(
                f"By time, only {count} rows follow {lags} complete rows without a gap. Whole "
                "numbers must rise by 1 from one occasion to the next. Renumber them, or lower "
                "lags. If several series share the times, pass subject, or time=[series, time]."
            )
        if study.subjects is not None:
            _check_waves(study.subjects.codes[previous[0] >= 0], lags)
        table = replace(study.table, notes=(*study.table.notes, *notes))
        return replace(study, table=table, previous=previous, order=order)

    def settle(self, study: Study) -> Study:
        if (is_rare := np.sum(~np.isnan(study.rows[study.modelled]), axis=0) < 2).any():
            columns = named("column", np.array(study.nodes, object)[is_rare])
            raise ValueError(
                f"The rows with lags hardly fill the {columns}, as happens if an item is asked "
                "only at a day's first prompt. Drop what is named, or copy it to the day's other "
                "rows and pass it as covariates."
            )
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

    def declare_block(self, study: Study, sizes: Sizes, block: Block) -> Block:
        """Add the effects of the earlier rows to the mean."""
        assert study.previous is not None
        lags, lagged = len(study.previous), declare_lags(study, sizes)
        if (base := block.terms.of_subjects(block.rows)) is None:
            base = study.membership[block.rows] @ np.atleast_2d(sizes.centre)
            declare_long_run_mean(study, sizes, block.terms, lagged)
        earlier = study.rows[study.previous[:, block.rows]]
        effects = [pt.dot(earlier[lag] - base, lagged[lag]) for lag in range(lags)]
        return block._replace(mean=block.mean + sum(effects[1:], effects[0]))

    def declare_other_blocks(self, study: Study, sizes: Sizes, mean: Mean) -> list[Block]:
        """Observe the rows without a lag too, with a covariance that is left free.

        To take them as given would bias the lags, since they too depend on their subject's mean.
        """
        rows = ~study.modelled
        if study.subjects is None or not rows.any():
            return []
        free = SpikeSlabPrecision("omega_first", pi=1, scale=sizes.unlagged, dims=NODES)
        dims = ("first_row", "node")
        return [Block("y_first", rows, dims, mean.of(rows), pt.linalg.inv(free), mean, free)]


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
    _, intercept = mean.regressions[0]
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
