"""``subject``: repeated measures, with one network within subjects and one between them."""

from dataclasses import replace

import numpy as np
import pymc as pm

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.study import members
from pymc_graphs.study.columns import Source, read_factor
from pymc_graphs.study.effects import split_by_level
from pymc_graphs.study.parts import Block, Coords, Fit, Level, Mean, Network, Sizes
from pymc_graphs.study.sizes import measure_level, regress, require_spread
from pymc_graphs.study.study import FEWEST_ROWS, Design, Study

_FEWEST_SUBJECTS = 3


class Subject(Design):
    name = "subject"
    variables = ("subject_mean", *members.VARIABLES)
    expects_empty_rows = True

    def read(self, study: Study, source: Source) -> Study:
        dim = source.columns.dim(source.arguments.subject, "subject")
        if study.groups is not None and study.groups.dim == dim:
            dim += " label"
        return replace(study, subjects=read_factor(self.name, source.filled_part(self.name), dim))

    def settle(self, study: Study) -> Study:
        assert study.subjects is not None
        count = len(study.subjects.labels)
        fitted = _rank(study.subjects.split(study.shared_regressors)[0]) - 1
        if count - fitted < _FEWEST_SUBJECTS:
            taken = f", less {fitted} for by and covariates that describe them" if fitted else ""
            raise ValueError(
                f"subject needs at least {_FEWEST_SUBJECTS} subjects, and there are "
                f"{count}{taken}. Leave out subject, and pass the column as by."
            )
        if len(study.rows) - count < FEWEST_ROWS:
            raise ValueError(
                f"subject needs repeated measures, but its {count} subjects have only "
                f"{len(study.rows)} rows. Leave out subject, and drop its column."
            )
        # Half of the subjects stay for their network.
        study = split_by_level(study, count - fitted - max(_FEWEST_SUBJECTS, count // 2))
        if study.has_members and study.is_series and not study.likelihood.uses_ranks:
            return members.noting_constant_answers(study)
        return study

    def measure(self, study: Study, fit: Fit) -> Fit:
        assert study.subjects is not None
        between, _ = study.subjects.split(study.regressors)
        if 2 * _rank(between) > len(between):
            between, _ = study.subjects.split(study.shared_regressors)
        means, _ = regress(study.subjects.means(fit.values - fit.fitted), between)
        require_spread(
            study,
            means,
            fit.spread,
            "All subjects have the same mean in the {}. Pass the data as they were recorded: the "
            "model estimates the subjects' means, and centring them first biases it.",
        )
        return fit._replace(between=measure_level(study, means))

    def resize(self, study: Study, level: Level, residuals: Array) -> Level:
        if not study.varying:
            return level
        counts = np.bincount(study.units.codes[study.modelled])
        return members.as_members(level, counts, study.membership.shape[1])

    def coords(self, study: Study) -> Coords:
        assert study.subjects is not None
        return {study.subjects.dim: study.subjects.labels}

    def declare_mean(self, study: Study, sizes: Sizes, mean: Mean) -> Mean:
        """Move what describes whole subjects out of the rows' mean, and into that of theirs."""
        subjects = study.subjects
        assert subjects is not None and sizes.between is not None
        of_subjects, of_rows = [], []
        for regression in mean.regressions:
            between, within = subjects.split(regression.design)
            of_subjects.append(regression._replace(design=between))
            of_rows.append(regression._replace(design=within))
        network = Network(f"{study.name}_between", sizes.between, suffix="_between")
        covariance = study.as_covariance(study.prior.declare(study, network))
        expected = Mean(tuple(of_subjects)).of(...)
        if expected is None:
            expected = np.zeros(len(study.nodes))
        means = pm.MvNormal("subject_mean", expected, covariance, dims=(subjects.dim, "node"))
        between = np.hstack([np.zeros((len(subjects.labels), 0)), *(x for x, *_ in of_subjects)])
        return Mean(tuple(of_rows), (means, subjects.codes), between)

    def declare_block(self, study: Study, sizes: Sizes, block: Block) -> Block:
        if not study.varying:
            return block
        return block._replace(covariance=members.subjects_covariances(study, block.matrix))


def _rank(design: Array) -> int:
    """Return the rank of the subjects' design. Its constant columns hold rounding alone."""
    units = np.maximum(np.abs(design).max(axis=0), 1e-300)
    varying = (design / units)[:, np.ptp(design, axis=0) > 0]
    return int(np.linalg.matrix_rank(np.column_stack([np.ones(len(design)), varying])))
