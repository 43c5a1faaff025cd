"""The unknowns other than the matrices, each independent of the rest under the prior."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm

import pymc_graphs as pg

# Of a larger table, only so many cells give features.
FEATURED_CELLS = 6


def signed_features(values):
    """Describe the level and the spread of (..., cell) values."""
    squashed = np.tanh(values[..., :FEATURED_CELLS])
    return np.concatenate([squashed, squashed**2], axis=-1)


def no_features(values):
    return values[..., :0]


def size_features(values):
    return np.tanh(np.abs(values))


def positive_features(values):
    return signed_features(np.log(values) / 2)


def sparse_features(values):
    return np.concatenate([signed_features(values), values[..., :FEATURED_CELLS] == 0], axis=-1)


class Law(NamedTuple):
    write: Callable
    draw: Callable
    features: Callable = signed_features


def normal(sd, features=signed_features):
    return Law(
        lambda name, **extent: pm.Normal(name, 0, sd, **extent),
        lambda rng, shape: rng.normal(0, sd, shape),
        features,
    )


def log_normal(sd):
    return Law(
        lambda name, **extent: pm.LogNormal(name, 0, sd, **extent),
        lambda rng, shape: rng.lognormal(0, sd, shape),
        positive_features,
    )


def half_normal(sd):
    return Law(
        lambda name, **extent: pm.HalfNormal(name, sd, **extent),
        lambda rng, shape: np.abs(rng.normal(0, sd, shape)),
        positive_features,
    )


def gamma(alpha, rate):
    return Law(
        lambda name, **extent: pm.Gamma(name, alpha, rate, **extent),
        lambda rng, shape: rng.gamma(alpha, 1 / rate, shape),
        positive_features,
    )


def inverse_gamma(alpha, scale):
    return Law(
        lambda name, **extent: pm.InverseGamma(name, alpha, scale, **extent),
        lambda rng, shape: scale / rng.gamma(alpha, 1, shape),
        positive_features,
    )


def beta(a, b):
    return Law(
        lambda name, **extent: pm.Beta(name, a, b, **extent),
        lambda rng, shape: rng.beta(a, b, shape),
    )


def categorical(levels):
    shares = np.arange(1, levels + 1) / np.arange(1, levels + 1).sum()
    return Law(
        lambda name, **extent: pm.Categorical(name, shares, **extent),
        lambda rng, shape: rng.choice(levels, shape, p=shares),
        lambda values: values == 0,
    )


def spike_slab(v0, v1=0.6, pi=0.4):
    return Law(
        lambda name, **extent: pg.SpikeSlabCoefficients(name, v0=v0, v1=v1, pi=pi, **extent),
        lambda rng, shape: np.where(rng.random(shape) < pi, v1, v0) * rng.normal(size=shape),
        sparse_features,
    )


class Unknown(NamedTuple):
    law: Law
    dims: tuple = ()

    def declare(self, m, name):
        return {name: self.law.write(name, **m.extent(*self.dims))}

    def draw(self, d, name):
        shape = d.design.shape(*d.design.written_dims(self.dims))
        return {name: self.law.draw(d.rng, (d.count, *shape))}

    def features(self, design, name, values):
        return self.law.features(values)


COEFFICIENTS = {"Normal": normal(0.4), "spike": spike_slab(0.1), "point mass": spike_slab(0.0)}
# A normal spread starts at 0, and has no sign that the data could tell.
SPREADS = {
    "LogNormal": log_normal(0.3),
    "HalfNormal": half_normal(0.8),
    "Normal": normal(0.8, size_features),
}


def ordinary_unknowns(design, coefficients, log_scales):
    """Return all that an entry may ask for. A model has only those that are asked for."""
    white_features = no_features if design.has("signs unidentified") else signed_features
    return {
        # Means.
        "a": Unknown(normal(0.4)),
        "intercepts": Unknown(normal(0.4), ("column",)),
        "row_levels": Unknown(normal(0.4), ("row",)),
        "alpha": Unknown(coefficients, ("column",)),
        "B": Unknown(coefficients, ("predictor", "column")),
        "B_transposed": Unknown(coefficients, ("column", "predictor")),
        "slopes": Unknown(coefficients, ("predictor",)),
        "effects": Unknown(coefficients, ("group", "column")),
        # Covariances.
        "s": Unknown(log_normal(0.3)),
        "spreads": Unknown(log_normal(0.25), ("node",)),
        "h": Unknown(normal(0.4), ("unit",)),
        "b": Unknown(log_scales, ("group",)),
        "W": Unknown(normal(0.5, size_features), ("node",)),
        "member": Unknown(categorical(design.sizes["group"]), ("unit",)),
        "side": Unknown(categorical(2), ("unit",)),
        # Latent layers.
        "z": Unknown(normal(1.0, white_features), ("unit", "column")),
        "z_columns": Unknown(normal(1.0, white_features), ("column", "unit")),
        **{f"sd_{name}": Unknown(law, ("column",)) for name, law in SPREADS.items()},
        "gains": Unknown(log_normal(0.3), ("column",)),
        # Observations.
        "nu": Unknown(gamma(10, 1.5)),
        "noise": Unknown(log_normal(0.25)),
        "share": Unknown(beta(6, 2)),
    }
