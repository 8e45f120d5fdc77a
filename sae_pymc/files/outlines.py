"""Area outlines, from GeoJSON, TopoJSON or a GeoDataFrame to flat coordinates."""

import io
import json
import os
import re
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from sae_pymc._types import Array, IntArray
from sae_pymc.errors import InputError, import_extra, listing

Rings = list[Array]
"""One shape. Outer rings run anticlockwise and holes clockwise, so that holes stay unfilled."""

_MOST_INSETS = 6
# EPSG keeps these ranges for projections, such as the national grids, UTM and Web Mercator. In
# others the two kinds are mixed, and the size of the coordinates decides.
_PROJECTED_CODES = {*range(2000, 3800), 3857, *range(20000, 33000)}
_SUFFIXES = (".geojson", ".topojson", ".shp", ".gpkg", ".fgb", ".kml", ".gml")


@dataclass(frozen=True, eq=False)
class Outlines:
    """Shapes with a row of properties each. ``geographic`` says that they are in degrees."""

    shapes: list[Rings]
    properties: pd.DataFrame
    geographic: bool
    notes: tuple[str, ...] = ()


def read_outlines(source: Any) -> Outlines:
    """Read a file, a GeoJSON mapping or anything with ``__geo_interface__``."""
    if isinstance(source, str | os.PathLike):
        source = _read_file(Path(source).expanduser())
    notes: tuple[str, ...] = ()
    if isinstance(source, Mapping) and source.get("type") == "Topology":
        source, notes = _from_topology(source)
    collection = getattr(source, "__geo_interface__", source)
    if not isinstance(collection, Mapping) or not isinstance(collection.get("features"), list):
        raise InputError(
            "shapes must be a GeoDataFrame, or a GeoJSON feature collection or its file, "
            "with a feature for each area."
        )
    # A GeoDataFrame's "id" is its index, and row numbers would match numbered areas by accident.
    index = getattr(source, "index", None)
    id_name = index.name if isinstance(index, pd.Index) else "id"
    shapes, properties = [], []
    for feature in collection["features"]:
        try:
            rings = _rings(feature.get("geometry"))
        except (AttributeError, KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"The shapes hold a feature that is not GeoJSON: {error}") from None
        if rings:
            shapes.append(rings)
            properties.append(_properties(feature, id_name))
        if not all(np.isfinite(ring).all() for ring in rings):
            raise InputError(
                f"The shape with {properties[-1]!r:.80} has a coordinate that is missing or "
                "infinite. A projection gives those for places beyond its range."
            )
    if not shapes:
        raise InputError("The shapes hold no polygons. A map needs the outlines of the areas.")
    reach = np.abs(np.concatenate([ring for rings in shapes for ring in rings])).max(axis=0)
    geographic = bool(reach[0] <= 360 and reach[1] <= 90) and not _names_a_projection(collection)
    if crs := getattr(source, "crs", None):
        geographic = crs.is_geographic
    return Outlines(shapes, pd.DataFrame(properties, dtype=object), geographic, notes)


def _from_topology(topology: Mapping[str, Any]) -> tuple[Any, tuple[str, ...]]:
    """The layer that has the most shapes, and a note if there are others, such as the regions."""
    geopandas = import_extra("geopandas", "maps", "Reading TopoJSON")
    try:
        layers = topology["objects"]
        name = max(layers, key=lambda name: len(layers[name].get("geometries", ())))
        text = json.dumps({"type": "Topology", **topology, "objects": {name: layers[name]}})
        frame = geopandas.read_file(io.BytesIO(text.encode()))
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"The shapes cannot be read as TopoJSON: {error}") from None
    note = (
        f"Of the TopoJSON's layers {listing(layers)}, '{name}' is used, which has the most shapes. "
        "For another, give geopandas.read_file(path, layer=...)."
    )
    return frame, (note,) if len(layers) > 1 else ()


def _properties(feature: Mapping[str, Any], id_name: str | None) -> dict[str, Any]:
    """A feature's properties and its own id, which is ``feature_id`` if its name is taken."""
    own = dict(feature.get("properties") or {})
    if id_name is None or "id" not in feature:
        return own
    return {"feature_id" if id_name in own else id_name: feature["id"]} | own


def _names_a_projection(collection: Mapping[str, Any]) -> bool:
    """GeoJSON from before 2016 may name its system, as in "urn:ogc:def:crs:EPSG::27700"."""
    code = re.search(r"EPSG\D+(?:[\d.]+:)?(\d+)\b", str(collection.get("crs", "")).upper())
    return code is not None and int(code[1]) in _PROJECTED_CODES


def holds_shapes(path: Path) -> bool:
    """Whether a file's name, or that of one in its archive or folder, is that of a map."""
    names = [path.name]
    if path.is_dir():
        names = os.listdir(path)
    elif path.suffix.lower() == ".zip" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    return any(name.lower().endswith(_SUFFIXES) for name in names)


def _read_file(path: Path) -> Any:
    if not path.exists():
        raise InputError(f"There is no file of shapes at '{path}'.")
    if path.suffix.lower() not in {".json", ".geojson", ".topojson"}:
        geopandas = import_extra("geopandas", "maps", f"Reading '{path.name}'")
        try:
            return geopandas.read_file(path)
        except RuntimeError as error:  # the base of the errors of its readers
            raise InputError(f"Cannot read shapes from '{path}': {error}") from None
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise InputError(f"'{path}' is not GeoJSON or TopoJSON in UTF-8: {error}") from None


