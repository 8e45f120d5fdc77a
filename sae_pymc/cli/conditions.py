"""A condition on a column: ``year=2023``, ``zone=north,east`` or ``age=16..64``."""

import re

import numpy as np
import pandas as pd

from sae_pymc._types import Mask
from sae_pymc.cli.tables import File
from sae_pymc.cli.values import labels_in
from sae_pymc.errors import InputError, suggestion
from sae_pymc.files.codes import codebook
from sae_pymc.inputs.spellings import label_key
from sae_pymc.inputs.time import is_time, same_times, times_if_any, times_of


def meets(frame: pd.DataFrame, name: str, values: str, file: File) -> Mask:
    """The rows that have one of the values, each a code or its label, or lie in their range."""
    codes, labels = pd.factorize(frame[name])
    book = codebook(frame, name)
    own = [label_key(str(label).removesuffix(" 00:00:00")) for label in labels]
    pairs = [(label_key(code), label_key(label)) for code, label in book.items()]
    is_factor = isinstance(labels.dtype, pd.CategoricalDtype)
    other_of = dict(pair[::-1] for pair in pairs) if is_factor else dict(pairs)
    other = [other_of.get(key, key) for key in own]

    distinct = pd.Index(labels.tolist(), name=name)
    given = [end for end in re.split(r"\.\.|,", values) if end]
    is_calendar = not book and not _are_numbers([*own, *given]) and _are_times(distinct)

    def positions(value: str) -> list[int]:
        value = file.respelled(name, value)
        if is_calendar and (same := same_times(pd.Index([value]), distinct)[0]) in list(distinct):
            return [distinct.get_loc(same)]
        keys = own if label_key(value) in own else other
        return [position for position, key in enumerate(keys) if key == label_key(value)]

    if found := positions(values):
        return np.isin(codes, found)
    if ".." in values:
        file.refuse_codes(frame, name)  # 99 for "refused" is no age above 65
        if is_calendar:
            ends = [file.respelled(name, end.strip()) for end in values.split("..", 1)]
            in_range = _in_period(distinct, ends)
        else:
            in_range = _in_range([own, other], name, values, file)
        return np.isin(codes, np.flatnonzero(in_range))
    for value in labels_in(values):
        if not positions(value):
            raise InputError(
                f"No row of {file.path.name} has {name}={value.strip()}. "
                + suggestion(value, labels)
            )
        found += positions(value)
    return np.isin(codes, found)


def _are_numbers(texts: list[str]) -> bool:
    return bool(pd.to_numeric(pd.Series(texts), errors="coerce").notna().all())


def _are_times(labels: pd.Index) -> bool:
    return is_time(labels) or (labels.dtype.kind == "O" and times_if_any(labels) is not None)


def _in_period(labels: pd.Index, ends: list[str]) -> Mask:
    """The times from one to another, either of which may be left open."""
    given = same_times(pd.Index([end for end in ends if end]), labels)
    if (times := times_if_any(pd.Index([*map(str, labels), *map(str, given)]))) is None:
        times_of(labels)  # which names any fault of the column
        raise InputError(
            f"Write the ends of the range {'..'.join(ends)} as periods of the kind that column "
            f"'{labels.name}' has, such as '{labels[0]}'."
        )
    own, limits = times[: len(labels)], times[len(labels) :]
    return (own >= (limits[0] if ends[0] else 0)) & (own <= (limits[-1] if ends[1] else own))


def _in_range(spellings: list[list[str]], name: str, values: str, file: File) -> Mask:
    """Judge by the first spelling that is all numbers: labels such as years, or else codes."""
    low, _, high = values.partition("..")
    for keys in spellings:
        if _are_numbers([*keys, low or "0", high or "0"]):
            numbers = np.array(keys, dtype=float)
            return (numbers >= float(low or "-inf")) & (numbers <= float(high or "inf"))
    raise InputError(
        f"The range {name}={values} needs numbers, there and in {file.path.name}. List the values "
        "with commas instead."
    )
