"""The three forms of a table of categories, each as a count for every row and category."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sae_pymc._types import Array, IntArray
from sae_pymc.errors import InputError, listing
from sae_pymc.files.origin import origin_of
from sae_pymc.files.writing import distinct_names
from sae_pymc.inputs.counts import category_counts
from sae_pymc.inputs.domains import Columns, domain_columns, factorize_domains
from sae_pymc.inputs.formulas import parse_formula
from sae_pymc.inputs.frames import nonnegative, numbers, refuse
from sae_pymc.inputs.outcomes import OUTCOME, read_categories
from sae_pymc.inputs.population import first_rows
from sae_pymc.inputs.random_terms import as_name, refuse_response, split_terms, term_columns
from sae_pymc.inputs.smoothed import DIRECT_COLUMNS
from sae_pymc.inputs.stated_correlation import COLUMN

_ALL = "all categories"
_OF_ONE_CATEGORY = ["direct", "direct_se", "effective_n", "effective_successes", "smoothed_se"]


@dataclass(frozen=True, eq=False)
class Categories:
    """The user's table as one for `binomial`, of the first category against the rest.

    Attributes
    ----------
    formula, trials
        That model's arguments.
    added
        The columns that were added for it.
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
    added: list[str]
    response: str
    labels: pd.Index
    counts: Array
    design_se: Array | None = None
    notes: tuple[str, ...] = ()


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
    own = [response] if counts is None else list(counts) if isinstance(counts, list | tuple) else []
    for name in set(own) & set(frame.columns):
        fixed, terms = split_terms(f"`{name}` ~ {right}", frame.columns)
        refuse_response(
            name, [*parse_formula(fixed, frame.columns).covariates, *term_columns(terms)]
        )
    if counts is not None:
        labels, table = category_counts(frame, counts, used)
        _refuse_shares(table)
        return _of_counts(frame.drop(columns=labels), right, labels, table)
    if response == OUTCOME and OUTCOME not in frame and set(frame.columns) >= DIRECT_COLUMNS:
        raise InputError(
            "This table from sae.direct is of one outcome. If its numbers are codes of categories, "
            "give sae.direct that column as text, or with .astype('category')."
        )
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
    return replace(
        _of_counts(frame.drop(columns=response), right, labels, table),
        trials=None,
        response=response,
    )


def _refuse_shares(table: Array) -> None:
    sampled = table[table.sum(1) > 0]
    if (sampled % 1 != 0).any() and np.allclose(sampled.sum(1), 1, atol=0.02):
        raise InputError(
            "The counts add up to 1 in every row, so they are shares, and each row would count as "
            "one unit. Multiply them by the row's effective sample size."
        )


def _of_counts(frame: pd.DataFrame, right: str, labels: pd.Index, table: Array) -> Categories:
    """The new response is called as the first category is, for the messages about it."""
    first, total = distinct_names([*map(str, frame.columns), as_name([str(labels[0])]), _ALL])[-2:]
    frame = frame.assign(**{first: table[:, 0], total: table.sum(1)})
    return Categories(frame, f"`{first}` ~ {right}", total, [first, total], "share", labels, table)


def _from_direct(
    frame: pd.DataFrame, right: str, area: Columns, response: str, codes: IntArray, labels: pd.Index
) -> Categories:
    """An area's shares, times the smallest of its categories' effective sample sizes."""
    if response in domain_columns(area):
        raise InputError(f"'{response}' holds the categories, so leave it out of area=.")
    if frame[response].dtype != "category":
        order = _order_in_direct(frame, codes)
        codes, labels = np.argsort(order)[codes], labels[order]
    domain, domains = factorize_domains(frame, area)
    cells = np.bincount(domain * len(labels) + codes, minlength=len(domains) * len(labels))
    refuse(
        (cells != 1).reshape(len(domains), -1).any(1),
        f"The table from sae.direct needs one row for each of {listing(labels)}, and has not",
        domains,
    )
    shares, errors, sizes, clusters = (
        nonnegative(frame, name, allow_missing=True)[np.lexsort((codes, domain))].reshape(
            len(domains), -1
        )
        for name in ("direct", "direct_se", "effective_n", "n_clusters")
    )
    advice = (
        "Give sae.direct one column of categories, and keep the rows of all of them. Its figures "
        "must be the shares as it gave them: not totals, percentages or rounded."
    )
    is_whole = np.abs(shares.sum(1) - 1) < 1e-3
    refuse((sizes.min(1) > 0) & ~is_whole, "The shares do not add up to 1", domains, advice)
    if "effective_successes" not in frame:
        sizes = sizes * _units_in_a_row(shares, errors, sizes, clusters)
    size = np.nan_to_num(sizes.min(1))
    own = frame.iloc[first_rows(domain)].reset_index(drop=True)
    own = own.drop(columns=[response, *_OF_ONE_CATEGORY], errors="ignore")
    if COLUMN in own:  # the model itself makes the categories correlate
        own[COLUMN] = own[COLUMN].astype(str).str.partition("; ")[2]
    found = _of_counts(own, right, labels, np.nan_to_num(shares) * size[:, None])
    note = "An area's counts are its shares times the smallest of its effective sample sizes."
    return replace(found, design_se=errors, notes=(note,))


def _order_in_direct(frame: pd.DataFrame, codes: IntArray) -> IntArray:
    """The order of the categories in `direct`, which its column of correlations keeps."""
    text = frame.get(COLUMN, pd.Series("", frame.index)).astype(str)
    position = text.str.extract(rf"^{OUTCOME}@(\d+)=")[0].astype(float).groupby(codes).min()
    return np.argsort(position.to_numpy(), kind="stable")


def _units_in_a_row(shares: Array, errors: Array, sizes: Array, clusters: Array) -> Array:
    """Where the survey's rows held shares: what one is worth in units, for each category."""
    freedom = np.maximum(clusters - 1, 0)
    of_units = np.nansum(freedom * (shares * (1 - shares) + errors**2), axis=0)
    of_rows = np.nansum(clusters * errors**2 * sizes, axis=0)
    return np.divide(of_units, of_rows, out=np.ones(len(of_rows)), where=of_rows > 0)
