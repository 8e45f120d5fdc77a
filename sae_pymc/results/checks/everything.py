"""All the checks of a fit: the common ones, for each indicator, then the spatial and its own."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sae_pymc.errors import InputError
from sae_pymc.results.checks import spatial
from sae_pymc.results.checks.diagnostics import (
    Check,
    Diagnostics,
    checks_of_the_whole,
    diagnose,
    judged,
    not_run,
    residuals,
)
from sae_pymc.results.estimates import estimates
from sae_pymc.results.record import Record
from sae_pymc.results.rows import table_index
from sae_pymc.results.selection import each_outcome, only_category, shown_part


def all_checks(record: Record) -> Diagnostics:
    # Moving the estimates to the survey's figures would hide a model that runs high or low.
    record = replace(record.modelled, warnings=record.warnings)
    # The checks judge by the errors that the model took.
    record = replace(record, areas=replace(record.areas, design_se=None))
    found = _by_indicator(record) if record.areas.has_indicators else _by_outcome(record)
    checks = found.checks.copy()
    if record.areas.neighbours:
        checks.loc["spatial pattern"] = [*_spatial_pattern(record, found), spatial.READING]
    for table in record.tables:
        checks.loc[table.title] = [table.status, np.nan, np.nan, table.text, table.reading]
    return Diagnostics(checks, found.residuals, {each.title: each.frame for each in record.tables})


def area_residuals(record: Record) -> pd.Series:
    """Leave-one-out residuals by area. Those of a poverty map are the same for every indicator."""
    part = shown_part(record.modelled, None, None)
    return residuals(part, table_index(part.areas.labels, part.areas.categories))


def _by_indicator(record: Record) -> Diagnostics:
    """The checks of each average.

    The direct estimate of any other indicator, such as a Gini coefficient from ten households, is
    too biased to check against.
    """
    names = list(record.areas.categories)  # type: ignore[arg-type]
    averages = [name for name in names if name in (record.areas.averages or names)] or names[:1]
    # No part need check the chains, and only the first the residuals.
    first, *others = (replace(only_category(record, name), independent=True) for name in averages)
    found = diagnose(first, estimates(first))
    others = [replace(part, no_comparison="Done already.") for part in others]
    frames = [found.checks, *(diagnose(part, estimates(part)).checks for part in others)]
    return _joined(record, found, frames, averages)


def _by_outcome(record: Record) -> Diagnostics:
    """Outcomes may differ in their units, so direct estimates are checked one outcome at a time."""
    found, parts = diagnose(record, estimates(record)), each_outcome(record)
    if len(parts) == 1 or (record.likelihood is not None and record.likelihood.per_unit):
        return found
    each = [replace(part, independent=True, no_comparison="Done already.") for _, _, part in parts]
    frames = [diagnose(part, estimates(part)).checks for part in each]
    return _joined(record, found, frames, [name for name, _, _ in parts])


def _joined(
    record: Record, found: Diagnostics, frames: list[pd.DataFrame], names: list[Any]
) -> Diagnostics:
    """Each check states its finding for each of some parts, and takes the status of the worst."""
    checks, whole = found.checks.copy(), checks_of_the_whole(record)
    for name, result in whole.items():
        checks.loc[name, list(result._fields)] = list(result)
    for check in checks.index.difference([*whole, "residuals"]):
        rows = pd.DataFrame([frame.loc[check] for frame in frames], index=names)
        worst = rows["status"].map({"look": 0, "ok": 1, "not run": 2}).idxmin()
        checks.loc[check] = rows.loc[worst]
        checks.loc[check, "finding"] = " ".join(
            f"For {name}: {text}" for name, text in rows["finding"].items()
        )
    return replace(found, checks=checks)


def _spatial_pattern(record: Record, found: Diagnostics) -> Check:
    if record.likelihood is None or len(found.residuals) != record.likelihood.observed.size:
        return not_run("It needs one leave-one-out residual for each observation.")
    values = found.residuals.to_numpy().reshape(len(record.likelihood.area), -1)
    try:
        each = [spatial.residual_moran(record.areas, record.likelihood.area, x) for x in values.T]
    except InputError as reason:
        return not_run(str(reason))
    moran = min(each, key=lambda x: x.p_value)  # of the categories, if there are any
    finding = (
        f"Moran's I of the leave-one-out residuals is {moran.value:.2f}, where no pattern gives "
        f"about {moran.expected:z.2f}"
    )
    return judged(moran.value, min(1.0, len(each) * moran.p_value), finding)
