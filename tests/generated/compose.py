"""Pick the entries of one model. An entry can react only to the traits of those before it."""

from generated.covariances import ARRANGEMENTS, COVARIANCES, ERRORS
from generated.design import Choice, Design
from generated.layers import LAYERS, LINKS
from generated.means import MEANS
from generated.observations import GAPS, OBSERVATIONS
from generated.priors import Prior
from generated.recipe import Recipe
from generated.refusals import REFUSALS
from generated.unknowns import COEFFICIENTS, ordinary_unknowns

STRUCTURES = {
    "observed rows": Choice(weight=38, gives={"observed rows"}),
    "latent rows": Choice(weight=50, avoids={"refused"}, gives={"latent"}),
    "regression": Choice(
        weight=8, avoids={"refused"}, gives={"no matrix", "one response", "table"}
    ),
    "regressions": Choice(weight=4, avoids={"refused"}, gives={"no matrix", "table"}),
}

# ``compute`` takes the number of nodes, and returns the number of units.
SHAPES = {
    "n = p": Choice(compute=lambda p: p, weight=8, avoids={"copula", "few rows"}),
    "n = p + 1": Choice(compute=lambda p: min(p + 1, 4), weight=3, avoids={"copula", "few rows"}),
    "n = 2": Choice(compute=lambda p: 2, weight=4, avoids={"copula"}),
    "n = 1": Choice(compute=lambda p: 1, weight=1.5, avoids={"copula"}),
    "a vector": Choice(compute=lambda p: 1, weight=1.5, avoids={"table"}, gives={"vector"}),
    "n = 6": Choice(compute=lambda p: 6, weight=3, avoids={"latent"}),
}

STYLES = {"dims": 0.2, "prefix": 0.1, "pm.Data": 0.2, "pm.Deterministic": 0.25}


def generate(seed):
    """Return the recipe for a seed, which is any integer that is not negative."""
    design = Design(seed)
    design.pick("refusal", REFUSALS)
    if design.has("refused") and design.chance(0.5):
        design.traits.add("alone")
    design.pick("structure", STRUCTURES)
    if design.has("latent"):
        design.pick("layer", LAYERS)
        design.pick("link", LINKS)
        if design.chance(0.3):
            design.traits.add("mean outside")
        if design.has("non-centred") and design.chance(0.5):
            design.traits.add("plain")
    observation = design.pick("observation", observations_for(design))
    choose_sizes(design)
    if not design.has("no matrix"):
        choose_matrices(design)
    design.pick("mean", MEANS)
    choose_unknowns(design)
    shape = design.shape("row", "column")
    design.y = observation.data(design.stream("y"), shape)
    design.gaps = design.pick("gaps", GAPS).compute(design.stream("gaps"), shape)
    styles = [style for style, probability in STYLES.items() if design.chance(probability)]
    design.traits.update(styles)
    if styles:
        design.descriptions["style"] = ", ".join(styles)
    return Recipe(design)


def observations_for(design):
    """Give half of all random effects a multivariate table, where they have a sampler to test."""
    if design.has("random effects") and design.chance(0.5):
        return {name: entry for name, entry in OBSERVATIONS.items() if "errors" in entry.gives}
    return OBSERVATIONS


def choose_sizes(design):
    p = design.one_of([2, 3, 3, 3, 3, 4])
    units = rows = design.pick("shape", SHAPES).compute(p)
    if design.has("random effects"):
        rows = min(units + design.one_of([0, 1, 2]), 4)
    if design.has("one response"):
        rows = units = max(units, 2)
    design.sizes = {
        "node": p,
        "node_": p,
        "column": 1 if design.has("one response") else p,
        "column_": p,
        "unit": units,
        "row": rows,
        "group": design.one_of([1, 2, 2]),
        "predictor": design.one_of([1, 2, p]),
    }
    facts = {
        "three nodes": p >= 3,
        "two rows": rows >= 2,
        "three rows": rows >= 3,
        "two groups": design.sizes["group"] == 2,
    }
    design.traits.update(trait for trait, holds in facts.items() if holds)


def choose_matrices(design):
    design.pick("arrangement", ARRANGEMENTS)
    Prior(design, ("omega", "other") if design.has("twins") else ("omega",), design.has("batch"))
    if design.has("second prior"):
        Prior(design, ("other",))
    if (
        design.has("batch")
        and design.has("stack")
        and design.sizes["unit"] <= design.sizes["group"]
    ):
        design.traits.add("short index")
    design.pick("covariance", COVARIANCES)
    if design.has("block"):
        design.sizes["column"] = design.sizes["column_"] = design.sizes["node"] - 1
    if design.has("latent") and design.has("errors"):
        design.pick("errors", ERRORS)
        if design.has("residual prior"):
            Prior(design, ("residual",), node="column")
    if design.has("twin apart"):
        design.beside = "other"
    elif not design.has("only term") and not design.has("batch") and design.chance(0.2):
        design.beside = "omega"
    if design.beside is not None:
        design.descriptions["a row beside"] = design.beside


def choose_unknowns(design):
    names = list(COEFFICIENTS)
    coefficients = design.one_of(["spike", "point mass"] if design.has("no matrix") else names)
    log_scales = design.one_of(names)
    design.laws = dict.fromkeys(["alpha", "B", "B_transposed", "slopes", "effects"], coefficients)
    design.laws["b"] = log_scales
    design.unknowns |= ordinary_unknowns(
        design, COEFFICIENTS[coefficients], COEFFICIENTS[log_scales]
    )
