"""The report's figures, as images inside the page."""

import base64
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from io import BytesIO
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sae_pymc._types import Array
from sae_pymc.errors import warning_filters
from sae_pymc.results.naming import Unit
from sae_pymc.results.plotting import canvas, covariates, maps, plots, routes
from sae_pymc.results.record import Record
from sae_pymc.results.report import atlas
from sae_pymc.results.report.views import INDICATOR, View
from sae_pymc.results.report.wording import Wording
from sae_pymc.results.selection import heading, horseshoe_variables, only_category, says_nothing

MOST_PARTS = 30
"""Each year, indicator or category costs a figure or two, and the page must stay light."""

_MOST_CATEGORIES = 12
_MOST_IN_FULL = 6
_MOST_COVARIATES = 15


@dataclass(frozen=True)
class Picture:
    """An image in ``source``, or else a ``colouring`` of the page's atlas."""

    title: str
    caption: str
    source: str
    layout: str
    view: View
    colouring: atlas.Colouring | None = None


@dataclass(frozen=True, eq=False)
class Part:
    """The rows that one figure shows: of a view, and of a category in a multinomial model."""

    view: View
    subject: str
    bounds: tuple[float, float]
    table: pd.DataFrame
    unit: Unit

    @property
    def axis(self) -> str:
        """The subject with its unit."""
        return self.unit.after("estimate" if says_nothing(self.subject) else self.subject)

    @property
    def name(self) -> str:
        return ("the estimate" if says_nothing(self.subject) else self.subject) + self.view.suffix


@dataclass(frozen=True, eq=False)
class Geography:
    """Shapes, and the places that they are matched to."""

    area_map: maps.AreaMap
    places: pd.Index

    def values(self, part: Part, column: str) -> pd.Series | None:
        """A column in the order of the places; None if the part cannot be mapped."""
        if part.table.index.nlevels > 1:
            return None
        values = part.table[column].reindex(self.places)
        on_map = self.area_map.area[self.area_map.area >= 0]
        return values if values.iloc[on_map].notna().any() else None


def whole_part(wording: Wording, table: pd.DataFrame, view: View) -> Part:
    record, unit = wording.record, wording.unit_of(view.values.get(INDICATOR))
    if INDICATOR in view.values:
        record = only_category(record, view.values[INDICATOR])
    low, high = (unit.factor * bound for bound in record.areas.bounds)
    return Part(view, record.description.response, (low, high), view.rows(table), unit)


def parts_of(wording: Wording, table: pd.DataFrame, shown: Sequence[View]) -> list[Part]:
    """A part for each view that has rows, or for each of its categories if they are few."""
    wholes = [part for view in shown if len((part := whole_part(wording, table, view)).table)]
    record = wording.record
    categories = record.areas.categories
    if categories is None or record.areas.has_indicators or len(categories) > _MOST_CATEGORIES:
        return wholes
    return [part for whole in wholes for part in _by_category(whole)]


def estimate_maps(record: Record, parts: list[Part], geography: Geography) -> list[Picture]:
    """All years of one subject share their colours, so that the reader can compare them."""
    # A wide map needs the whole page to be read, and an upright one would overrun it.
    width, height = geography.area_map.figure_size()
    is_wide = width > height and (record.areas.categories is None or record.areas.has_indicators)
    caption = "The model's estimates. Neighbours may differ by less than their uncertainty."
    if record.areas.labels.nlevels > 1:
        caption += " All maps of one quantity share their colours."
    layout = "wide" if is_wide else "upright" if height > 1.2 * width else ""
    size = geography.area_map.figure_size(10 if is_wide else 6)
    parts = [each for whole in parts for each in _by_category(whole)][:MOST_PARTS]
    pictures = []
    for part in parts:
        if (values := geography.values(part, "estimate")) is None:
            continue
        alike = [other.table["estimate"] for other in parts if other.subject == part.subject]
        limits, title = maps.colour_limits(pd.concat(alike).to_numpy()), f"Map of {part.name}"
        if len(parts) > _MOST_IN_FULL:
            title = part.unit.after(title)
            colouring = atlas.colouring(geography.area_map, values, limits)
            pictures.append(Picture(title, caption, "", layout, part.view, colouring))
        else:
            draw = partial(
                maps.choropleth, geography.area_map, values, part.axis, maps.PALETTE,
                limits=limits if len(alike) > 1 else None,
            )  # fmt: skip
            pictures.append(picture(title, caption, draw, part.view, size, layout))
    return pictures


