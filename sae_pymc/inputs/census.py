"""A population set beside its survey, and completed where it leaves out periods or areas."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sae_pymc._types import Array, IntArray, Table
from sae_pymc.errors import InputError, listing
from sae_pymc.files.codes import VALUE_LABELS
from sae_pymc.inputs import census_levels
from sae_pymc.inputs.domains import domain_of_rows, factorize_domains, found_domains, match_domains
from sae_pymc.inputs.formulas import Formula
from sae_pymc.inputs.frames import nonnegative, require_columns
from sae_pymc.inputs.labels import factorize, found_labels, with_value_labels
from sae_pymc.inputs.population_source import Completed, column_names, pieces
from sae_pymc.inputs.random_terms import RandomTerm, group_columns, term_columns
from sae_pymc.inputs.spellings import respellings, typing_errors, with_nearest
from sae_pymc.inputs.time import is_time, times_if_any
from sae_pymc.inputs.twins import check_areas

_WHAT = "population"
_MOST_LEVELS, _FEWEST_SIZES = 150, 5
# When no more of the survey's areas than this share are missing, a mistake is as likely a cause.
_FEW_AREAS = 0.15
_LEAST_LIKENESS = 0.75  # one letter in four


@dataclass(frozen=True, eq=False)
class CheckedPopulation:
    """The table that a model reads. Its last ``outside`` areas are only the survey's."""

    source: Table
    outside: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def checked_population(
    source: Table,
    sample: pd.DataFrame,
    area: list[str],
    size: str | None,
    formula: Formula,
    terms: Sequence[RandomTerm] = (),
    also_read: Sequence[str | None] = (),
    exposure: Array | None = None,
) -> CheckedPopulation:
    """``also_read`` are the population's further columns. ``exposure`` is each sampled row's."""
    source, notes = _for_each_period(source, sample, area)
    available, terms = column_names(source), [term for term in terms if not term.anonymous]
    require_columns(available, [*area, *([] if size is None else [size])], _WHAT)
    groups = [name for name in group_columns(terms) if name not in area]
    # Only a table of cells can hold totals, and only a lacking column can have another name.
    look_at = available if size is not None or not set(groups) <= set(available) else groups
    areas, levels = _scan(source, area, size, [x for x in look_at if x not in (*area, size)])
    check_areas(areas, _WHAT)
    warnings = census_levels.misnamed(sample, terms, available, levels)
    totals = {}
    if size is not None:
        of_domains = _levels_of_domains(source, area, size) if len(area) > 1 else {}
        totals = census_levels.counted_twice(sample, levels | of_domains, area)
        warnings += _repeated_rows(source, size)
    rest = {name: sizes for name, sizes in levels.items() if name not in totals}
    unsampled_notes, unsampled_warnings = census_levels.unsampled(sample, area, terms, rest)
    notes, warnings = notes + unsampled_notes, [*warnings, *totals.values(), *unsampled_warnings]

    codes, sampled = factorize_domains(sample, area)
    position = found_domains(sampled, areas, "Sampled areas", "the population")
    if (position >= 0).all():
        return CheckedPopulation(source, 0, tuple(notes), tuple(warnings))
    outside = sampled[position < 0]
    if (position < 0).all():
        match_domains(sampled, areas, "Sampled areas", "the population")
    _refuse_unknown_sizes(formula, terms, outside)
    note, is_doubtful = _outside_finding(sampled, position, areas, np.bincount(codes))
    (warnings if is_doubtful else notes).append(note)
    read = [*area, *formula.covariates, *term_columns(terms), *filter(None, also_read)]
    rows = position[codes] < 0
    stand_in = _stand_in(source, sample[rows], [x for x in dict.fromkeys(read) if x in available])
    # Each row twice over, since an area whose units are all sampled would count as known.
    units = np.ones(len(stand_in)) if exposure is None else exposure[rows]
    if size is not None:
        stand_in[size] = units
    copies = 2 if size is not None else 2 * np.ceil(units).astype(np.intp)
    check_areas(factorize_domains(stand_in, area)[1], "data")
    twice = stand_in.iloc[np.arange(len(stand_in)).repeat(copies)].reset_index(drop=True)
    source = replace(source if isinstance(source, Completed) else Completed.of(source), extra=twice)
    return CheckedPopulation(source, len(outside), tuple(notes), tuple(warnings))


