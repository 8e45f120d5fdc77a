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
from sae_pymc.inputs.time import is_time

Levels: TypeAlias = Mapping[str, pd.DataFrame]

# These are ordinary words or codes too, so the sizes must bear them out.
_EVERYONE = re.compile(
    r"(?i)\W*(all|both|any|every)\b.{0,25}|\W*(_?t|tot|persons|people|tous|toutes|tod[oa]s|ambos.*"
    r"|tutti|alle|beide.*)\W*"
)
_MOST_AREAS, _ROUNDING, _FEWEST_AREAS = 0.8, 0.005, 5
# A sample would miss a level by chance less than once in 20,000 times, if it expects so many.
_SURE_UNITS = 10


def _sampled(sample: pd.DataFrame, levels: pd.Index) -> Mask | None:
    """The levels that the sample has; None if it lacks the column, or codes it otherwise."""
    return _matched(sample, levels.name, levels) if levels.name in sample else None


def _matched(sample: pd.DataFrame, name: str, levels: pd.Index) -> Mask | None:
    own = pd.Index(sample[name].dropna().unique().tolist(), name=name, tupleize_cols=False)
    at = found_labels(with_value_labels(own, sample), levels)
    return np.isin(np.arange(len(levels)), at) if 2 * np.sum(at >= 0) > len(at) else None


def totals(sample: pd.DataFrame, levels: Levels) -> dict[str, str]:
    """Refuse a level that is called a total and is one. Warn, by column, if it only adds up so."""
    found = {}
    for name, frame in levels.items():
        sizes = frame.to_numpy()
        if sizes.shape[1] < 3 or (np.count_nonzero(sizes, axis=1) <= 1).all():
            continue
        sampled = _sampled(sample, frame.columns)
        for at, level in enumerate(frame.columns):
            if sampled is not None and sampled[at]:
                continue
            own = sizes[sizes[:, at] > 0]
            total, rest = own[:, at], own.sum(axis=1) - own[:, at]
            if (
                not len(own)
                or np.mean((total == own.max(axis=1)) & (2 * rest >= total)) < _MOST_AREAS
            ):
                continue
            advice = f"Leave out the rows whose '{name}' is '{level}'"
            if is_total_name(level) or _EVERYONE.fullmatch(str(level)):
                raise InputError(
                    f"'{level}' in column '{name}' of the population is a total of the other "
                    f"levels, so everybody would be counted twice. {advice}."
                )
            adds_up = np.mean(np.abs(total - rest) <= _ROUNDING * total) >= _MOST_AREAS
            if adds_up and (sampled is not None or len(np.unique(total)) >= _FEWEST_AREAS):
                found[name] = (
                    f"In the population, '{level}' in column '{name}' is as large as the other "
                    f"levels together, area by area. If it is their total, everybody is counted "
                    f"twice. {advice}, if so."
                )
    return found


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
    are_words = len(labels) > 2 and not any(letters(x).isdecimal() for x in labels)
    return is_alike or (are_words and matched.mean() > 0.5)