def _by_category(part: Part) -> list[Part]:
    """A part for each category; among very many, for the first few."""
    if part.table.index.nlevels == 1:
        return [part]
    return [
        Part(part.view, str(name), part.bounds, part.table.xs(name, level=-1), part.unit)
        for name in part.table.index.unique(-1)[:_MOST_CATEGORIES]
    ]


def intervals(part: Part, level: float, among: int) -> Picture:
    size = canvas.rows_size(len(part.table))
    return picture(
        heading(part.subject) + part.view.suffix,
        "The model's estimates with their intervals, beside those that each area's own sample "
        "gives.",
        partial(plots.intervals, part.table, part.axis, level, part.bounds),
        part.view,
        size,
        "tall" if size[1] > 1.5 * canvas.PANEL[1] else "",
        among,
    )


def comparisons(part: Part, thresholds: Sequence[float], scope: str) -> list[Picture]:
    """Model against direct estimates. ``scope`` says what they pool, as in ", every year"."""
    table = part.table
    charts: list[tuple[bool, str, str, Callable[[Axes], Any]]] = [
        (
            table["direct"].notna().any(),
            "How far the model moved each estimate",
            "On the dashed line nothing changed. Areas with little data should move most.",
            partial(plots.shrinkage, table, part.axis),
        ),
        (
            True,
            "Precision before and after",
            "Lower is more precise. A dashed line marks a change in the grade of reliability.",
            partial(plots.cv, table, thresholds),
        ),
        (
            "outlier_probability" in table,
            "Outlying areas",
            "An area near 1 departs from the regression, and keeps more of its direct estimate.",
            partial(plots.outlier_probabilities, table, part.axis),
        ),
    ]
    return [
        picture(title + scope, caption, draw, part.view)
        for applies, title, caption, draw in charts
        if applies
    ]


def residuals(values: pd.Series, scope: str, weights: Array | None) -> Picture:
    return picture(
        f"Leave-one-out residuals{scope}",
        "Points that leave the band are larger, or smaller, than the model expects.",
        partial(plots.residuals, values, weights=weights),
        View({}),
    )


def of_the_model(record: Record, level: float) -> list[Picture]:
    """The covariates of a horseshoe, and the routes that `estimate` compared."""
    found, table = [], record.validation
    if horseshoe_variables(record):
        caption = "The largest coefficients. Covariates that are alike share an effect."
        draw = partial(covariates.largest, record, _MOST_COVARIATES, level)
        found.append(picture("Covariates that matter", caption, draw, View({})))
    if table is not None and len(table) > 1:
        caption = "Each route was fitted to parts of the survey, and tested on the rest."
        draw = partial(routes.excess, table)
        found.append(picture("Routes compared", caption, draw, View({}), routes.size_for(table)))
    return found


def picture(
    title: str,
    caption: str,
    draw: Callable[[Axes], Any],
    view: View,
    size: tuple[float, float] = canvas.PANEL,
    layout: str = "",
    among: int = 1,
) -> Picture:
    """Draw without pyplot, which would want a display and keep the figure.

    One ``among`` many of its kind is drawn more quickly, and any bitmap in it is coarser.
    """
    is_light = among > _MOST_IN_FULL
    figure = Figure(figsize=size, layout=None if is_light else "constrained")
    ax = figure.add_subplot()
    draw(ax)
    drawn = BytesIO()
    with warning_filters():
        # The text stays text, for the browser to draw in whatever script it is.
        warnings.filterwarnings("ignore", r"Glyph \d+ .*missing from|Matplotlib currently does not")
        unsigned = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        figure.savefig(
            drawn,
            format="svg",
            dpi=120 if is_light else 170,
            bbox_inches="tight",
            metadata=unsigned,
        )
    source = f"data:image/svg+xml;base64,{base64.b64encode(drawn.getvalue()).decode()}"
    return Picture(title, caption, source, layout, view)
