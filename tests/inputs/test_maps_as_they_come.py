"""Polygons with rounded borders, other properties than labels, and graphs that cannot be meant."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.spatial import Voronoi

import sae_pymc as sae
from sae_pymc.inputs.neighbours import graph_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def collection(rings, **properties):
    table = pd.DataFrame(properties or {"code": range(len(rings))})
    features = [
        {
            "type": "Feature",
            "properties": own,
            "geometry": {"type": "Polygon", "coordinates": [np.vstack([ring, ring[0]]).tolist()]},
        }
        for ring, own in zip(rings, table.to_dict("records"), strict=True)
    ]
    return {"type": "FeatureCollection", "features": features}


def pairs_of(found):
    return {frozenset(pair) for pair in found.pairs.itertuples(index=False)}


def grid(side, gap=0.0):
    square = np.array([(0, 0), (1, 0), (1, 1), (0, 1)]) * (1 - gap)
    return [square + divmod(cell, side) for cell in range(side**2)]


def grid_pairs(side, rook=False):
    place = np.column_stack(np.divmod(np.arange(side**2), side))
    distance = np.linalg.norm(place[:, None] - place, 1 if rook else np.inf, axis=2)
    return set(map(frozenset, np.argwhere(distance == 1).tolist()))


def tessellation(seed):
    """The inner cells of a jittered honeycomb, and the pairs that Qhull finds to share a ridge."""
    rows, columns = np.divmod(np.arange(64), 8)
    points = np.column_stack([columns + rows % 2 / 2, 0.87 * rows])
    cells = Voronoi(points + np.random.default_rng(seed).uniform(-0.12, 0.12, points.shape))
    inner = np.flatnonzero((rows % 7 > 0) & (columns % 7 > 0)).tolist()
    rings = [cells.vertices[cells.regions[cells.point_region[cell]]] for cell in inner]
    ridges = [pair for pair in cells.ridge_points.tolist() if set(pair) <= set(inner)]
    return rings, {frozenset(map(inner.index, pair)) for pair in ridges}


def mercator(degrees):
    east, north = np.radians(degrees).T
    return 6378137 * np.column_stack([east, np.arcsinh(np.tan(north))])


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@example(seed=None, angle=0, origin=(166, 0), projected=True, digits=4, rook=True)
@given(
    seed=st.none() | st.integers(0, 1000),
    angle=st.floats(0, 6.28),
    origin=st.tuples(st.floats(-170, 170), st.floats(-60, 60)),
    projected=st.booleans(),
    digits=st.sampled_from([4, 5, 6, 12]),
    rook=st.booleans(),
)
def test_a_tessellation_keeps_its_graph(seed, angle, origin, projected, digits, rook):
    """Each cell is turned, rounded and projected apart from the others, as if from its own file."""
    rings, expected = (grid(5), grid_pairs(5, rook)) if seed is None else tessellation(seed)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    rng, moved = np.random.default_rng(1), []
    for ring in rings:
        ring = origin + 0.2 * ring @ turn
        ring, unit = (mercator(ring), 10.0 ** (5 - digits)) if projected else (ring, 10.0**-digits)
        moved.append(np.round(ring / unit + rng.uniform(-0.2, 0.2, ring.shape)) * unit)
    found = sae.neighbours(collection(moved), on="code", contiguity="rook" if rook else "queen")
    assert pairs_of(found) == expected


def test_gaps_beyond_the_tolerance_draw_a_warning_whose_snap_closes_them():
    shapes = collection(grid(5, gap=0.003))
    with pytest.warns(UserWarning, match="72 nearly do") as caught:
        sae.neighbours(shapes)
    snap = float(re.search(r"snap=([\d.]+)", str(caught[0].message))[1])
    assert pairs_of(sae.neighbours(shapes, snap=snap)) == grid_pairs(5)
    assert sae.neighbours(collection(grid(5, gap=1e-7)), snap=0).pairs.empty


def test_an_island_joins_the_nearest_area_of_the_table():
    shapes = collection([*grid(2), grid(1)[0] + (5, 1.5)])
    assert sae.neighbours(shapes).islands == [4]
    found = sae.neighbours(shapes, join_islands=True)
    assert pairs_of(found) == grid_pairs(2) | {frozenset({3, 4})}
    assert "4 to 2" in " ".join(graph_of(found, pd.Index([0, 1, 2, 4])).notes)


@pytest.mark.parametrize("options", [{"snap": 1}, {"contiguity": "rook"}, {"join_islands": True}])
def test_options_for_polygons_are_refused_without_any(options):
    with pytest.raises(sae.InputError, match="need polygons"):
        sae.neighbours({"a": ["b"]}, **options)


@pytest.mark.parametrize("name", ["map.topojson", "map.json"])
def test_topojson(name, tmp_path):
    pytest.importorskip("geopandas")
    arcs = [[[1, 0], [0, 1]], [[1, 1], [-1, 0], [0, -1], [1, 0]], [[1, 0], [1, 0], [0, 1], [-1, 0]]]
    shapes = [
        {"type": "Polygon", "arcs": [ring], "properties": {"name": label}}
        for label, ring in (("West", [0, 1]), ("East", [2, -1]))
    ]
    topology = {
        "type": "Topology",
        "transform": {"scale": [0.5, 0.5], "translate": [10, 50]},
        "objects": {"areas": {"type": "GeometryCollection", "geometries": shapes}},
        "arcs": arcs,
    }
    (tmp_path / name).write_text(json.dumps(topology))
    assert pairs_of(sae.neighbours(tmp_path / name)) == {frozenset({"West", "East"})}


@pytest.mark.parametrize("column", ["district", "code"])
def test_one_outdated_code_is_named_though_a_row_number_matches_every_area(column):
    codes = np.random.default_rng(0).permutation(25) + 1
    shapes = collection(grid(5), OBJECTID=range(1, 26), district=np.where(codes == 7, 99, codes))
    with pytest.raises(sae.InputError, match=r"1 of the 25 areas are not found.*'7'"):
        graph_of(shapes, pd.Index(range(1, 26), name=column))


def test_a_row_number_serves_with_a_warning_and_a_measurement_names_nothing():
    shapes = collection(grid(5), FID=range(25), AREA=np.arange(25) // 2 + 0.5)
    assert "row number" in graph_of(shapes, pd.Index(range(25), name="district")).warnings[0]
    unnamed = sae.neighbours(collection(grid(5), AREA=np.arange(25) // 2 + 0.5))
    assert "25 areas have 72 pairs" in repr(unnamed)
    with pytest.raises(sae.InputError, match="on="):
        _ = unnamed.pairs


NAMES = ["Avon", "Devon", "New Forest", "Dorset", "Somerset", "Wiltshire"]
DISTANCES = pd.DataFrame(np.abs(np.subtract.outer(*[np.arange(6.0) ** 2] * 2)), NAMES, NAMES)
CHAIN = pd.DataFrame({"a": NAMES[:-1], "b": NAMES[1:]})


@pytest.mark.parametrize(
    "source",
    [
        DISTANCES,
        DISTANCES.where(np.tri(6) > 0, 0),
        DISTANCES.stack().rename_axis(["a", "b"]).reset_index(name="weight"),
        dict.fromkeys(NAMES, NAMES),
    ],
)
def test_a_complete_graph_is_refused(source):
    with pytest.raises(sae.InputError, match="neighbour of every other"):
        sae.neighbours(source)


@pytest.mark.parametrize(("first", "advice"), [(1, "subtract 1 from"), (-1, "add 1 to")])
def test_numbers_that_are_shifted_by_one_are_refused(first, advice):
    pairs = pd.DataFrame({"a": range(7), "b": range(1, 8)}) + (first < 0)
    with pytest.raises(sae.InputError, match=advice):
        graph_of(pairs, pd.Index(np.arange(8) + (first > 0)))


@pytest.mark.parametrize(("name", "typed"), [("Avon", "Avon."), ("Wiltshire", "Wiltshrie")])
def test_a_name_that_is_mistyped_once_draws_a_warning(name, typed):
    pairs = pd.concat([CHAIN, pd.DataFrame({"a": [typed], "b": ["Dorset"]})])
    assert f"'{typed}' (nearest: '{name}')" in graph_of(pairs, pd.Index(NAMES)).warnings[0]


def test_files_of_libpysal_and_r(tmp_path):
    labels, chain = pd.Index(NAMES), np.eye(6, k=1) + np.eye(6, k=-1)
    lines = [f"{a} {b} 1" for a, b in CHAIN.replace(" ", "_", regex=True).to_numpy()]
    (tmp_path / "a.gwt").write_text("\n".join(["0 6 map name", *lines, "Avon Dorset 0"]))
    np.testing.assert_array_equal(graph_of(tmp_path / "a.gwt", labels).adjacency.toarray(), chain)

    codes = [f'"{8110 + at}"' for at in range(6)]
    rows = [
        " ".join([code, *map("{:.0f}".format, row)]) for code, row in zip(codes, chain, strict=True)
    ]
    (tmp_path / "r.txt").write_text("\n".join([" ".join(codes), *rows]))
    found = graph_of(tmp_path / "r.txt", pd.Index(range(8110, 8116)))
    np.testing.assert_array_equal(found.adjacency.toarray(), chain)

    with pytest.raises(sae.InputError, match="Devonshire"):
        sae.neighbours(pd.DataFrame(chain, labels, labels).rename(index={"Devon": "Devonshire"}))


def test_curly_quotes_and_dashes_are_plain_ones():
    lists = {"Côte–d’Or": ["Yonne"], "Yonne": ["Côte-d'Or"]}
    assert graph_of(lists, pd.Index(["Côte-d'Or", "Yonne"])).adjacency.nnz == 2


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_shape_without_a_coordinate_is_named(value):
    rings = grid(2)
    rings[2][1, 0] = value
    with pytest.raises(sae.InputError, match=r"'code': 2.*missing or infinite"):
        sae.neighbours(collection(rings))


def test_a_namesake_elsewhere_on_the_map_draws_a_warning_and_an_island_does_not():
    names, labels = [*"abcdefgha"], pd.Index([*"abcdefgh"])
    assert "lie apart" in graph_of(collection(grid(3), name=names), labels).namesakes[0]
    assert not graph_of(collection([*grid(3)[:8], grid(1)[0] + 9], name=names), labels).namesakes
    regions = collection(grid(3), name=[*"aabccbdda"])
    assert not graph_of(regions, labels[:4]).namesakes
