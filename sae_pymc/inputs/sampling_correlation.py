"""The argument ``sampling_correlation``, as a matrix between the rows of a table."""

from collections.abc import Mapping
from functools import partial, reduce
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from sae_pymc._types import IntArray, Mask
from sae_pymc.errors import InputError, listing
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.domains import factorize_domains
from sae_pymc.inputs.labels import factorize, match_labels
from sae_pymc.inputs.outcomes import OUTCOME
from sae_pymc.inputs.stated_correlation import stated_correlation
from sae_pymc.inputs.time import read_times
from sae_pymc.numerics.latent.errors import Errors

_EXAMPLE = "{'year': [0.6, 0.3]}"
# The smallest share of an error's variance that the earlier ones may leave unexplained.
_LEAST_INNOVATION = 1e-7
_LEAST_EIGENVALUE = 2e-4  # of a matrix, whose entries may have been rounded
_MOST_IN_NOTE = 6


class Correlation(NamedTuple):
    """The matrix between the rows' errors, the ``columns`` that it runs along, and it in words."""

    matrix: sparse.csr_array
    columns: tuple[str, ...]
    notes: tuple[str, ...]


class _Along(NamedTuple):
    """Each row's position among a column's values, and the matrix between those."""

    position: IntArray
    matrix: sparse.csr_array
    note: str


def with_stated(given: Any, areas: AreaTable) -> dict[str, Any]:
    """The user's argument, and for any other column what the table itself says."""
    if given is not None and not (isinstance(given, Mapping) and given):
        raise InputError(
            "sampling_correlation maps a column of time to the correlations at lags 1, 2 and so "
            f"on, as in {_EXAMPLE}, or a column of outcomes to a labelled matrix. "
            f"sae.sampling_correlation estimates it. It cannot be {given!r:.60}."
        )
    for name in given or ():
        if name not in areas.labels.names:
            raise InputError(
                f"sampling_correlation runs over '{name}', which must be one of the columns in "
                f"area=: {listing(areas.labels.names)}."
            )
    return stated_correlation(areas, without=list(given or ())) | dict(given or {})


def read_sampling_correlation(given: Any, areas: AreaTable, noisy: Mask) -> Correlation | None:
    """Rows that differ only in its columns are correlated. Only the ``noisy`` ones have errors."""
    if not (every := with_stated(given, areas)):
        return None
    frame = areas.attributes
    others = [name for name in areas.labels.names if name not in every]
    place = factorize_domains(frame, others)[0] if others else np.zeros(len(frame), np.intp)
    factors, notes = [sparse.eye_array(int(place.max()) + 1)], []
    for name, values in every.items():
        is_matrix = isinstance(values, pd.DataFrame | Mapping)
        if name == OUTCOME and not is_matrix:
            raise InputError(
                f"sampling_correlation for '{name}' needs a matrix with labels, such "
                "as pd.DataFrame([[1, -0.8], [-0.8, 1]], ['a', 'b'], ['a', 'b'])."
            )
        along = (
            _between(values, frame, name, noisy) if is_matrix else _over_time(values, frame, name)
        )
        place = place * along.matrix.shape[0] + along.position
        factors.append(along.matrix)
        source = "" if name in (given or ()) else " The table says so, from its survey."
        notes.append(along.note + source)
    whole, kept = (
        reduce(partial(sparse.kron, format="csr"), factors),
        sparse.diags_array(1.0 * noisy),
    )
    matrix = sparse.csr_array(
        kept @ whole[place][:, place] @ kept + sparse.diags_array(1.0 * ~noisy)
    )
    matrix.eliminate_zeros()
    if given and matrix.nnz == len(frame) and any(map(_is_not_zero, given.values())):
        raise InputError(
            "sampling_correlation has nothing to apply to, since no area has two such direct "
            f"estimates. {' '.join(notes)}"
        )
    try:
        largest = Errors(np.ones(len(frame)), matrix).whitening.diagonal().max()
    except np.linalg.LinAlgError:
        largest = np.inf
    if largest**-2 < _LEAST_INNOVATION:
        raise InputError(
            f"No sampling errors can have these correlations in all the rows. {' '.join(notes)} "
            "A high correlation must fade over several lags, as in [0.75, 0.5, 0.25]."
        )
    return Correlation(matrix, tuple(every), tuple(notes))


