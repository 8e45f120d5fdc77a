"""All that a release says. Its files are made from this, which holds no withheld value."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from sae_pymc.errors import InputError, collected_warnings, listing, warn
from sae_pymc.files.writing import distinct_names
from sae_pymc.inputs.regions import weights_of
from sae_pymc.results.checks.area_effects import region_warning
from sae_pymc.results.checks.changes import change_warning
from sae_pymc.results.record import Record
from sae_pymc.results.release import words
from sae_pymc.results.release.levels import (
    AREAS,
    REVISIONS,
    WHOLE,
    Geography,
    Level,
    asked_levels,
    geography_of,
)
from sae_pymc.results.release.measures import Measure, measures_of, periods_of
from sae_pymc.results.release.options import Options
from sae_pymc.results.release.withholding import CONFIDENTIAL, WITHHELD, published
from sae_pymc.results.report.views import Choice, choices_of
from sae_pymc.results.revisions import between, is_fully_recorded, same_rows
from sae_pymc.results.rows import table_index
from sae_pymc.results.selection import groups_of


@dataclass(frozen=True, eq=False)
class Content:
    """``categories`` are the measures', if the fit has any. ``sections`` are headed paragraphs."""

    title: str
    outcome: str
    levels: list[Level]
    measures: list[Measure]
    categories: pd.Index | None
    choices: list[Choice]
    time: str | None
    has_weights: bool
    sections: dict[str, list[str]]
    key: dict[str, str]
    revisions: pd.DataFrame | None = None

    def table(self, level: Level) -> pd.DataFrame:
        """A level's rows, with each place's categories together."""
        own = [x for x in self.measures if level.key in x.tables]
        parts = [x.tables[level.key].reset_index(drop=True) for x in own]
        table = pd.concat(parts).sort_index(kind="stable")
        text = table.select_dtypes(exclude="number").columns
        table[text] = table[text].fillna("")
        table.insert(0, "name", level.places["name"].to_numpy()[table.index])
        categories = self.categories
        if categories is not None:
            categories = categories[[level.key in x.tables for x in self.measures]]
        return table.set_axis(table_index(level.labels, categories))

    @property
    def listed(self) -> list[Level]:
        return [
            x for x in self.levels if x.is_listed and any(x.key in m.tables for m in self.measures)
        ]

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {level.key: self.table(level) for level in self.listed}
        tables |= {} if self.revisions is None else {REVISIONS: self.revisions}
        return {  # the user's column of codes may be called "name"
            key: table.rename_axis([f"{x}_code" if x in table else x for x in table.index.names])
            for key, table in tables.items()
        }

    def measure_of(self, index: pd.Index) -> list[Measure]:
        """That of each row of a table."""
        if self.categories is None:
            return self.measures * len(index)
        return [self.measures[at] for at in self.categories.get_indexer(index.get_level_values(-1))]


def content_of(record: Record, options: Options, previous: Record | None) -> Content:
    geography = geography_of(record, options)
    measures = published(measures_of(geography, options), geography, options)
    for message in _doubts(geography, measures):
        warn(message, depth=3)
    content = _content(geography, measures, options)
    if previous is None:
        return content
    table = between(previous, record)
    shown = _published_revisions(table, content, _earlier(previous, record, options, content))
    # The last note counts the rows by status, confidential ones included.
    shown.attrs = {"changed": table.attrs["changed"], "notes": table.attrs["notes"][:-1]}
    is_known = is_fully_recorded(previous, record)
    about = {"Revisions": words.revisions(table.attrs["changed"], is_known, shown["status"])}
    return replace(content, revisions=shown, sections=content.sections | about)


def _content(geography: Geography, measures: list[Measure], options: Options) -> Content:
    areas, categories = geography.record.areas, None
    choices = choices_of(areas, geography.apart, indicators=False)
    if areas.categories is not None:
        name = table_index(areas.labels[:1], areas.categories).names[-1]
        categories = pd.Index([x.category for x in measures], name=name, tupleize_cols=False)
        choices.append(Choice(name, categories, 0, []))
    outcome = words.outcome(geography.record, options)
    flags = {flag for x in measures for table in x.tables.values() for flag in table["flag"]}
    return Content(
        words.title(outcome, geography, options), outcome, geography.levels, measures, categories,
        choices, geography.time, geography.has_weights, words.sections(geography, options),
        words.key(flags, options, measures),
    )  # fmt: skip


