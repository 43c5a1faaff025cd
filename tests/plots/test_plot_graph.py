"""What the picture of a network shows, read back from its artists."""

import colorsys

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist
from support import chain_precision, learn, reference_data

import pymc_graphs as pg
from pymc_graphs.plots.layout import layout, node_radius


def weighted(matrix, names=None):
    graph = nx.from_numpy_array(np.asarray(matrix), edge_attr="partial_correlation")
    return graph if names is None else nx.relabel_nodes(graph, dict(enumerate(names)))


def star(*strengths):
    matrix = np.zeros((len(strengths) + 1,) * 2)
    matrix[0, 1:] = matrix[1:, 0] = strengths
    return weighted(matrix)


def places(ax):
    return np.asarray(ax.collections[-1].get_offsets())


def share_beside_their_own(xy, groups):
    nearest = np.argmin(cdist(xy, xy) + 9 * np.eye(len(xy)), axis=1)
    return np.mean(groups[nearest] == groups)


def test_weak_edges_are_thin_pale_and_underneath():
    lines = pg.plot_graph(star(0.5, 0.05, -0.2)).collections[0]
    widths, colours = lines.get_linewidths(), lines.get_colors()
    assert widths[0] < widths[1] < widths[2]
    assert widths[2] > 6 * widths[0]
    assert colours[0, :3].min() > 0.75 > colours[2, :3].max()
    assert [dashes is not None for _, dashes in lines.get_linestyles()] == [False, True, False]


