"""A choropleth map of values by area."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PathCollection
from matplotlib.colors import (
    BoundaryNorm,
    LinearSegmentedColormap,
    ListedColormap,
    Normalize,
    to_rgba,
    to_rgba_array,
)
from matplotlib.patches import Patch, Rectangle
from matplotlib.path import Path

from sae_pymc._types import Array, IntArray
from sae_pymc.errors import InputError, listing, warn
from sae_pymc.files.outlines import lay_out, read_outlines
from sae_pymc.inputs.shapes import match_property
from sae_pymc.results.plotting import canvas

PALETTE = "viridis"
_MOST_CLASSES = 12
_MOST_WITH_EDGES = 400
_PALE_EDGE = "#b9bfc8"
# Orange and purple say neither "good" nor "bad", and the middle stands out from page and grey.
_DIVERGING = LinearSegmentedColormap.from_list(
    "change", ["#7f3b08", "#e08214", "#fdc57f", "#f6f0e0", "#bcb6da", "#7565a4", "#2d004b"]
)
_PROBABILITY_CUTS = (0, 0.05, 0.2, 0.8, 0.95, 1)


@dataclass(frozen=True, eq=False)
class AreaMap:
    """Shapes laid out on the page, and matched to areas.

    ``area`` is each shape's position among the areas, or -1. ``problems`` are sentences on the
    areas that matched no shape, or several.
    """

    paths: list[Path]
    frames: list[Array]
    area: IntArray
    problems: list[str]

    @property
    def box(self) -> Array:
        points = np.concatenate([*(np.asarray(path.vertices) for path in self.paths), *self.frames])
        return np.array([points.min(axis=0), points.max(axis=0)])

    def figure_size(self, width: float = 7.5) -> tuple[float, float]:
        across, up = np.ptp(self.box, axis=0)
        height = 0.85 * width * up / across
        return (
            (width, max(height, 2.0) + 0.4) if height < 6 else (max(4.0, width * 6 / height), 6.4)
        )


def match_shapes(shapes: Any, labels: pd.Index, on: str | None, insets: bool = True) -> AreaMap:
    """Find each area's shape through the property ``on``, or else the one that fits best."""
    outlines = read_outlines(shapes)
    on, area, problems = match_property(outlines.properties, labels, on, notes=outlines.notes)
    shape_count = np.bincount(area[area >= 0], minlength=len(labels))
    problems += [
        f"{bad.sum():,} of {len(labels):,} areas {problem}: {listing(labels[bad])}."
        for bad, problem in [
            (shape_count == 0, f"match no shape by '{on}', and are not on the map"),
            (shape_count > 1, f"match several shapes by '{on}', and colour them all"),
        ]
        if bad.any()
    ]
    for problem in problems:
        warn(problem, depth=2)
    placed, frames = lay_out(outlines, insets)
    paths = [Path.make_compound_path(*(Path(r, closed=True) for r in rings)) for rings in placed]
    return AreaMap(paths, frames, area, problems)


