"""The levels of a population's columns, beside those of its survey.

``levels`` has a frame for each column, with the population's sizes as (areas, levels).
"""

import re
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from sae_pymc._types import Mask
from sae_pymc.errors import InputError, listing
from sae_pymc.files.totals import is_total_name
from sae_pymc.inputs.labels import found_labels, with_value_labels
from sae_pymc.inputs.random_terms import RandomTerm
from sae_pymc.inputs.spellings import letters, similar_names
from sae_pymc.inputs.time import is_time, times_if_any

Levels: TypeAlias = Mapping[str, pd.DataFrame]

_EVERYONE = re.compile(r"(?i)\W*(all[ _](ages|persons|people)|both[ _]sexes|_t|ambos sexos)\W*")
# These are ordinary words or codes too, so the sizes must bear them out.
_PERHAPS_EVERYONE = re.compile(
    r"(?i)\W*(all|both|any|every)\b.{0,25}|\W*(t|tot|persons|people|tous|toutes|tod[oa]s|ambos.*"
    r"|tutti|alle|beide.*)\W*"
)
_RANGE = re.compile(
    r"(?i)\D*(\d+) ?(?:(?:-|–|to) ?(\d+)|\+|(?:years )?(?:and|or) (?:over|more))\D*"
)
_OF_A_CENSUS = re.compile(
    r"(?i)((census|ref\w*)[ _.]?)?(year|yr|date|time|period|time_period)|census"
)
_YES_OR_NO = {"yes", "no", "y", "n", "true", "false"}
_MOST_AREAS, _ROUNDING, _ROUGHLY, _FEWEST_AREAS = 0.8, 0.005, 0.02, 5
# A sample would miss a level by chance less than once in 20,000 times, if it expects so many.
_SURE_UNITS = 10


def _sampled(sample: pd.DataFrame, levels: pd.Index) -> Mask | None:
    """The levels that the sample has; None if it lacks the column, or codes it otherwise."""
    return _matched(sample, levels.name, levels) if levels.name in sample else None


def _matched(sample: pd.DataFrame, name: str, levels: pd.Index) -> Mask | None:
    own = pd.Index(sample[name].dropna().unique().tolist(), name=name, tupleize_cols=False)
    at = found_labels(with_value_labels(own, sample), levels)
    return np.isin(np.arange(len(levels)), at) if 2 * np.sum(at >= 0) > len(at) else None


def counted_twice(sample: pd.DataFrame, levels: Levels, area: list[str]) -> dict[str, str]:
    """By column, a warning that its levels seem to hold some units twice. A total is refused."""
    found = {}
    for name, frame in levels.items():
        if (np.count_nonzero(frame.to_numpy(), axis=1) <= 1).all():
            continue
        sampled = _sampled(sample, frame.columns)
        unsampled = [at for at in range(frame.shape[1]) if sampled is None or not sampled[at]]
        doubts = [
            *(_total(frame, at, sampled is not None) for at in unsampled),
            *(_overlap(frame, at) for at in unsampled),
            _stacked(frame.columns) if len(unsampled) and name not in area else "",
        ]
        if any(doubts):
            found[name] = next(filter(None, doubts))
    return found


def _total(frame: pd.DataFrame, at: int, is_surveyed: bool) -> str:
    name, level, sizes = frame.columns.name, frame.columns[at], frame.to_numpy()
    sizes = sizes[sizes[:, at] > 0]
    if sizes.shape[1] < 3 or not len(sizes):
        return ""
    total, parts = sizes[:, at], np.delete(sizes, at, axis=1)
    rest, largest = parts.sum(axis=1), parts.max(axis=1)
    if np.mean((total >= largest) & (2 * rest >= total)) < _MOST_AREAS:
        return ""

    def adds_up(tolerance: float) -> bool:
        return bool(np.mean(np.abs(total - rest) <= tolerance * total) >= _MOST_AREAS)

    advice = f"Leave out the rows whose '{name}' is '{level}'"
    is_named = is_total_name(level) or _EVERYONE.fullmatch(str(level))
    if is_named or (_PERHAPS_EVERYONE.fullmatch(str(level)) and adds_up(_ROUGHLY)):
        raise InputError(
            f"'{level}' in column '{name}' of the population is a total of the other levels, so "
            f"everybody would be counted twice. {advice}."
        )
    has_a_twin = np.median(largest / total) > 1 - _ROUGHLY  # as women beside men and a few others
    if not adds_up(_ROUNDING) or has_a_twin:
        return ""
    if not is_surveyed and len(np.unique(total)) < _FEWEST_AREAS:
        return ""
    return (
        f"In the population, '{level}' in column '{name}' is as large as the other levels "
        "together, area by area. If it is their total, everybody is counted twice. "
        f"{advice}, if so."
    )


