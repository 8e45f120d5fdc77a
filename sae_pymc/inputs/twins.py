"""Two spellings of one label inside one table."""

import unicodedata
from collections.abc import Callable

import numpy as np
import pandas as pd

from sae_pymc.errors import InputError, warn
from sae_pymc.inputs.spellings import label_key, letters

_MOST_SHOWN = 6


def check_areas(areas: pd.Index, what: str) -> None:
    """Refuse an area that is spelled in two ways. Warn where accents or punctuation differ."""
    for level in range(areas.nlevels):
        labels = areas.unique(level)
        if not _twins(labels, letters):
            continue
        if twins := _in_one_place(areas, level, label_key):
            raise InputError(
                f"Column '{labels.name}' of the {what} has labels that differ only in case, "
                f"spacing, leading zeros, type or Unicode form: {_shown(twins)}. Spell each area "
                "one way. If they are different areas, give them labels that differ by more."
            )
        if twins := _in_one_place(areas, level, letters):
            _warn(labels, twins, what)


def check_levels(labels: pd.Index, what: str) -> None:
    """The same for the levels of a group, of which "a" and "A" may well be two."""
    for level in range(labels.nlevels):
        refuse_lookalikes(labels.unique(level), what)
        if _twins(labels.unique(level), letters) and (
            twins := _in_one_place(labels, level, letters)
        ):
            _warn(labels.unique(level), twins, what)


def refuse_lookalikes(labels: pd.Index, what: str) -> None:
    """Refuse labels that no reader could tell apart."""
    if twins := _twins(labels, lambda x: " ".join(unicodedata.normalize("NFC", str(x)).split())):
        raise InputError(
            f"Column '{labels.name}' of the {what} has labels that differ only in spacing, "
            f"type or Unicode form: {_shown(twins)}. Spell each area one way."
        )


def _twins(labels: pd.Index, key: Callable[[object], str]) -> list[object]:
    """The distinct ``labels`` that share their key, side by side."""
    if labels.dtype.kind in "biufM":
        return []
    items = labels.tolist()
    keys = list(map(key, items))
    if len(set(keys)) == len(keys):
        return []
    codes = pd.factorize(np.array(keys, dtype=object))[0]
    counts = np.bincount(codes)
    return [items[at] for at in np.argsort(codes, kind="stable") if counts[codes[at]] > 1]


def _in_one_place(domains: pd.Index, level: int, key: Callable[[object], str]) -> list[object]:
    """DeWitt in one state and Dewitt in another are two counties. In two years they are one."""
    frame = domains.to_frame(index=False).set_axis(range(domains.nlevels), axis=1)
    spread = frame.groupby(level, sort=False).nunique()
    parents = [other for other in spread if spread[other].median() == 1]
    places = frame.groupby(parents, sort=False)[level] if parents else [(None, frame[level])]
    return [twin for _, own in places for twin in _twins(pd.Index(own.unique()), key)]


def _shown(twins: list[object]) -> str:
    return ", ".join(map(repr, list(dict.fromkeys(twins))[:_MOST_SHOWN]))


def _warn(labels: pd.Index, twins: list[object], what: str) -> None:
    warn(
        f"Column '{labels.name}' of the {what} has the labels {_shown(twins)}. If they mean the "
        "same, spell them one way.",
        depth=4,
    )
