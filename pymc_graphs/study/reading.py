"""Checking the arguments of `learn_graph`, alone and together."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_graphs.backend.aliases import TableLike, TensorLike
from pymc_graphs.backend.resources import check_memory
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.study.columns import SWITCHES, Arguments, Columns, Source
from pymc_graphs.study.designs import DESIGNS
from pymc_graphs.study.likelihoods import LIKELIHOODS
from pymc_graphs.study.priors import PRIORS, priors_with_edges
from pymc_graphs.study.study import DEPTH, KINDS, NODES, Design, Likelihood, Prior, Study
from pymc_graphs.tables.checks import check_choice, check_probability, check_square, check_symmetric
from pymc_graphs.tables.labels import align, labelled_axes
from pymc_graphs.tables.reading import Table, as_frame, read_sample


def look_up(prior: str, kind: str, likelihood: str | None) -> tuple[Prior, Likelihood]:
    """Rows for which no likelihood is given are read as normal ones, until their tails are seen."""
    likelihood = "normal" if likelihood is None else likelihood
    check_choice("kind", kind, KINDS)
    suitable = [name for name, entry in PRIORS.items() if kind in entry.kinds]
    check_choice(f"With kind={kind!r}, prior", prior, suitable)
    check_choice("likelihood", likelihood, LIKELIHOODS)
    return PRIORS[prior], LIKELIHOODS[likelihood]


def read_study(
    data: TableLike,
    prior_name: str,
    kind: str,
    likelihood_name: str | None,
    arguments: Arguments,
    pi: TensorLike,
) -> Study:
    prior, likelihood = look_up(prior_name, kind, likelihood_name)
    for design in DESIGNS.values():
        design.check_arguments(arguments)
    designs = [design for design in DESIGNS.values() if design.is_asked_for(arguments)]
    _require_declared_pairs(designs, likelihood, arguments)
    if pi is not None and not prior.has_edges:
        raise ValueError(
            f"pi is the probability of an edge, which prior={prior.name!r} does not have. Use "
            f"prior={priors_with_edges()[0]!r}, or leave out pi."
        )
    for name in SWITCHES:
        if not isinstance(value := getattr(arguments, name), bool | np.bool_):
            raise ValueError(f"{name} must be True or False; got {value!r}.")
    if arguments.communities:
        prior.check_communities(pi is not None)
    start = partial(
        Study, prior, kind, likelihood, varying=arguments.varying, communities=arguments.communities
    )
    for design in DESIGNS.values():
        if (fields := design.read_data(data, arguments)) is not None:
            pi = _read_pi(pi, fields["nodes"])
            return start(**fields, labels=np.arange(0), pi=pi, designs=(design,))

    columns = Columns(as_frame(data), _reserved_names())
    given = [name for name in arguments.given if name in DESIGNS]
    tables = {name: columns.take(name, getattr(arguments, name)) for name in given}
    frame = columns.nodes
    check_memory(frame.shape[1])
    for name in given:
        if not (kept := DESIGNS[name].kept_rows(tables[name])).all():
            frame, tables = frame[kept], {key: part[kept] for key, part in tables.items()}
    table = read_sample(
        frame,
        ordinal=likelihood.uses_ranks,
        note_empty=not any(design.expects_empty_rows for design in designs),
        stacklevel=DEPTH,
    )
    rows, nodes = table.values[table.filled_rows], list(table.columns)
    study = start(rows, nodes, _row_labels(table), _read_pi(pi, nodes), table=table)
    likelihood.check(study)
    source = Source(arguments, columns, tables, table.filled_rows)
    for design in designs:
        if (extended := design.read(study, source)) is not None:
            study = replace(extended, designs=(*study.designs, design))
    for design in study.designs:
        study = design.settle(study)
    return study


def _require_declared_pairs(
    designs: list[Design], likelihood: Likelihood, arguments: Arguments
) -> None:
    """Refuse any two things that neither has declared. The later design words the refusal."""

    def go_together(design: Design, other: Design | Likelihood) -> bool:
        return other.name in design.declared(arguments) or design.name in other.goes_with

    for place, design in reversed(list(enumerate(designs))):
        others = [other.argument for other in designs[:place] if not go_together(design, other)]
        if not go_together(design, likelihood):
            others.append(f"likelihood={likelihood.name!r}")
        if others:
            suitable = (repr(k) for k, entry in LIKELIHOODS.items() if go_together(design, entry))
            raise ValueError(design.refusal(list(dict.fromkeys(others)), " or ".join(suitable)))


def _reserved_names() -> set[str]:
    """Return the names that ArviZ or any model uses, whatever its settings."""
    names = {"chain", "draw", "sample", *NODES, "row", "mean", "offset", "intercept", "community"}
    names.add("community_n_communities")
    names.update(
        stem + end for stem in ("y", "y_first") for end in ("", "_observed", "_unobserved")
    )
    names.update(name for likelihood in LIKELIHOODS.values() for name in likelihood.variables)
    names.update(name for design in DESIGNS.values() for name in design.variables)
    stems = [*KINDS.values(), *(name for prior in PRIORS.values() for name in prior.variables)]
    levels = ("", "_between", "_first", "_lagged", "_across")
    statistics = ("", "_n_edges", "_n_flips", "_acceptance")
    return names | {stem + level + end for stem in stems for level in levels for end in statistics}


def _row_labels(table: Table) -> np.ndarray:
    """Return the rows' own labels if netCDF can hold them, and otherwise their positions."""
    index = table.index
    plain = index.is_unique and index.inferred_type in ("integer", "string")
    return np.array(index.tolist() if plain else range(len(index)))[table.filled_rows]


def _read_pi(pi: TensorLike, nodes: list[Hashable]) -> Array | None:
    if pi is None:
        return None
    try:
        is_labelled = labelled_axes(pi) is not None
        if not is_labelled:
            values = np.array(pi, dtype=float)
    except (TypeError, ValueError):
        raise TypeError("pi must be a number or a matrix. Leave it out to learn it.") from None
    if is_labelled:
        values = np.array(align("pi", pi, nodes), dtype=float)
    if values.ndim:
        check_square("pi", values, len(nodes))
        np.fill_diagonal(values, 0.0)
        check_symmetric("pi", values)
    check_probability("pi", values)
    return values
