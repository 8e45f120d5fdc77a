"""Many maps of the same shapes. The page holds the outlines once, and each map only its colours."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import Normalize, to_hex
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from sae_pymc._types import Array
from sae_pymc.errors import rounded
from sae_pymc.results.plotting import canvas, maps

_GRID = 1600
"""Points along the longer side: twice a screen's pixels, so that rounding does not show."""


@dataclass(frozen=True)
class Atlas:
    """SVG paths in a box of ``width`` by ``height``: the shapes, and the frames of insets."""

    width: int
    height: int
    paths: list[str]
    frames: list[str]
    edge: float


@dataclass(frozen=True)
class Colouring:
    """A colour for each shape, and a key: its colours, and ticks as percent along it and text."""

    fills: list[str]
    gradient: str
    ticks: list[tuple[float, str]]
    has_gaps: bool


def atlas_of(area_map: maps.AreaMap) -> Atlas:
    low, high = area_map.box
    scale = _GRID / (high - low).max()

    def outline(rings: list[Array]) -> str:
        return "".join(_ring((ring - [low[0], high[1]]) * [scale, -scale]) for ring in rings)

    frames = [frame[[[0, 0], [1, 0], [1, 1], [0, 1]], [0, 1]] for frame in area_map.frames]
    width, height = np.ceil((high - low) * scale).astype(int).tolist()
    paths = [outline(_rings(path)) for path in area_map.paths]
    edge = 1.5 if len(paths) <= 150 else 0.5 if len(paths) <= 400 else 0
    return Atlas(width, height, paths, [outline([frame]) for frame in frames], edge)


def _rings(path: Path) -> list[Array]:
    starts = np.flatnonzero(np.asarray(path.codes) == Path.MOVETO)
    return np.split(np.asarray(path.vertices), starts[1:])


def _ring(points: Array) -> str:
    corners = np.round(points).astype(int)
    steps = np.diff(corners, axis=0)
    moves = " ".join(map(str, steps[steps.any(axis=1)].ravel().tolist())).replace(" -", "-")
    return f"M{corners[0, 0]} {corners[0, 1]}l{moves}z" if moves else ""


def colouring(area_map: maps.AreaMap, values: pd.Series, limits: tuple[float, float]) -> Colouring:
    """Values beyond ``limits`` take the colour of the nearer end."""
    by_shape = np.where(area_map.area >= 0, values.to_numpy(dtype=float)[area_map.area], np.nan)
    palette, scale = colormaps[maps.PALETTE], Normalize(*limits, clip=True)
    fills = [
        to_hex(colour) if np.isfinite(value) else canvas.NO_DATA
        for value, colour in zip(by_shape, palette(scale(by_shape)), strict=True)
    ]
    ticks = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(*limits))
    ticks = ticks[(ticks >= limits[0]) & (ticks <= limits[1])]
    return Colouring(
        fills,
        ", ".join(to_hex(colour) for colour in palette(np.linspace(0, 1, 11))),
        [(round(100 * float(scale(tick)), 1), rounded(round(tick, 12), 6)) for tick in ticks],
        not np.isfinite(by_shape).all(),
    )
