"""Maps: each shape gets its own area's colour, and nothing goes missing without a word."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib import colormaps
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

import sae_pymc as sae
from sae_pymc.files import outlines
from sae_pymc.results.plotting import canvas, maps

AREAS = pd.Index([1001, 1003, 1005], name="fips")


def square(x, y, side=1.0):
    return [[x, y], [x + side, y], [x + side, y + side], [x, y + side], [x, y]]


def collection(codes, corners=None):
    corners = corners or [(i, 40) for i in range(len(codes))]
    features = [
        {
            "type": "Feature",
            "properties": {"GEOID": code, "state": "01"},
            "geometry": {"type": "Polygon", "coordinates": [square(*corner)]},
        }
        for code, corner in zip(codes, corners, strict=True)
    ]
    return {"type": "FeatureCollection", "features": features}


def colours(shapes, values, on=None):
    area_map = maps.match_shapes(shapes, AREAS, on)
    ax = maps.choropleth(area_map, pd.Series(values), "rate", "viridis", Figure().add_subplot())
    return ax.collections[0].get_facecolors()


def test_a_features_id_is_kept_beside_a_property_of_that_name():
    shapes = collection(["a"])
    shapes["features"][0] |= {"id": "01001", "properties": {"id": 7}}
    assert outlines.read_outlines(shapes).properties.iloc[0].to_dict() == {
        "feature_id": "01001",
        "id": 7,
    }


@pytest.mark.parametrize(
    ("name", "geographic"),
    [
        ("EPSG:27700", False),
        ("urn:ogc:def:crs:EPSG:6.6:3857", False),
        ("urn:ogc:def:crs:EPSG::4269", True),
        ("urn:ogc:def:crs:OGC:1.3:CRS84", True),
    ],
)
def test_an_old_geojson_file_may_name_its_projection(name, geographic):
    shapes = collection(["a"]) | {"crs": {"type": "name", "properties": {"name": name}}}
    assert outlines.read_outlines(shapes).geographic is geographic


def test_shapes_take_their_areas_colours_whatever_their_order_and_zeros():
    found = colours(collection(["01005", "09999", "01001", "01003"]), [0.0, np.nan, 2.0])
    viridis, grey = colormaps["viridis"], to_rgba(canvas.NO_DATA)
    np.testing.assert_allclose(found, [viridis(1.0), grey, viridis(0.0), grey])


def test_classes_get_a_colour_each():
    found = colours(collection([1001, 1003, 1005]), ["good", "poor", "good"])
    assert (found[0] == found[2]).all()
    assert (found[0] != found[1]).any()


def test_areas_without_a_shape_are_named():
    with pytest.warns(sae.FitWarning, match="1 of 3 areas match no shape by 'GEOID'.*'1003'"):
        colours(collection(["01001", "01005"]), [1.0, 2.0, 3.0])


def test_files_and_geodataframes_agree(tmp_path):
    geopandas = pytest.importorskip("geopandas")
    shapes, values = collection(["01005", "01001", "01003"]), [1.0, 2.0, 4.0]
    (tmp_path / "areas.geojson").write_text(json.dumps(shapes))
    frame = geopandas.GeoDataFrame.from_features(shapes, crs=4326)
    frame.to_file(tmp_path / "areas.gpkg")
    for source in (tmp_path / "areas.geojson", tmp_path / "areas.gpkg", frame, frame.to_crs(3857)):
        np.testing.assert_array_equal(colours(source, values), colours(shapes, values))


def test_a_geodataframes_row_numbers_are_not_area_codes():
    geopandas = pytest.importorskip("geopandas")
    frame = geopandas.GeoDataFrame.from_features(collection(["a", "b", "c"]))
    with pytest.raises(sae.InputError, match="No shape matches"):
        maps.match_shapes(frame.drop(columns="state"), pd.Index([0, 1, 2]), None)


def test_the_projection_keeps_areas():
    corners = [(10, 10), (10, 60), (30, 35)]
    placed, _ = outlines.lay_out(outlines.read_outlines(collection("abc", corners)), insets=False)
    x, y = np.array([rings[0] for rings in placed]).transpose(2, 0, 1)
    found = (x[:, :-1] * y[:, 1:] - x[:, 1:] * y[:, :-1]).sum(axis=1) / 2
    south = np.radians([corner[1] for corner in corners])
    on_sphere = np.radians(1) * (np.sin(south + np.radians(1)) - np.sin(south))
    np.testing.assert_allclose(found, on_sphere, rtol=1e-3)


def test_a_far_island_goes_into_an_inset_unless_declined():
    corners = [(x, y) for x in range(-100, -90) for y in range(35, 40)] + [(-158, 21)]
    shapes = outlines.read_outlines(collection(range(len(corners)), corners))
    assert [len(outlines.lay_out(shapes, insets)[1]) for insets in (True, False)] == [1, 0]


@pytest.mark.parametrize(
    ("shapes", "on", "message"),
    [
        (collection([1001]), "geoid", "Did you mean 'GEOID'"),
        (collection(["Autauga"]), None, "No shape matches.*'Autauga'"),
        ("nowhere.geojson", None, "no file of shapes"),
        (pd.DataFrame({"GEOID": [1001]}), None, "must be a GeoDataFrame"),
        ({"features": [{"geometry": {"type": "Point", "coordinates": [0, 0]}}]}, None, "polygons"),
        ({"features": [{"geometry": {"type": "Polygon"}}]}, None, "not GeoJSON"),
    ],
)
def test_bad_shapes_are_refused(shapes, on, message):
    with pytest.raises(sae.InputError, match=message):
        maps.match_shapes(shapes, AREAS, on)