@pytest.mark.parametrize("size", [5, 40])
def test_many_weak_edges_do_not_mix_the_clusters(size):
    rng = np.random.default_rng(0)
    groups = rng.permutation(np.arange(5 * size) // size)
    within = (groups[:, None] == groups) * (rng.random((5 * size,) * 2) < 3.5 / size)
    across = rng.random(within.shape) < 2 / size
    upper = np.triu(np.where(within, 0.25, 0.05 * across), 1)
    assert share_beside_their_own(places(pg.plot_graph(weighted(upper + upper.T))), groups) > 0.85
    alike = places(pg.plot_graph(weighted(0.2 * (upper + upper.T > 0))))
    assert share_beside_their_own(alike, groups) < 0.7


@pytest.mark.slow
def test_the_five_traits_separate():
    items = pd.read_csv(reference_data("bfi.csv"), index_col=0).iloc[:, :25].dropna()
    xy = places(pg.plot_graph(learn(items, chains=1)))
    centres = xy.reshape(5, 5, 2).mean(axis=1)
    assert np.sum(cdist(xy, centres).argmin(axis=1) == np.arange(25) // 5) >= 23


@given(st.integers(1, 30), st.floats(0, 1), st.integers(0, 100))
def test_nodes_never_overlap(p, density, seed):
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.random((p, p)) * (rng.random((p, p)) < density**2), 1)
    xy = layout(upper + upper.T)
    assert np.isfinite(xy).all()
    assert pdist(xy).min(initial=np.inf) > 2 * node_radius(xy)


@pytest.mark.parametrize("p", [5, 30, 100])
@pytest.mark.parametrize("edges", [0, 1, 200])
def test_every_node_has_its_place(p, edges):
    assert len(np.unique(places(pg.plot_graph(nx.gnm_random_graph(p, edges, seed=0))), axis=0)) == p


@pytest.mark.parametrize("inches", [3, 9])
def test_names_stay_inside_their_nodes_when_the_figure_is_resized(inches):
    names = ["A1", "WWW", "pakts473", "p44/42", "felt tired"]
    ax = pg.plot_graph(nx.path_graph(names))
    ax.figure.set_size_inches(inches, inches)
    ax.figure.canvas.draw()
    centres = ax.transData.transform(places(ax))
    radius = ax.transData.transform(places(ax)[0] + [node_radius(places(ax)), 0])[0] - centres[0, 0]
    assert [text.get_text().replace("\n", " ") for text in ax.texts] == names
    for text, centre in zip(ax.texts, centres, strict=True):
        assert np.abs(text.get_window_extent().corners() - centre).max() < radius


def test_long_names_go_around_a_circle_or_into_a_key():
    names = ["1", "conscientiousness", *"abcdefghij"]
    ax = pg.plot_graph(nx.path_graph(names))
    assert [text.get_text() for text in ax.texts] == ["1", "conscientio.", *"abcdefghij"]
    assert ax.get_legend().get_title().get_text() == "conscientio.: conscientiousness"
    names[-1] = "conscientiousness_2"  # no beginning tells the two apart
    ax = pg.plot_graph(nx.path_graph(names))
    assert [text.get_text() for text in ax.texts] == ["1", "2", *"abcdefghi", "3"]
    assert ax.get_legend().get_title().get_text().startswith("2: conscientiousness")
    ax = pg.plot_graph(nx.path_graph(names), pos=nx.circular_layout(names))
    assert [text.get_text().replace("\n", "") for text in ax.texts] == names
    assert min(np.hypot(*text.get_position()) for text in ax.texts) > 1.1


def test_an_edge_bends_around_a_node_in_its_way():
    graph, pos = nx.Graph([(0, 2), (2, 3)]), {0: (0, 0), 1: (1, 0), 2: (2, 0), 3: (2, 2)}
    graph.add_node(1)
    ax = pg.plot_graph(graph, pos=pos)
    bent, straight = ax.collections[0].get_segments()
    assert cdist(bent, [pos[1]]).min() > node_radius(places(ax))
    np.testing.assert_allclose(straight[:, 0], 2)


def test_groups_differ_from_the_edges_and_in_grey():
    fills = pg.plot_graph(nx.path_graph(10), groups=range(10)).collections[-1].get_facecolors()
    for hue, saturation, _ in (colorsys.rgb_to_hsv(*fill[:3]) for fill in fills):
        assert saturation < 0.05 or min(abs(360 * hue - 202), abs(360 * hue - 26)) > 25
    assert np.diff(np.sort(fills[:5, :3] @ [0.3, 0.59, 0.11])).min() > 0.1
    marks = pg.plot_graph(nx.path_graph(90), groups=np.arange(90) % 3).collections[-1]
    assert len({path.vertices.tobytes() for path in marks.get_paths()}) == 3


def test_panels_share_the_layout_and_the_scale():
    strong, weak = pg.plot_graph({"a": star(*[0.6] * 9, 0.2), "b": star(*[0.1] * 9, 0.2)})
    strong.figure.canvas.draw()
    np.testing.assert_array_equal(places(strong), places(weak))
    np.testing.assert_allclose(strong.viewLim.get_points(), weak.viewLim.get_points(), rtol=0.02)
    first, second = (ax.collections[0] for ax in (strong, weak))
    assert first.get_linewidths()[0] == pytest.approx(second.get_linewidths()[-1])
    np.testing.assert_array_equal(first.get_colors()[0], second.get_colors()[-1])


def test_panels_may_mix_kinds_nodes_and_shared_axes():
    lagged = nx.DiGraph([(0, 0, {"coefficient": 40.0}), (0, 3, {"coefficient": -9.0})])
    lagged.graph["kind"] = "coefficient"
    _, axes = plt.subplots(1, 3, sharex=True, sharey=True)
    pg.plot_graph({"none": nx.empty_graph(2), "within": star(0.3, 0.4), "lag": lagged}, ax=axes)
    axes[0].figure.canvas.draw()
    assert axes[0].get_legend().get_title().get_text() == "No edge selected"
    keys = [ax.get_legend().get_texts()[0].get_text() for ax in axes[1:]]
    assert keys == ["partial correlation +0.4", "coefficient +40"]
    assert [len(places(ax)) for ax in axes] == [4, 4, 4]


def filled(ax):
    """Return how far each ring is filled, from where its outer arc starts."""
    starts = np.array([path.vertices[0] for path in ax.collections[-2].get_paths()]) - places(ax)
    return np.arctan2(*starts.T) % (2 * np.pi) / (2 * np.pi)


@pytest.mark.slow
def test_rings_show_the_true_predictability():
    truths = {"weak": chain_precision(4, 0.3), "strong": chain_precision(4, 0.55)}
    tables = [pg.simulate.normal_data(own, 5000, random_seed=0) for own in truths.values()]
    expected = [1 - 1 / np.linalg.inv(own).diagonal() for own in truths.values()]
    idata = learn(np.vstack(tables), by=np.repeat(list(truths), 5000), draws=500, chains=1)
    idata = idata.sel(group=list(truths))
    shares = pg.centrality(idata, measure="predictability")["mean"]
    for axes in (
        pg.plot_graph(idata, predictability=True),
        pg.plot_graph(pg.select_graph(idata), predictability=shares),
    ):
        np.testing.assert_allclose(list(map(filled, axes)), expected, atol=0.03)
    mode = pg.ecm(tables[1], 0.03)
    np.testing.assert_allclose(
        filled(pg.plot_graph(mode, predictability=True)), expected[1], atol=0.03
    )


@pytest.mark.parametrize("shares", [True, {0: 0.5}, {0: 0.5, 1: 50}])
def test_rings_need_a_share_for_each_node(shares):
    with pytest.raises(ValueError, match=r"predictability.*Pass pg\.centrality"):
        pg.plot_graph(star(0.3), predictability=shares)


def test_odd_graphs_and_axes():
    graph = star(0.3, 0.1)
    assert len(places(pg.plot_graph({"a": graph, "b": nx.Graph()})[1])) == 3
    pg.plot_graph(graph, ax=plt.subplots()[1].twinx()).figure.canvas.draw()
    pairs = nx.relabel_nodes(graph, {k: ("a", k) for k in graph})
    (ax,) = pg.plot_graph({"a": pairs}, predictability=dict.fromkeys(pairs, 0.4))
    np.testing.assert_allclose(filled(ax), 0.4)
    widths = pg.plot_graph(graph).collections[0].get_linewidths()
    graph.add_edge(0, 0, partial_correlation=1.0)
    np.testing.assert_allclose(pg.plot_graph(graph).collections[0].get_linewidths(), widths)


@pytest.mark.parametrize("place", [(np.nan, 0), (0, 0, 0)])
def test_bad_positions(place):
    with pytest.raises(ValueError, match="pos must give each node two finite"):
        pg.plot_graph(star(0.3), pos={0: place, 1: np.add(place, 1)})
