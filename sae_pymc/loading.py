"""`load`: the one place where a saved fit meets the models again."""

import os
from dataclasses import replace

from sae_pymc.models import format_1, saved_class
from sae_pymc.results.fit import Fit, from_record
from sae_pymc.results.record import Record
from sae_pymc.results.storage.saving import read_record


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a file from `Fit.save`. It needs no data, and runs nothing that the file holds.

    Examples
    --------
    >>> milk_fit.save("milk.nc")
    >>> sae.load("milk.nc").estimates().equals(milk_fit.estimates())
    True
    """
    record = read_record(path, saved_class)
    return from_record(_in_todays_kinds(_with_free_variables(_with_score(record))))


def _with_score(record: Record) -> Record:
    """Earlier releases scored no arcsine fit to estimates of 0 or 1, but saved its likelihood."""
    was_refused = record.no_comparison.startswith("A direct estimate of exactly 0 or 1")
    is_plain = not record.unbenchmarked.benchmark
    return replace(record, no_comparison="") if was_refused and is_plain else record


def _in_todays_kinds(record: Record) -> Record:
    if not getattr(record.likelihood, "kind", "").startswith(("mixed_model", "domain_", "unit_")):
        return record  # and the sparse algebra need not be imported
    from sae_pymc.models.old_kinds import upgraded

    likelihood, free = upgraded(record.likelihood, record.free_variables, record.samples)
    return replace(record, likelihood=likelihood, free_variables=free)


def _with_free_variables(record: Record) -> Record:
    """Make up for what format 1 did not save."""
    likelihood = record.likelihood
    if likelihood is None or likelihood.kind not in format_1.KINDS or record.free_variables:
        return record
    dims = {str(name): tuple(map(str, v.dims[2:])) for name, v in record.posterior.items()}
    plain = record.unbenchmarked
    free, free_dims = format_1.free_variables(
        likelihood, record.areas, dims, bool(plain.benchmark), plain.description.notes
    )
    missing = {name: own for name, own in free_dims.items() if name not in dims}
    if not missing:
        return record
    categories = record.areas.categories
    coords = {} if categories is None else {"split": categories[:-1].to_numpy()}
    return replace(record, free_variables=free, free_dims=missing, free_coords=coords)