def _is_not_zero(given: Any) -> bool:
    if isinstance(given, pd.DataFrame | Mapping):
        return int(np.count_nonzero(table := pd.DataFrame(given))) > len(table)
    return bool(np.any(given))


def _over_time(lags: Any, frame: pd.DataFrame, name: str) -> _Along:
    lags = list(lags) if isinstance(lags, list | tuple | np.ndarray | pd.Series) else [lags]
    if not lags or not all(isinstance(x, Real) and -1 < float(x) < 1 for x in lags):
        raise InputError(
            f"sampling_correlation needs numbers between -1 and 1, from lag 1 on, as in "
            f"{_EXAMPLE}, or else a matrix with labels, not {lags!r:.60}."
        )
    times = read_times(frame, name)
    steps, position = np.unique(times.step, return_inverse=True)
    matrix = sparse.eye_array(len(steps), format="csr")
    for lag, value in enumerate(lags, start=1):
        _, later, earlier = np.intersect1d(steps, steps + lag, return_indices=True)
        one_way = sparse.csr_array((np.full(len(later), value), (earlier, later)), matrix.shape)
        matrix = matrix + one_way + one_way.T
    shown = [f"{value:.3g} at lag {lag}" for lag, value in enumerate(lags, start=1)]
    if len(shown) > _MOST_IN_NOTE:
        shown = [*shown[:3], f"and so on to {shown[-1]}"]
    note = (
        f"Sampling errors that differ only in '{name}' have the correlation {', '.join(shown)}, "
        f"and none beyond. A lag is {times.words} in '{name}'."
    )
    return _Along(position, sparse.csr_array(matrix), note)


def _between(given: Any, frame: pd.DataFrame, name: str, noisy: Mask) -> _Along:
    """The matrix may have more labels than the table, and needs only those with an estimate."""
    position, labels = factorize(frame, name)
    used, what = np.unique(position[noisy]), f"Values of '{name}'"
    try:
        table = pd.DataFrame(given).astype(float)
    except (TypeError, ValueError):
        raise InputError(f"sampling_correlation for '{name}' must be a table of numbers.") from None
    rows, columns = (
        match_labels(labels[used], axis, what, "the labels of sampling_correlation")
        for axis in (table.index, table.columns)
    )
    own = table.to_numpy()[np.ix_(rows, columns)]
    if not (np.allclose(own, own.T, atol=1e-6) and np.allclose(np.diag(own), 1, atol=1e-6)):
        raise InputError(
            f"sampling_correlation for '{name}' must be symmetric, with ones on its diagonal and "
            "no gap. Give correlations, not covariances."
        )
    if np.linalg.eigvalsh(own).min(initial=1) < _LEAST_EIGENVALUE:
        raise InputError(
            f"With these correlations, the sampling errors of {listing(labels[used])} are "
            "impossible, or one follows from the others, as in shares that add up to 1. Leave the "
            "rows of one out, or fit the categories with sae.multinomial."
        )
    matrix = np.eye(len(labels))
    matrix[np.ix_(used, used)] = (own + own.T) / 2
    np.fill_diagonal(matrix, 1)
    pairs = [
        f"{matrix[a, b]:z.2f} for {listing(labels[[a, b]])}"
        for a, b in zip(*(used[at] for at in np.triu_indices(len(used), 1)), strict=True)
    ]
    shown = "; ".join(pairs[:_MOST_IN_NOTE]) + ("; and so on" if pairs[_MOST_IN_NOTE:] else "")
    note = f"Sampling errors that differ only in '{name}' have the correlation {shown or 0}."
    return _Along(position, sparse.csr_array(matrix), note)