def _rings(geometry: Mapping[str, Any] | None) -> Rings:
    if not geometry:
        return []
    if geometry["type"] == "GeometryCollection":
        return [ring for part in geometry["geometries"] for ring in _rings(part)]
    if geometry["type"] not in {"Polygon", "MultiPolygon"}:
        return []
    nested = geometry["coordinates"]
    rings = []
    for polygon in [nested] if geometry["type"] == "Polygon" else nested:
        for position, points in enumerate(polygon):
            ring = np.asarray(points, dtype=float)[:, :2]
            x, y = (ring - ring[0]).T
            anticlockwise = x[:-1] @ y[1:] > x[1:] @ y[:-1]
            rings.append(ring if anticlockwise == (position == 0) else ring[::-1])
    return rings


def lay_out(outlines: Outlines, insets: bool) -> tuple[list[Rings], list[Array]]:
    """Flat coordinates for each shape, and the corners of a frame for each inset."""
    if not outlines.geographic:
        return outlines.shapes, []
    shapes = _unwrapped(outlines.shapes)
    main, *remote = _groups(shapes) if insets else [np.arange(len(shapes))]
    placed = dict(zip(main, _projected([shapes[i] for i in main]), strict=True))
    low, high = _box([ring for rings in placed.values() for ring in rings])
    side = (high - low).max() * min(0.17, 0.9 / max(1, len(remote)))
    frames = []
    corner = low - [0, 0.1 * side]
    for group in remote:
        flat = _projected([shapes[i] for i in group])
        start, end = _box([ring for rings in flat for ring in rings])
        # Never enlarged beyond the main scale unless it would be a speck.
        extent = (end - start).max()
        scale = np.clip(extent, 0.25 * side, 0.9 * side) / extent
        size = (end - start) * scale + 0.1 * side
        origin = corner - [0, size[1]]
        for index, rings in zip(group, flat, strict=True):
            placed[index] = [(ring - start) * scale + origin + 0.05 * side for ring in rings]
        frames.append(np.array([origin, origin + size]))
        corner = corner + np.array([size[0] + 0.08 * side, 0])
    return [placed[index] for index in range(len(shapes))], frames


def _box(rings: Rings) -> Array:
    points = np.concatenate(rings)
    return np.array([points.min(axis=0), points.max(axis=0)])


def _unwrapped(shapes: list[Rings]) -> list[Rings]:
    """Bring together the two sides of the 180th meridian, if that makes the map narrower."""
    shifted = [[r + np.array([360 * (r[:, 0].mean() < 0), 0]) for r in rings] for rings in shapes]
    before, after = (
        np.ptp(_box([ring for rings in each for ring in rings])[:, 0]) for each in (shapes, shifted)
    )
    return shifted if after < 0.75 * before else shapes


def _groups(shapes: list[Rings]) -> list[IntArray]:
    """The main body of shapes, then the few far-off groups that would otherwise dwarf it."""
    boxes = np.array([_box(rings) for rings in shapes])
    low, span = boxes[:, 0].min(axis=0), np.ptp(boxes.reshape(-1, 2), axis=0)
    cells = ((boxes - low) / span.max() * 48).astype(int)
    covered = np.zeros((49, 49), dtype=bool)
    for (left, bottom), (right, top) in cells:
        covered[left : right + 1, bottom : top + 1] = True
    group = ndimage.label(covered, np.ones((3, 3)))[0][cells[:, 0, 0], cells[:, 0, 1]]
    is_main = group == np.bincount(group).argmax()
    start, end = _box(list(boxes[is_main]))
    margin = 0.1 * (end - start).max()
    is_near = ((boxes[:, 1] > start - margin) & (boxes[:, 0] < end + margin)).all(axis=1)
    holds_most = is_main.mean() >= 0.85 and np.prod(end - start) < 0.5 * np.prod(span)
    far = [label for label in np.unique(group) if not is_near[group == label].all()]
    if not holds_most or len(far) > _MOST_INSETS:
        return [np.arange(len(shapes))]
    return [np.flatnonzero(~np.isin(group, far)), *(np.flatnonzero(group == g) for g in far)]


def _projected(shapes: list[Rings]) -> list[Rings]:
    """An equal-area projection: azimuthal about the centre, or cylindrical for half a globe."""
    box = np.radians(_box([ring for rings in shapes for ring in rings]))
    middle_longitude, middle_latitude = box.mean(axis=0)
    sine, cosine = np.sin(middle_latitude), np.cos(middle_latitude)
    is_global = np.ptp(box[:, 0]) > np.pi

    def project(ring: Array) -> Array:
        longitude, latitude = np.radians(ring).T
        longitude = longitude - middle_longitude
        up = np.sin(latitude)
        if is_global:
            return np.column_stack([0.8 * longitude, up / 0.8])
        east, towards = np.cos(latitude) * np.sin(longitude), np.cos(latitude) * np.cos(longitude)
        stretch = np.sqrt(2 / (1 + sine * up + cosine * towards))
        return np.column_stack([stretch * east, stretch * (cosine * up - sine * towards)])

    return [[project(ring) for ring in rings] for rings in shapes]
