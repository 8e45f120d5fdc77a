"""A condition on a column: ``year=2023``, ``zone=north,east`` or ``age=16..64``."""

import numpy as np
import pandas as pd

from sae_pymc._types import Mask
from sae_pymc.cli.tables import File
from sae_pymc.errors import InputError, suggestion
from sae_pymc.files.codes import codebook
from sae_pymc.inputs.spellings import label_key


def meets(frame: pd.DataFrame, name: str, values: str, file: File) -> Mask:
    """The rows that have one of the values, each a code or its label, or lie in their range."""
    codes, labels = pd.factorize(frame[name])
    book = codebook(frame, name)
    own = [label_key(str(label).removesuffix(" 00:00:00")) for label in labels]
    pairs = [(label_key(code), label_key(label)) for code, label in book.items()]
    is_factor = isinstance(labels.dtype, pd.CategoricalDtype)
    other_of = dict(pair[::-1] for pair in pairs) if is_factor else dict(pairs)
    other = [other_of.get(key, key) for key in own]

    def positions(value: str) -> list[int]:
        keys = own if label_key(value) in own else other
        return [position for position, key in enumerate(keys) if key == label_key(value)]

    if found := positions(values):
        return np.isin(codes, found)
    if ".." in values:
        file.refuse_codes(frame, name)  # 99 for "refused" is no age above 65
        in_range = _in_range([own, other], name, values, file)
        return np.isin(codes, np.flatnonzero(in_range))
    for value in values.split(","):
        if not positions(value):
            raise InputError(
                f"No row of {file.path.name} has {name}={value.strip()}. "
                + suggestion(value, labels)
            )
        found += positions(value)
    return np.isin(codes, found)


def _in_range(spellings: list[list[str]], name: str, values: str, file: File) -> Mask:
    """Judge by the first spelling that is all numbers: labels such as years, or else codes."""
    low, _, high = values.partition("..")
    for keys in spellings:
        try:
            numbers = np.array(keys, dtype=float)
            return (numbers >= float(low or "-inf")) & (numbers <= float(high or "inf"))
        except ValueError:
            continue
    raise InputError(
        f"The range {name}={values} needs numbers, there and in {file.path.name}. List the values "
        "with commas instead."
    )