def choropleth(
    area_map: AreaMap,
    values: pd.Series,
    label: str,
    cmap: Any,
    ax: Axes | None,
    limits: Sequence[float] | None = None,
) -> Axes:
    """Colour each shape by its area's entry in ``values``, which is in the order of the areas.

    ``limits`` are the values at the two ends of the colours; by default `colour_limits`. More
    than two are the edges of classes, one for each colour.
    """
    is_numeric = values.dtype.kind in "iuf"
    numbers = (
        values.to_numpy(dtype=float, na_value=np.nan) if is_numeric else _classes(values).codes
    )
    known = np.isfinite(numbers) if is_numeric else numbers >= 0
    shown = (area_map.area >= 0) & known[area_map.area]
    if not shown.any():
        raise InputError(f"No area on the map has a finite value of {label}.")
    ax = canvas.new_axes(ax, area_map.figure_size())
    palette = colormaps.get_cmap(cmap)
    colours = np.tile(to_rgba(canvas.NO_DATA), (len(shown), 1))
    drawn = numbers[area_map.area[shown]]
    key: list[tuple[Any, str]] = []
    if is_numeric:
        limits = limits or colour_limits(drawn)
        scale = _colour_bar(ax, drawn, palette, canvas.literal(label, 50), limits)
        colours[shown] = scale.to_rgba(drawn)
    else:
        classes = _classes(values).categories
        shades = to_rgba_array(palette(np.linspace(0.15, 0.85, len(classes))))
        colours[shown] = shades[drawn]
        key = [(shade, canvas.literal(c, 30)) for shade, c in zip(shades, classes, strict=True)]
    if not shown.all():
        key.append((canvas.NO_DATA, "No data"))
    is_dense = len(shown) > _MOST_WITH_EDGES
    collection = PathCollection(
        area_map.paths,
        facecolors=colours,
        edgecolors="face" if is_dense else "white",
        linewidths=0.1 if is_dense else 0.5 if len(shown) <= 150 else 0.15,
        rasterized=sum(len(path) for path in area_map.paths) > 10_000,
    )
    ax.add_collection(collection, autolim=False)
    for low, high in area_map.frames:
        ax.add_patch(Rectangle(low, *(high - low), fill=False, edgecolor=_PALE_EDGE, linewidth=0.6))
    low, high = area_map.box
    margin = 0.01 * (high - low).max()
    ax.set(xlim=(low[0] - margin, high[0] + margin), ylim=(low[1] - margin, high[1] + margin))
    ax.set_aspect("equal")
    ax.set_axis_off()
    if key:
        canvas.legend_above(ax, [Patch(color=c) for c, _ in key], [name for _, name in key])
    return ax


def _classes(values: pd.Series) -> pd.Categorical:
    classes = pd.Categorical(values)
    if len(classes.categories) > _MOST_CLASSES:
        raise InputError(
            f"A map can show numbers or up to {_MOST_CLASSES} classes, and these values have "
            f"{len(classes.categories):,}."
        )
    return classes


def colour_limits(values: Array) -> tuple[float, float]:
    """Among many areas, a few extremes would leave all the others one colour."""
    values = values[np.isfinite(values)]
    low, high = np.quantile(values, [0.01, 0.99] if len(values) > 200 else [0, 1])
    return (values.min(), values.max()) if low == high else (low, high)


def change_map(
    area_map: AreaMap, values: pd.Series, label: str, is_probability: bool, ax: Axes | None
) -> Axes:
    """Changes in colours that part at zero, or their probabilities in five classes."""
    if is_probability:
        steps = ListedColormap(_DIVERGING([0.1, 0.33, 0.5, 0.67, 0.9]))
        ax = choropleth(area_map, values, label, steps, ax, _PROBABILITY_CUTS)
    else:
        reach = np.abs(colour_limits(values.to_numpy())).max() or 1.0
        ax = choropleth(area_map, values, label, _DIVERGING, ax, (-reach, reach))
    if len(area_map.paths) <= _MOST_WITH_EDGES:
        ax.collections[-1].set_edgecolor(_PALE_EDGE)  # white would vanish among the pale middle
    return ax


def _colour_bar(
    ax: Axes, values: Array, palette: Any, label: str, limits: Sequence[float]
) -> ScalarMappable:
    low, high = limits[0], limits[-1]
    extend = ["neither", "min", "max", "both"][int(values.min() < low) + 2 * (values.max() > high)]
    norm = BoundaryNorm(limits, palette.N, clip=True) if len(limits) > 2 else Normalize(low, high)
    scale = ScalarMappable(norm, palette)
    bar_axes = ax.inset_axes((1.03, 0.15, 0.028, 0.7))
    bar = ax.figure.colorbar(scale, cax=bar_axes, label=label, extend=extend)
    bar_axes.spines["outline"].set_visible(False)
    bar.ax.tick_params(labelsize=9, color=canvas.GUIDE)
    return scale
