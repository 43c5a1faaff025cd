"""The priors on a matrix, with their hyperpriors, and exact draws from them by rejection."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

import pymc_graphs as pg
from generated import unknowns
from generated.design import Choice
from generated.laws import outer

# Matrices that are closer than this to singular are too rare to matter, and spoil the algebra.
SMALLEST_PIVOT = 1e-6
DEGREES_OF_FREEDOM = 4


@dataclass(frozen=True)
class Hyperprior:
    """A law, and the power of its variable that is the parameter."""

    law: unknowns.Law
    power: float = 1.0


@dataclass(frozen=True)
class Family(Choice):
    """``write`` is the distribution, and ``compute`` draws its entries off the diagonal."""

    kind: str = "precision"
    parameters: dict = field(default_factory=dict)
    hyperpriors: dict = field(default_factory=dict)
    # Whether the chance of a definite matrix depends on the hyperparameters.
    tilted: bool = True
    # The adjacency matrix for a number of nodes, if it is a G-Wishart on a known graph.
    graph: Callable | None = None


def spike_slab_entries(rng, shape, v0, v1, pi, lam):
    return np.where(rng.random(shape) < pi, v1, v0) * rng.normal(size=shape)


def lasso_entries(rng, shape, lam):
    return rng.laplace(size=shape) / lam


def adaptive_lasso_entries(rng, shape, r, s, lam):
    return rng.laplace(size=shape) * s / rng.gamma(r, size=shape)


def horseshoe_entries(rng, shape, tau, lam):
    return tau * rng.standard_cauchy(shape) * rng.normal(size=shape)


def chain(p):
    return np.eye(p, k=1) + np.eye(p, k=-1)


def cycle(p):
    return np.maximum(chain(p), np.eye(p, k=p - 1) + np.eye(p, k=1 - p))


RANDOM_PI = Hyperprior(unknowns.beta(2, 2))
RANDOM_V1 = Hyperprior(unknowns.inverse_gamma(4, 1.5), power=0.5)


def random_lam(mean):
    return Hyperprior(unknowns.gamma(8, 8 / mean))


def spike_slab(distribution, kind, v0, weight):
    lam, v1 = (1.0, 0.8) if kind == "precision" else (2.0, 0.5)
    return Family(
        distribution,
        spike_slab_entries,
        weight,
        avoids=avoided_by(kind),
        kind=kind,
        parameters={"v0": v0, "v1": v1, "pi": 0.5, "lam": lam},
        hyperpriors={"pi": RANDOM_PI, "v1": RANDOM_V1, "lam": random_lam(lam)},
    )


def lasso(distribution, kind, lam):
    return Family(
        distribution,
        lasso_entries,
        avoids=avoided_by(kind),
        kind=kind,
        parameters={"lam": lam},
        hyperpriors={"lam": random_lam(lam)},
        tilted=False,
    )


def avoided_by(kind):
    if kind == "precision":
        return {"covariance prior", "learned graph"}
    return {"precision prior", "learned graph"}


FAMILIES = {
    "spike-and-slab precision": spike_slab(pg.SpikeSlabPrecision, "precision", 0.1, weight=3),
    "point-mass precision": spike_slab(pg.SpikeSlabPrecision, "precision", 0.0, weight=3),
    "spike-and-slab covariance": spike_slab(pg.SpikeSlabCovariance, "covariance", 0.1, weight=1.5),
    "point-mass covariance": spike_slab(pg.SpikeSlabCovariance, "covariance", 0.0, weight=1.5),
    "lasso": lasso(pg.GraphicalLasso, "precision", 1.2),
    "covariance lasso": lasso(pg.CovarianceLasso, "covariance", 3.0),
    "adaptive lasso": Family(
        pg.AdaptiveGraphicalLasso,
        adaptive_lasso_entries,
        avoids=avoided_by("precision"),
        parameters={"r": 2.0, "s": 0.7, "lam": 1.0},
        hyperpriors={"lam": random_lam(1.0)},
    ),
    "horseshoe": Family(
        pg.GraphicalHorseshoe,
        horseshoe_entries,
        avoids=avoided_by("precision"),
        parameters={"tau": 0.4, "lam": 1.0},
        hyperpriors={"tau": Hyperprior(unknowns.half_normal(0.6)), "lam": random_lam(1.0)},
    ),
    "G-Wishart on a chain": Family(pg.GWishart, avoids=avoided_by("precision"), graph=chain),
    "G-Wishart on a cycle": Family(pg.GWishart, avoids=avoided_by("precision"), graph=cycle),
    "G-Wishart on a learned graph": Family(
        pg.GWishart,
        weight=3,
        avoids={"covariance prior"},
        parameters={"pi": 0.5},
        hyperpriors={"pi": RANDOM_PI},
    ),
}


def symmetric(entries, p):
    matrices = np.zeros((*entries.shape[:-1], p, p), entries.dtype)
    matrices[..., *np.triu_indices(p, 1)] = entries
    return matrices + matrices.mT


def is_definite(matrices):
    """Tell by Gaussian elimination which of a stack of matrices are positive definite."""
    definite = np.ones(matrices.shape[:-2], bool)
    while matrices.shape[-1]:
        definite &= matrices[..., 0, 0] > SMALLEST_PIVOT
        pivot = np.where(definite, matrices[..., 0, 0], np.inf)
        matrices = matrices[..., 1:, 1:] - outer(matrices[..., 0, 1:]) / pivot[..., None, None]
    return definite


def standard_gwishart(rng, graphs, b):
    """Draw from W_G(b, I) for each of a stack of graphs, as Atay-Kayis and Massam (2005) factor it.

    The free entries of the upper Cholesky factor are independent, and the zeros of the matrix fix
    the others. The draw is kept with the probability exp(-half the squares of those others).
    """
    p = graphs.shape[-1]
    matrices, pending = np.empty(graphs.shape), np.arange(len(graphs))
    while len(pending):
        free = np.triu(graphs[pending], 1) != 0
        root = free * rng.normal(size=free.shape)
        root[:, *np.diag_indices(p)] = np.sqrt(rng.chisquare(b + free.sum(axis=-1)))
        squares = np.zeros(len(pending))
        for i, j in zip(*np.triu_indices(p, 1), strict=True):
            implied = -(root[:, :i, i] * root[:, :i, j]).sum(axis=1) / root[:, i, i]
            root[:, i, j] = np.where(free[:, i, j], root[:, i, j], implied)
            squares += np.where(free[:, i, j], 0, implied**2)
        matrices[pending] = root.mT @ root * (free | free.mT | np.eye(p, dtype=bool))
        pending = pending[rng.exponential(2, len(pending)) < squares]
    return matrices


def matrix_features(matrices, with_signs):
    """Describe the diagonal, the standardised entries, and which of those are zero."""
    diagonal = matrices.diagonal(0, -2, -1)
    entries = (matrices / np.sqrt(outer(diagonal)))[..., *np.triu_indices(diagonal.shape[-1], 1)]
    parts = [np.tanh(np.log(diagonal) / 2), np.abs(entries), np.abs(entries) < 1e-14]
    if with_signs:
        parts.append(entries)
    return np.concatenate(parts, axis=-1)


class Prior:
    """One or two matrices of a family, with their hyperparameters and any graph."""

    def __init__(self, design, names, batched=False, node="node", families=FAMILIES):
        axis = names[0]
        self.names, self.graph_name = names, f"{axis}_graph"
        self.family = family = design.pick(axis, families)
        self.p = design.sizes[node]
        self.dims = ("group", node, f"{node}_") if batched else (node, f"{node}_")
        self.members = design.sizes["group"] if batched else 1
        self.is_gwishart = family.write is pg.GWishart
        self.learns_graph = self.is_gwishart and family.graph is None
        self.shares_graph = not batched or design.chance(0.5)
        self.random = {key: f"{axis}_{key}" for key in family.hyperpriors if design.chance(0.3)}
        options = [f"random {key}" for key in self.random]
        self.scale, self.arguments = np.ones(self.p), {}
        if design.chance(0.25):
            self.scale = design.rng.uniform(0.7, 1.4, self.p)
            options.append("scale")
        if design.chance(0.15):
            self.arguments["default_transform"] = None
            options.append("no transform")
        if self.learns_graph and not self.shares_graph:
            options.append("a graph for each")
        if options:
            design.descriptions[axis] += f" ({', '.join(options)})"
        every_name = [*names, *self.random.values()]
        if self.learns_graph:
            every_name.append(self.graph_name)
        design.unknowns |= dict.fromkeys(every_name, self)

    def declare(self, m, name):
        variables, parameters = {}, dict(self.family.parameters)
        for key, label in self.random.items():
            hyperprior = self.family.hyperpriors[key]
            variables[label] = parameters[key] = hyperprior.law.write(label)
            if hyperprior.power != 1:
                parameters[key] = variables[label] ** hyperprior.power
        if self.learns_graph:
            extent = m.extent(*(self.dims[-2:] if self.shares_graph else self.dims))
            graph = pg.BernoulliGraph(self.graph_name, pi=parameters.pop("pi"), **extent)
            variables[self.graph_name] = parameters["graph"] = graph
        elif self.is_gwishart:
            parameters["graph"] = self.family.graph(self.p)
        if self.is_gwishart:
            parameters |= {"b": DEGREES_OF_FREEDOM, "D": 2 * np.diag(self.scale**2)}
        elif np.any(self.scale != 1):
            parameters["scale"] = self.scale
        distribution = partial(self.family.write, **parameters, **self.arguments)
        return variables | {
            label: distribution(label, **m.extent(*self.dims)) for label in self.names
        }

    def draw(self, d, name):
        if self.is_gwishart:
            values = self.draw_gwishart(d.rng, d.count)
        else:
            values = self.draw_restricted(d.rng, d.count)
        for label in self.names:
            if self.family.kind == "precision":
                values[label] = values[label] / outer(self.scale)
            else:
                values[label] = values[label] * outer(self.scale)
            values[label] = values[label].reshape(d.count, *d.design.shape(*self.dims))
        return values

    def draw_hyperparameters(self, rng, count):
        laws = {label: self.family.hyperpriors[key].law for key, label in self.random.items()}
        return {label: law.draw(rng, count) for label, law in laws.items()}

    def parameters_at(self, values, draws):
        """Return the parameters of these draws, each as a number or as a column."""
        parameters = dict(self.family.parameters)
        for key, label in self.random.items():
            parameters[key] = values[label][draws, None] ** self.family.hyperpriors[key].power
        return parameters

    def draw_restricted(self, rng, count):
        """Draw independent entries again and again, until every matrix is positive definite.

        A failure discards the hyperparameters too, and with them the whole batch, which tilts them
        as the model does. Where there is no tilt, it is enough to draw the one matrix again.
        """
        p, values = self.p, self.draw_hyperparameters(rng, count)
        matrices = np.empty((count, self.members, p, p))
        pending = np.ones((count, self.members), bool)
        while pending.any():
            draws, members = np.nonzero(pending)
            parameters = self.parameters_at(values, draws)
            entries = self.family.compute(rng, (len(draws), p * (p - 1) // 2), **parameters)
            trials = symmetric(entries, p)
            trials[:, *np.diag_indices(p)] = rng.exponential(2, (len(draws), p)) / parameters["lam"]
            matrices[draws, members], pending[draws, members] = trials, ~is_definite(trials)
            if self.random and self.family.tilted:
                failed = pending.any(axis=1)
                pending[failed] = True
                for label, fresh in self.draw_hyperparameters(rng, failed.sum()).items():
                    values[label][failed] = fresh
        return values | {self.names[0]: matrices}

    def draw_gwishart(self, rng, count):
        p, values = self.p, self.draw_hyperparameters(rng, count)
        if self.learns_graph:
            pi = np.reshape(self.parameters_at(values, slice(None))["pi"], (-1, 1, 1))
            shape = (count, 1 if self.shares_graph else self.members, p * (p - 1) // 2)
            graphs = symmetric((rng.random(shape) < pi).astype("int8"), p)
            values[self.graph_name] = graphs[:, 0] if self.shares_graph else graphs
        else:
            graphs = self.family.graph(p)
        graphs = np.broadcast_to(graphs, (count, self.members, p, p)).reshape(-1, p, p)
        for label in self.names:
            values[label] = standard_gwishart(rng, graphs, DEGREES_OF_FREEDOM) / 2
        return values

    def features(self, design, name, values):
        if name in self.random.values():
            return unknowns.positive_features(values)
        leading = values.shape[:-1]
        matrices = values.reshape(*leading, -1, self.p, self.p)
        if name == self.graph_name:
            return matrices[..., *np.triu_indices(self.p, 1)].reshape(*leading, -1)
        with_signs = not design.has("signs unidentified")
        return matrix_features(matrices, with_signs).reshape(*leading, -1)
