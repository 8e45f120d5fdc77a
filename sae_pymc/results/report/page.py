"""One HTML file that holds a fit's model, warnings, figures, estimates and checks."""

import base64
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib import style

from sae_pymc.results.checks.diagnostics import Diagnostics, survey_weights
from sae_pymc.results.estimates import estimates
from sae_pymc.results.moments import parameter_moments
from sae_pymc.results.plotting import maps
from sae_pymc.results.record import Record
from sae_pymc.results.report import methods, pictures
from sae_pymc.results.report import table as report_table
from sae_pymc.results.report.atlas import atlas_of
from sae_pymc.results.report.changes import change_section
from sae_pymc.results.report.views import INDICATOR, Choice, View, choices_of, row_keys, views
from sae_pymc.results.rows import direct_cv, label_columns
from sae_pymc.results.selection import place_column

_METHODS = {
    "exact": "Numerical integration and independent draws",
    "gibbs": "The model's own Markov chain",
    "metropolis": "A Metropolis chain for the parameters, and exact draws given them",
    "nuts": "The No-U-Turn sampler",
    "pm.sample": "The user's own call of pm.sample()",
}
_MOST_PARAMETERS = 60


@dataclass(frozen=True)
class Options:
    """The arguments of `Fit.report`."""

    title: str
    level: float
    reliability: Sequence[float]
    columns: str | Sequence[str]
    shapes: Any
    on: str | None
    change: tuple[str, Any, Any] | None


def render(record: Record, diagnostics: Diagnostics, options: Options) -> str:
    areas, level, thresholds = record.areas, options.level, options.reliability
    table = estimates(record, level, reliability=thresholds)
    labels = label_columns(areas, table.index, options.columns)
    choices, place = choices_of(areas), place_column(areas)
    row_places, places = table.index.get_level_values(place).factorize()
    geography = None
    if options.shapes is not None:
        places = places.rename(place)
        geography = pictures.Geography(
            maps.match_shapes(options.shapes, places, options.on), places
        )
    every_view = list(views(choices, [choice.name for choice in choices]))
    parts = pictures.parts_of(record, table, every_view)
    # The user's own matplotlib settings, such as a dark background or TeX, are not the report's.
    with style.context(["default", {"svg.fonttype": "none", "svg.hashsalt": "report"}]):
        change = options.change and change_section(
            record, table, options.change, choices, level, options.columns, geography
        )
        drawn = parts[: pictures.MOST_PARTS]
        figures = pictures.estimate_maps(record, drawn, geography) if geography else []
        figures += [pictures.intervals(part, level, len(drawn)) for part in drawn]
        figures += _pooled_figures(record, table, choices, diagnostics.residuals, thresholds)
        figures += pictures.of_the_model(record, level)
    checks = list(diagnostics.checks.itertuples())
    has_atlas = any(each.colouring for each in figures)
    warned = " ".join(record.warnings)
    parameters = parameter_moments(record)
    sizes = record.posterior.sizes
    return _filled(
        title=options.title,
        description=record.description,
        benchmark=record.benchmark,
        extent=methods.extent(areas),
        warnings=[*record.warnings, *(geography.area_map.problems if geography else ())],
        failed=[each for each in checks if each.status == "look" and each.finding not in warned],
        choices=choices,
        headlines=[
            line for view in every_view for line in _headlines(view, table, place, thresholds[0])
        ],
        figures=figures,
        atlas=atlas_of(geography.area_map) if geography and has_atlas else None,
        undrawn=_undrawn(len(parts)),
        level=f"{100 * level:g}%",
        thresholds=" and at ".join(f"{100 * threshold:g}%" for threshold in thresholds),
        grades=list(table["reliability"].value_counts(sort=False).loc[lambda n: n > 0].index),
        has_zero_se=(table["direct_se"] == 0).any(),
        has_shrinkage="shrinkage" in table,
        row_grades=list(table["reliability"]),
        row_views=row_keys(choices, table.index),
        row_places=row_places.tolist(),
        estimates=report_table.estimates(table, labels),
        change=change,
        parameters=report_table.parameters(parameters.head(_MOST_PARAMETERS)),
        more_parameters=max(0, len(parameters) - _MOST_PARAMETERS),
        calls=record.calls,
        validation=None if record.validation is None else report_table.extra(record.validation),
        checks=checks,
        extra_tables={each.title: report_table.extra(each.frame) for each in record.tables},
        methods=methods.paragraph(record, level, thresholds),
        method=f"{_METHODS.get(record.method, record.method)}: "
        f"{sizes['chain']} × {sizes['draw']:,} draws",
        seed=record.seed,
        versions=", ".join(f"{name} {version}" for name, version in record.versions.items()),
    )


def _filled(**content: Any) -> str:
    folder = files("sae_pymc.results.report")
    page, sheet, script = (
        (folder / f"report.{kind}").read_text("utf-8") for kind in ("html", "css", "js")
    )
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return environment.from_string(page).render(
        style=sheet, script=script, script_digest=digest, **content
    )


def _pooled_figures(
    record: Record,
    table: pd.DataFrame,
    choices: list[Choice],
    residuals: pd.Series,
    thresholds: Sequence[float],
) -> list[pictures.Picture]:
    """The figures that judge the model take all years together, but never two indicators."""
    pooled = [choice.name for choice in choices if choice.name != INDICATOR]
    scope = f", every {' and '.join(pooled)}" if pooled else ""
    figures = []
    for view in list(views(choices, [INDICATOR]))[: pictures.MOST_PARTS]:
        part = pictures.whole_part(record, table, view)
        figures += pictures.comparisons(part, thresholds, scope)
    if residuals.notna().any():
        figures.append(pictures.residuals(residuals, scope, survey_weights(record)))
    return figures


def _undrawn(count: int) -> str:
    if count <= pictures.MOST_PARTS:
        return ""
    return (
        f"To keep this file small, {pictures.MOST_PARTS} of the {count:,} combinations have "
        "figures of their own, the latest first. The table has them all."
    )


def _headlines(
    view: View, table: pd.DataFrame, place: str, threshold: float
) -> list[tuple[View, str, str]]:
    table = view.rows(table)
    if table.empty:
        return []
    before, after = direct_cv(table), table["cv"].to_numpy()
    has_direct = table["direct"].notna().groupby(level=place, observed=True).any()
    unsampled = int((~has_direct).sum())
    coverage = f"{unsampled:,} without a direct estimate" if unsampled else "all with a sample"
    named = f" ({view.suffix.removeprefix(', ')})" if view.suffix else ""
    lines = [(f"{len(has_direct):,}", f"areas{named}, {coverage}")]
    if (both := np.isfinite(before) & np.isfinite(after)).any():
        among = "" if both.all() else f", among the {both.sum():,} with both"
        lines.append(
            (
                f"{np.median(after[both]):.1%}",
                f"median CV, against {np.median(before[both]):.1%} for direct estimates{among}",
            )
        )
    against = f", against {(before <= threshold).sum():,} of the direct estimates"
    lines.append(
        (
            f"{(after <= threshold).sum():,} of {len(table):,}",
            f"estimates have a CV of at most {100 * threshold:g}%{against if both.any() else ''}",
        )
    )
    return [(view, *line) for line in lines]
