"""Which outlines touch, allowing for the rounding of their coordinates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from sae_pymc._types import Array, IntArray, Mask
from sae_pymc.files.outlines import Outlines, Rings, lay_out

# Distances are shares of the typical area's width. In published maps, borders that are meant to
# meet miss by less than the first, and areas that are truly apart lie further than that.
_SNAP = 1e-4
_NEAR = 1e-2
# A coarser last digit belongs to a drawing, such as a grid of unit squares.
_COARSEST_ROUNDING = 1e-2
_FEWEST_LAST_DIGITS = 6


@dataclass(frozen=True, eq=False)
class Contacts:
    """Pairs of shapes by position, as (pairs, 2), each once.

    ``touching`` lie within ``snap`` of each other, and ``snapped`` of them needed that. ``near``
    lie a little further apart, by their ``gaps``.
    """

    touching: IntArray
    snap: float
    snapped: int
    near: IntArray
    gaps: Array


def contacts(outlines: Outlines, snap: float | None, rook: bool) -> Contacts:
    """With ``rook``, shapes must share a stretch of border and not just a point."""
    shapes = _geometries(outlines.shapes)
    width = float(np.median(np.sqrt(shapely.area(shapes))))
    if snap is None:
        snap = max(_SNAP * width, 1.5 * _rounding(shapes, _COARSEST_ROUNDING * width))
    reach = max(snap, _NEAR * width)
    pairs = shapely.STRtree(shapes).query(shapes, "dwithin", distance=reach).T
    pairs = np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0)
    shapely.prepare(shapes)
    apart = ~shapely.intersects(*shapes[pairs.T])
    gaps = np.zeros(len(pairs))
    gaps[apart] = shapely.distance(*shapes[pairs[apart].T])
    kept = close = gaps <= snap
    if rook:
        kept = close.copy()
        kept[close] = _share_a_border(shapes, pairs[close], max(snap, 1e-8 * width))
    return Contacts(pairs[kept], snap, int(np.sum(kept & apart)), pairs[~close], gaps[~close])


def nearest_shapes(outlines: Outlines, area: IntArray, islands: IntArray) -> IntArray:
    """The nearest other area to each of the ``islands``. ``area`` is each shape's, or -1."""
    shapes, found = _geometries(lay_out(outlines, insets=False)[0]), []
    for island in islands:
        others = np.flatnonzero((area >= 0) & (area != island))
        at, gaps = shapely.STRtree(shapes[others]).query_nearest(
            shapes[area == island], return_distance=True
        )
        found.append(area[others[at[1, gaps == gaps.min()]]].min())
    return np.array(found, dtype=np.intp)


def _rounding(shapes: Any, coarsest: float) -> float:
    """The unit to which coordinates were rounded, in decimals or single precision; else 0."""
    points = shapely.get_coordinates(shapes)
    points = points[:: max(1, len(points) // 20_000)].ravel()
    single = np.abs(np.spacing(points.astype(np.float32))).astype(float)
    for unit in (*10.0 ** -np.arange(-3, 8), single):
        counted = points / unit
        if np.abs(counted - np.rint(counted)).max() < 1e-3 and np.max(unit) <= coarsest:
            digits = np.rint(counted) % (8 if unit is single else 10)
            # Round figures, such as a grid's whole kilometres, were chosen and not rounded.
            is_rounded = len(np.unique(digits)) >= _FEWEST_LAST_DIGITS or (
                1 in np.diff(np.unique(np.rint(counted))) and _overlap(shapes)
            )
            return float(np.max(unit)) if is_rounded else 0.0
    return 0.0


def _overlap(shapes: Any) -> bool:
    """A narrow gap may be meant, but an overlap is not."""
    valid = shapely.make_valid(shapes)
    return bool(shapely.STRtree(valid).query(valid, "overlaps").size)


def _share_a_border(shapes: Any, pairs: IntArray, snap: float) -> Mask:
    """Near a shared point, the border within a distance of the other shape grows in proportion.

    What is left of its length at a distance of zero is therefore a shared stretch. A stretch
    that both shapes draw alike may be shorter.
    """
    borders = shapely.boundary(shapes)
    lengths = []
    for distance in (snap, 2 * snap):
        widened = shapely.buffer(shapely.make_valid(shapes), distance, quad_segs=4)
        within = shapely.intersection(borders[pairs], widened[pairs[:, ::-1]])
        lengths.append(shapely.length(within))
    exact = shapely.length(shapely.intersection(*borders[pairs.T]))
    return (exact > snap) | ((2 * lengths[0] - lengths[1]).max(axis=1, initial=0) > 3 * snap)


def _geometries(shapes: list[Rings]) -> Any:
    parts = ([(shell, holes) for shell, *holes in _parts(rings)] for rings in shapes)
    return np.array([shapely.MultiPolygon(each) for each in parts], dtype=object)


def _parts(rings: Rings) -> list[Rings]:
    """Each outer ring, which runs anticlockwise, with the holes that follow it."""
    parts: list[Rings] = []
    for ring in rings:
        x, y = (ring - ring[0]).T
        is_hole = x[:-1] @ y[1:] < x[1:] @ y[:-1]
        # Simplifying an outline can shrink a ring to a line or a point.
        padded = np.pad(ring, [(0, max(0, 4 - len(ring))), (0, 0)], mode="edge")
        if is_hole and parts:
            parts[-1].append(padded)
        else:
            parts.append([padded])
    return parts