def _for_each_period(
    source: Table, sample: pd.DataFrame, area: list[str]
) -> tuple[Table, list[str]]:
    """One census serves every week of a survey. It could not serve each sex."""
    lacking = [name for name in area if name not in column_names(source)]
    if not 0 < len(lacking) < len(area):
        return source, []
    for name in lacking:
        if not is_time(factorize(sample, name)[1]):
            return source, []
    codes, labels = factorize_domains(sample, lacking)
    periods = sample[lacking].iloc[np.unique(codes, return_index=True)[1]]
    if len(lacking) == 1 and (times := times_if_any(labels, periods.dtypes.iloc[0])) is not None:
        periods = periods.iloc[np.argsort(times)]
    note = (
        f"The population has no column {listing(lacking)}, so it is taken to be the same in each "
        f"of the sample's {len(periods):,} periods."
    )
    return replace(Completed.of(source), periods=periods.reset_index(drop=True)), [note]


def _scan(
    source: Table, area: list[str], size: str | None, columns: list[str]
) -> tuple[pd.Index, dict[str, pd.DataFrame]]:
    """The areas; and for each column that has few levels, the sizes as (areas, levels)."""
    found, attrs = [], {}
    parts: dict[str, list[pd.DataFrame]] = {name: [] for name in columns}
    for piece in pieces(source, list(dict.fromkeys([*area, *columns, *filter(None, [size])]))):
        codes, labels = factorize_domains(piece, area, _WHAT)
        found.append(labels.to_frame(index=False))
        attrs, rows = piece.attrs, domain_of_rows(piece, area)
        count = None if size is None else nonnegative(piece, size, rows, _WHAT)
        for name in list(parts):
            is_first = len(found) == 1
            if (is_first and len(labels) == len(piece)) or (
                (sizes := _by_level(piece[name], codes, len(labels), count)) is None
            ):
                del parts[name]
            else:
                parts[name].append(sizes)
    every = pd.concat(found, ignore_index=True)
    every.attrs = {VALUE_LABELS: attrs[VALUE_LABELS]} if VALUE_LABELS in attrs else {}
    codes, labels = factorize_domains(every, area, _WHAT)
    levels = {}
    for name, own in parts.items():
        sizes = own[0] if len(own) == 1 else pd.concat(own).groupby(codes).sum()
        levels[name] = sizes.set_axis(with_value_labels(sizes.columns.rename(name), every), axis=1)
    return labels, levels


def _levels_of_domains(source: Table, area: list[str], size: str) -> dict[str, pd.DataFrame]:
    """For each column of ``area`` that has few levels, the sizes as (the other columns, levels)."""
    found: dict[str, pd.DataFrame] = {}
    for name in area:
        found |= _scan(source, [other for other in area if other != name], size, [name])[1]
    return found


def _repeated_rows(source: Table, size: str) -> list[str]:
    first = next(pieces(source, column_names(source)))
    copies = first[size].value_counts()
    if len(copies) < _FEWEST_SIZES or np.gcd.reduce(copies.to_numpy()) == 1:
        return []
    if not first.astype(str).duplicated(keep=False).all():
        return []
    return [
        "Every row of the population is there more than once, and the copies were added up. If "
        "they are the same units, give population.drop_duplicates()."
    ]


def _by_level(
    values: pd.Series, area: IntArray, areas: int, count: Array | None
) -> pd.DataFrame | None:
    try:
        codes, levels = pd.factorize(values, use_na_sentinel=False)
    except (TypeError, NotImplementedError):  # lists or geometries
        return None
    if len(levels) > _MOST_LEVELS:
        return None
    sizes = np.bincount(area * len(levels) + codes, count, areas * len(levels))
    labels = pd.Index(levels.tolist(), dtype=object, tupleize_cols=False)
    return pd.DataFrame(sizes.reshape(areas, -1), columns=labels)