def _overlap(frame: pd.DataFrame, at: int) -> str:
    """A range such as 18-64 that holds two others, and is at least as large as they are."""
    if (own := _range(frame.columns[at])) is None or is_time(frame.columns):
        return ""
    ranges = map(_range, frame.columns)
    inside = [x is not None and x != own and own[0] <= x[0] and x[1] <= own[1] for x in ranges]
    sizes, parts = frame.to_numpy()[:, at], frame.to_numpy()[:, inside]
    holds = (sizes >= parts.max(axis=1, initial=0)) & (np.count_nonzero(parts, axis=1) > 1)
    if np.mean(holds) < _MOST_AREAS:
        return ""
    return (
        f"In column '{frame.columns.name}' of the population, '{frame.columns[at]}' spans "
        f"{listing(frame.columns[inside], 3)}, so those units are counted twice. Keep only levels "
        "that do not overlap."
    )


def _range(level: object) -> tuple[float, float] | None:
    found = _RANGE.fullmatch(str(level))
    return None if found is None else (float(found[1]), float(found[2] or "inf"))


def _stacked(levels: pd.Index) -> str:
    if not _OF_A_CENSUS.fullmatch(name := str(levels.name)) or times_if_any(levels) is None:
        return ""
    return (
        f"The population has rows for {listing(levels, 4)} in column '{name}', which were added "
        "up. If each is a count of the same units, keep one, or add that column to area=."
    )


def unsampled(
    sample: pd.DataFrame, area: list[str], terms: Sequence[RandomTerm], levels: Levels
) -> tuple[list[str], list[str]]:
    """Notes and warnings on levels that most areas have, such as an age, and the sample lacks."""
    notes, warnings = list[str](), list[str]()
    shared = [term for term in terms if term.role == "group" and not set(area) <= set(term.groups)]
    for name in dict.fromkeys(x for term in shared for x in term.groups if x in levels):
        sizes, labels = levels[name].to_numpy(), levels[name].columns
        if (sampled := _sampled(sample, labels)) is None or is_time(labels):
            continue
        if not (lacking := ~sampled & (np.mean(sizes > 0, axis=0) > 0.5)).any():
            continue
        shares = sizes[:, lacking].sum(axis=0) / sizes.sum()
        text = (
            f"Nobody in the sample has the level {listing(labels[lacking], 5)} of '{name}', which "
            f"is {shares.sum():.1%} of the population. It is predicted as if like the other levels."
        )
        if shares.max() * len(sample) < _SURE_UNITS:
            notes.append(text)
        else:
            warnings.append(
                f"{text} If the survey does not cover it, leave its rows out of the population; if "
                "it codes it otherwise, use one coding."
            )
    return notes, warnings


def misnamed(
    sample: pd.DataFrame, terms: Sequence[RandomTerm], available: list[str], levels: Levels
) -> list[str]:
    """Warn of a term that is averaged over, though the population seems to have its column."""
    spare, found = [name for name in available if name not in sample], {}
    for term in terms:
        for name in (x for x in term.groups if x in sample and x not in available):
            if other := next((x for x in spare if _is_same(sample, name, x, levels.get(x))), None):
                found[name] = (
                    f"The population has no column '{name}', so the estimates average over {term} "
                    f"and are not poststratified by it. If its column '{other}' is that one, give "
                    "both the same name and coding."
                )
    return list(found.values())


def _is_same(sample: pd.DataFrame, name: str, other: str, sizes: pd.DataFrame | None) -> bool:
    if sizes is None or letters(name) == letters(other):
        return letters(name) == letters(other)
    labels, is_alike = sizes.columns, bool(similar_names(name, [other]))
    if (matched := _matched(sample, name, labels)) is None:
        return is_alike and len(labels) == sample[name].nunique()
    # Any two columns may have the levels 1, 2 and 3, or "yes" and "no".
    words = {letters(label) for label in labels} - _YES_OR_NO
    are_words = len(words) > 1 and not any(map(str.isdecimal, words))
    return is_alike or (are_words and matched.mean() > 0.5)
