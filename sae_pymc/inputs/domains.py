"""Domains: the rows of an answer, named by one column or by several, as county and year are.

The labels of several columns are a ``MultiIndex``. Each function here does what its namesake in
`labels` does for one column.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from sae_pymc._types import IntArray
from sae_pymc.errors import InputError, listing
from sae_pymc.inputs.frames import RowNames
from sae_pymc.inputs.labels import (
    factorize,
    found_labels,
    match_labels,
    with_value_labels,
)
from sae_pymc.inputs.outcomes import OUTCOME
from sae_pymc.inputs.twins import check_areas, refuse_lookalikes

Columns: TypeAlias = str | Sequence[str]


def domain_columns(area: Columns, argument: str = "area") -> list[str]:
    """The names in a user's ``area``, which is one column or a list of them."""
    names = list(area) if isinstance(area, list | tuple | pd.Index) else [area]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"{argument} is the name of a column, or a list of such names, not {area!r:.60}."
        )
    if len(set(names)) < len(names):
        raise InputError(f"{argument} lists a column twice: {listing(names)}.")
    return names  # type: ignore[return-value]


def factorize_domains(
    frame: pd.DataFrame, area: Columns, what: str = "data"
) -> tuple[IntArray, pd.Index]:
    """Each row's domain, and the domains in order of appearance."""
    names = domain_columns(area)
    if len(names) == 1:
        return factorize(frame, names[0], what)
    columns = [factorize(frame, name, what) for name in names]
    codes = np.zeros(len(frame), dtype=np.intp)
    for more, labels in columns:
        refuse_lookalikes(labels, what)
        codes = pd.factorize(codes * len(labels) + more)[0]
    first = np.unique(codes, return_index=True)[1]
    domains = pd.MultiIndex.from_arrays([labels[own[first]] for own, labels in columns])
    return codes, with_value_labels(domains, frame)


def unique_domains(frame: pd.DataFrame, area: Columns, what: str = "data") -> pd.Index:
    """The domains of a table that has one row for each."""
    names = domain_columns(area)
    codes, labels = factorize_domains(frame, names, what)
    if len(labels) < len(frame):
        each = f"for each combination of {listing(names)}, but"
        each = each if len(names) > 1 else f"per area, but column '{names[0]}'"
        raise InputError(
            f"The {what} must have one row {each} repeats "
            f"{listing(labels[np.bincount(codes) > 1])}."
            + (f" Add '{OUTCOME}' to area." if OUTCOME in frame and OUTCOME not in names else "")
        )
    check_areas(labels, what)
    return labels


def match_domains(wanted: pd.Index, known: pd.Index, what: str, among: str) -> IntArray:
    """The position in ``known`` of each of the distinct domains ``wanted``, column by column."""
    positions = _by_column(match_labels, wanted, known, what, among)
    if (positions < 0).any():
        raise InputError(f"{what} not found in {among}: {listing(wanted[positions < 0])}.")
    return positions


def found_domains(wanted: pd.Index, known: pd.Index, what: str, among: str) -> IntArray:
    return _by_column(found_labels, wanted, known, what, among)


def _by_column(
    match: Callable[..., IntArray], wanted: pd.Index, known: pd.Index, what: str, among: str
) -> IntArray:
    if known.nlevels == 1:
        return match(wanted, known, what, among)
    if not all(isinstance(key, tuple) and len(key) == known.nlevels for key in wanted):
        raise InputError(
            f"{what} must each be a tuple of {listing(known.names)}, such as {known[0]!r}."
        )
    given, is_known = pd.MultiIndex.from_tuples(list(wanted)), np.ones(len(wanted), bool)
    respelled = []
    for level in range(known.nlevels):
        codes, labels = pd.factorize(given.get_level_values(level))
        labels = with_value_labels(labels.rename(known.names[level]), wanted)
        spellings = with_value_labels(known.unique(level), known)
        at = match(labels, spellings, what, among)[codes]
        respelled.append(spellings[at])
        is_known &= at >= 0
    return np.where(is_known, known.get_indexer(pd.MultiIndex.from_arrays(respelled)), -1)


def domain_of_rows(frame: pd.DataFrame, area: Columns) -> RowNames:
    """Each row's domain, for messages."""
    names = domain_columns(area)
    return frame[names[0]] if len(names) == 1 else pd.MultiIndex.from_frame(frame[names])


def flat_labels(labels: pd.Index) -> pd.Index:
    """The labels with one level. Those of several columns are joined as text: "Kent, 2023"."""
    if not isinstance(labels, pd.MultiIndex):
        return labels
    names = pd.Index([", ".join(map(str, parts)) for parts in labels], name=", ".join(labels.names))
    if names.has_duplicates:  # a label holds a comma itself
        return pd.Index([repr(parts) for parts in labels], name=names.name)
    return names