def _doubts(geography: Geography, measures: list[Measure]) -> list[str]:
    """What the publisher must know, and the public need not."""
    record, found = geography.record, []
    for level in geography.levels[1:-1]:
        found.append(region_warning(record, [*level.columns, *geography.apart], None))
    if all(measure.tables[AREAS]["estimate"].isna().all() for measure in measures):
        found.append(
            "Every area is withheld. max_cv= is a fraction, max_width= is in the published unit, "
            "such as percentage points, and min_population= is in that of the sizes."
        )
    if len(geography.levels) > 1 + (not geography.whole.is_listed) and (
        alone := [x.category for x in measures if WHOLE not in x.tables]
    ):
        found.append(f"An indicator that is no average is given for areas only: {listing(alone)}.")
    if geography.time is not None:
        for start, end in pairwise(periods_of(geography)):
            found.append(change_warning(record, geography.time, start, end))
        others = [name for name in record.areas.labels.names if name != geography.time]
        place, places = groups_of(record.areas, others)
        if (is_partial := np.bincount(place) < len(periods_of(geography))).any():
            found.append(
                f"Some areas have no row for some '{geography.time}', so larger places lack "
                f"them then, and some changes are blank: {listing(places[is_partial], 3)}. A row "
                "with no estimate in the model's table is predicted."
            )
    return list(filter(None, found))


def _earlier(old: Record, new: Record, options: Options, content: Content) -> pd.DataFrame:
    """The areas' table that the same rules give for the previous fit."""
    at, lent = same_rows(old.areas.labels, new.areas.labels), old.areas.all_columns
    for name in asked_levels(options.levels):
        if name not in lent and name in new.areas.attributes:
            lent[name] = new.areas.attributes[name].iloc[at].where(at >= 0).to_numpy()
    weights, kept = options.weights, None
    if weights is not None and not (isinstance(weights, str) and weights in lent):
        today = np.append(weights_of(new.areas, weights), 0)[at]
        lent[weights := distinct_names([*map(str, lent.columns), "weight"])[-1]] = today
    if content.categories is not None:
        kept = content.categories.intersection(old.areas.categories)
        if kept.empty:
            raise InputError(f"The previous fit has none of {listing(content.categories)}.")
    options = replace(options, names=None, totals=False, category=kept, weights=weights)
    try:
        with collected_warnings():
            geography = geography_of(
                replace(old, areas=replace(old.areas, attributes=lent)), options
            )
            measures = published(measures_of(geography, options, False), geography, options)
    except InputError as error:
        raise InputError(f"The rules cannot be applied to the previous fit. {error}") from None
    return _content(geography, measures, options).table(geography.levels[0])


def _published_revisions(
    table: pd.DataFrame, content: Content, earlier: pd.DataFrame
) -> pd.DataFrame:
    """A row that either fit withholds shows no number. A confidential one has no rank either."""
    if content.categories is not None:
        table = table[table.index.get_level_values(-1).isin(content.categories)]
    now, measures = content.table(content.levels[0]), content.measure_of(table.index)
    at = [same_rows(table.index, x.index) for x in (earlier, now)]
    flags = [np.append(x["flag"], "")[rows] for x, rows in zip((earlier, now), at, strict=True)]
    withheld = np.select([(flags[0] == x) | (flags[1] == x) for x in WITHHELD], WITHHELD, "")
    shown = pd.DataFrame(table).copy()
    factor, places = np.array([(x.unit.factor, x.decimals["estimate"]) for x in measures]).T
    for name, more in {"old": 0, "new": 0, "revision": 0, "mc_error": 1}.items():
        shown[name] = list(map(round, shown[name] * factor, (places + more).astype(int).tolist()))
    numbers = ["old", "new", "revision", "sds", "mc_error"]
    shown["sds"] = shown["sds"].round(2).where(np.isfinite(shown["sds"]))
    shown[numbers] = shown[numbers] + 0.0
    shown.loc[withheld != "", numbers] = np.nan
    came_or_went = shown["status"].isin(["added", "removed"])
    shown["status"] = shown["status"].mask((withheld == CONFIDENTIAL) & ~came_or_went, "withheld")
    shown["flag"] = withheld
    names = [np.append(x["name"], "")[rows] for x, rows in zip((earlier, now), at, strict=True)]
    shown.insert(0, "name", np.where(at[1] >= 0, names[1], names[0]))
    is_last = withheld == CONFIDENTIAL
    return shown.iloc[np.lexsort((np.where(is_last, at[1], 0), is_last))]
