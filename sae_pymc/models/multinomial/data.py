"""The three forms of a table of categories, each as a count for every row and category."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sae_pymc._types import Array
from sae_pymc.errors import InputError, listing
from sae_pymc.files.origin import origin_of
from sae_pymc.inputs.counts import category_counts
from sae_pymc.inputs.domains import Columns, domain_columns, factorize_domains
from sae_pymc.inputs.frames import nonnegative, numbers, refuse
from sae_pymc.inputs.outcomes import read_categories
from sae_pymc.inputs.population import first_rows
from sae_pymc.inputs.smoothed import DIRECT_COLUMNS
from sae_pymc.inputs.stated_correlation import COLUMN

_FIRST, _ALL = "the first category", "all categories"
_OF_ONE_CATEGORY = ["direct", "direct_se", "effective_n", "effective_successes", "smoothed_se"]


@dataclass(frozen=True, eq=False)
class Categories:
    """The user's table as one for `binomial`, of the first category against the rest.

    Attributes
    ----------
    formula, trials
        That model's arguments.
    response
        What the categories are called together.
    counts
        As (rows, categories). A row of weight zero has none.
    design_se
        The design's standard errors, if the table is from `direct`.
    """

    frame: pd.DataFrame
    formula: str
    trials: str | None
    response: str
    labels: pd.Index
    counts: Array
    design_se: Array | None = None
    notes: tuple[str, ...] = ()

    @staticmethod
    def without_own_columns(frame: pd.DataFrame) -> pd.DataFrame:
        return frame.drop(columns=[_FIRST, _ALL], errors="ignore")


def read_table(
    formula: str,
    frame: pd.DataFrame,
    area: Columns,
    counts: Sequence[str] | None,
    weights: str | None,
    has_population: bool,
) -> Categories:
    if not isinstance(formula, str) or formula.count("~") > 1:
        raise InputError(f"A formula looks like 'status ~ x1 + x2', not {formula!r:.80}.")
    left, _, right = formula.rpartition("~")
    response = left.strip().strip("`")
    if bool(response) == (counts is not None):
        raise InputError(
            "Name the column of categories left of the formula's '~', as in 'status ~ x'. Or list "
            "a column for each category in counts=, and leave that side empty, as in '~ x'."
        )
    used = np.ones(len(frame), bool)
    if weights is not None:
        used = numbers(frame, weights, allow_missing=True) != 0
    if counts is not None:
        labels, table = category_counts(frame, counts, used)
        return _of_counts(frame.drop(columns=labels), right, "share", labels, table)
    codes, labels = read_categories(frame, response, used)
    advice = "Give those rows a category, or leave them out."
    refuse(
        used & (codes < 0),
        f"Column '{response}' has no category",
        origin_of(frame, response),
        advice,
    )
    labels = labels.rename("category")
    if not has_population and set(frame.columns) >= DIRECT_COLUMNS:
        return _from_direct(frame, right, area, response, codes, labels)
    if not has_population:
        raise InputError(
            f"With a column of categories, each row is a unit, and the areas' shares need "
            f"population=. Without one, fit the table of sae.direct(data, '{response}', ...) with "
            "the formula 'outcome ~ ...', or give each area's counts with counts=."
        )
    table = 1.0 * (codes[:, None] == np.arange(len(labels)))
    frame = frame.assign(**{response: table[:, 0]})
    return Categories(frame, formula, None, response, labels, table)


def _of_counts(
    frame: pd.DataFrame, right: str, response: str, labels: pd.Index, table: Array
) -> Categories:
    frame = frame.assign(**{_FIRST: table[:, 0], _ALL: table.sum(1)})
    return Categories(frame, f"`{_FIRST}` ~ {right}", _ALL, response, labels, table)


def _from_direct(
    frame: pd.DataFrame, right: str, area: Columns, response: str, codes: Array, labels: pd.Index
) -> Categories:
    """An area's shares, times the smallest of its categories' effective sample sizes."""
    if response in domain_columns(area):
        raise InputError(f"'{response}' holds the categories, so leave it out of area=.")
    domain, domains = factorize_domains(frame, area)
    cells = np.bincount(domain * len(labels) + codes, minlength=len(domains) * len(labels))
    refuse(
        (cells != 1).reshape(len(domains), -1).any(1),
        f"The table from sae.direct needs one row for each of {listing(labels)}, and has not",
        domains,
    )
    shares, errors, sizes = (
        nonnegative(frame, name, allow_missing=True)[np.lexsort((codes, domain))].reshape(
            len(domains), -1
        )
        for name in ("direct", "direct_se", "effective_n")
    )
    size = np.nan_to_num(sizes.min(1))
    advice = "Give sae.direct one column of categories, and keep the rows of all of them."
    refuse(
        (size > 0) & ~(np.abs(shares.sum(1) - 1) < 1e-3),
        "The shares do not add up to 1",
        domains,
        advice,
    )
    own = frame.iloc[first_rows(domain)].reset_index(drop=True)
    own = own.drop(columns=[response, *_OF_ONE_CATEGORY], errors="ignore")
    if COLUMN in own:  # the model itself makes the categories correlate
        own[COLUMN] = own[COLUMN].astype(str).str.partition("; ")[2]
    found = _of_counts(own, right, "share", labels, np.nan_to_num(shares) * size[:, None])
    note = "An area's counts are its shares times the smallest of its effective sample sizes."
    return replace(found, design_se=errors, notes=(note,))