def _refuse_unknown_sizes(formula: Formula, terms: Sequence[RandomTerm], outside: pd.Index) -> None:
    needs = [formula.readable(alias) for alias in formula.of_areas]
    if needs := [*needs, *(str(term) for term in terms if term.kind == "by_size")]:
        raise InputError(
            f"Sampled areas not found in the population: {listing(outside)}. The formula has "
            f"{', '.join(needs)}, which only the population gives. Add those areas to it, or leave "
            "them out of the data."
        )


def _outside_finding(
    sampled: pd.Index, position: IntArray, areas: pd.Index, units: IntArray
) -> tuple[str, bool]:
    """What to say of the areas that the population lacks, and whether that looks like a mistake."""
    lacking, unsampled = position < 0, areas.delete(position[position >= 0])
    outside, are_few = sampled[lacking], lacking.sum() <= max(1, _FEW_AREAS * len(sampled))
    respelled = respellings(outside, areas)
    if are_few and not respelled:  # one name is missing from each table, and they are alike
        alike = typing_errors(outside[:200], areas, _LEAST_LIKENESS)
        respelled = {label: other for label, other in alike.items() if other in unsampled}
    if respelled:
        raise InputError(
            f"Sampled areas not found in the population: {with_nearest(respelled)}. Spell each "
            "area one way. If they are different areas, give them labels that differ by more."
        )
    text = (
        f"The population lacks {len(outside):,} of the {len(sampled):,} sampled areas: "
        f"{listing(outside, 5)}. Their {units[lacking].sum():,} rows inform the model, but the "
        "estimates, aggregates and benchmarks are of the population's areas alone."
    )
    alike = typing_errors(outside[:200], areas)
    if alike := {label: x for label, x in alike.items() if are_few or x in unsampled}:
        return f"{text} Check the spelling of {with_nearest(alike)}.", True
    have_successors = lacking.mean() <= 0.5 and 2 * len(unsampled) >= len(outside)
    if len(unsampled) and (are_few or have_successors or len(unsampled) > len(areas) / 2):
        others = f"since the population's {listing(unsampled, 5)} have no sample"
        return f"{text} Check that their codes have not changed, {others}.", True
    if are_few and units[lacking].min() < np.median(units) / 4:
        return f"{text} Check that no code is mistyped, or stands for 'missing'.", True
    return text, False


def _stand_in(source: Table, rows: pd.DataFrame, read: list[str]) -> pd.DataFrame:
    """Sampled ``rows`` as a part of the population, in its spellings. No result shows them.

    Columns that the model does not ``read`` have the values of the population's first row.
    """
    if lacking := [name for name in read if name not in rows]:
        raise InputError(
            f"The population lacks some sampled areas, so the data must give their "
            f"{listing(lacking)}. Add that column, or leave those areas out of the data."
        )
    first = next(pieces(source, column_names(source))).iloc[np.zeros(len(rows), np.intp)]
    filled = first.reset_index(drop=True).copy()
    labelled = [
        name for name in read if not {rows[name].dtype.kind, first[name].dtype.kind} <= {*"biuf"}
    ]
    known: dict[str, dict[object, None]] = {name: {} for name in labelled}
    for piece in pieces(source, labelled) if labelled else ():
        for name in labelled:
            known[name] |= dict.fromkeys(piece[name].dropna().unique().tolist())
    for name in read:
        filled[name] = (
            _respelled(rows, name, filled, known[name]) if name in known else rows[name].array
        )
    return filled


def _respelled(
    rows: pd.DataFrame, name: str, population: pd.DataFrame, known: dict[object, None]
) -> pd.Series:
    codes, own = factorize(rows, name)
    theirs = with_value_labels(pd.Index(list(known), name=name, tupleize_cols=False), population)
    at, is_text = found_labels(own, theirs), isinstance(theirs[0], str)
    labels = [
        theirs[place] if place >= 0 else str(label) if is_text else label
        for label, place in zip(own, at, strict=True)
    ]
    values = pd.Series(labels).iloc[codes].reset_index(drop=True)
    return values.astype(population[name].dtype) if (at >= 0).all() else values
