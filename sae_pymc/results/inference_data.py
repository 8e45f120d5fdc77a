"""A record as the groups that ArviZ expects."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from sae_pymc import _compat
from sae_pymc._runtime.threads import draw_blocks, map_threads, serial_blas
from sae_pymc._types import Array, Samples
from sae_pymc.files.typed import is_whole
from sae_pymc.inputs.coordinates import coordinate
from sae_pymc.inputs.counts import LARGEST_COUNT
from sae_pymc.numerics.given_figures import GivenFigures
from sae_pymc.numerics.likelihood import some_draws
from sae_pymc.results.pointwise import observation_labels, points
from sae_pymc.results.record import UNBENCHMARKED, Record, flattened

MOST_POINTWISE = 25_000_000
"""Draws × observations, above which the pointwise groups are not held in memory."""

_NAME = "y"
# Each has a random stream of its own. Packaging a fit takes stream 2.
_SAME_AREA_STREAM, _LEFT_OUT_STREAM, _FREE_STREAM = 1, 3, 4


def groups(record: Record) -> dict[str, xr.Dataset]:
    """The draws, the observations and, where they are small enough, the pointwise groups."""
    shown, record = record, record.modelled
    posterior = with_free_variables(record)
    found = essential_groups(record) | {"posterior": _as_shown(posterior, shown)}
    found |= pointwise_groups(record)
    if record.likelihood is not None and _fits_in_memory(record):
        samples = flattened(posterior)
        replicates = _replicates(record, record.likelihood.replicate, samples, _SAME_AREA_STREAM)
        # Without a leave-one-out likelihood, y is what PyMC means by it.
        predictive = found.get("posterior_predictive", replicates.to_dataset())
        found["posterior_predictive"] = predictive.assign(y_same_area=replicates)
        # Plots pair variables by name, but ArviZ 1's LOO-PIT wants a likelihood for each observed.
        if "log_likelihood" not in found or _compat.has_older_arviz():
            found["observed_data"]["y_same_area"] = found["observed_data"][_NAME]
    # ArviZ 1 knows counts by their type. ArviZ 0's LOO-PIT would smooth them across rows.
    if record.likelihood and record.likelihood.has_counts() and not _compat.has_older_arviz():
        for name in {"observed_data", "posterior_predictive"} & set(found):
            found[name] = found[name].map(_as_integers)
    return {name: _with_plain_labels(group) for name, group in found.items()}


def _as_integers(counts: xr.DataArray) -> xr.DataArray:
    values = counts.to_numpy()
    return counts.astype(np.int64) if values.max() <= LARGEST_COUNT and is_whole(values) else counts


def _with_plain_labels(group: xr.Dataset) -> xr.Dataset:
    labels = {name: x for name, x in group.indexes.items() if x.dtype not in (int, float)}
    return group.assign_coords({x: pd.Index(coordinate(labels[x])).to_numpy() for x in labels})


def _as_shown(posterior: xr.Dataset, record: Record) -> xr.Dataset:
    """With the area means of the fit's tables. An area that has no row there has none."""
    if not (record.before_benchmarking or record.outside):
        return posterior
    means = ("area_mean", record.description.total_of)
    names = [str(x) for x in record.posterior if str(x).removeprefix(UNBENCHMARKED) in means]
    lacking = posterior.sizes["area"] - len(record.areas)
    return posterior.assign({x: record.posterior[x].variable.pad(area=(0, lacking)) for x in names})


def essential_groups(record: Record) -> dict[str, xr.Dataset]:
    """The draws as the route made them, and the observations."""
    found = {"posterior": record.posterior}
    if record.sample_stats.data_vars:
        found["sample_stats"] = record.sample_stats
    if record.likelihood is not None:
        coords = _observation_coords(record.modelled)
        observed = xr.DataArray(record.likelihood.observed, coords, list(coords))
        found["observed_data"] = observed.to_dataset(name=_NAME)
    return found


def pointwise_groups(record: Record) -> dict[str, xr.Dataset]:
    """The log likelihood and the replicates that ArviZ pairs with it. Both, or neither."""
    if record.likelihood is None or record.no_comparison or not _fits_in_memory(record):
        return {}
    likelihood, record = record.likelihood, record.modelled
    with serial_blas():
        samples = likelihood.prepared(record.samples)
    draw = likelihood.replicate_left_out
    replicates = _replicates(record, draw, samples, _LEFT_OUT_STREAM)
    return {
        "log_likelihood": log_likelihood(record, prepared=samples).to_dataset(),
        "posterior_predictive": replicates.to_dataset(),
    }


def with_free_variables(record: Record) -> xr.Dataset:
    """The posterior, with those of the PyMC model's free variables that the route did not draw."""
    posterior, free = record.posterior, record.free_variables
    if free is None:
        return posterior
    likelihood = record.likelihood
    if isinstance(likelihood, GivenFigures):
        likelihood = likelihood.unbenchmarked

    def draw(given: Samples, rng: np.random.Generator) -> dict[str, Array]:
        drawn = free.draw(given, likelihood, rng)
        return {name: drawn[name] for name in record.free_dims}

    given = flattened(record.sample_stats) | record.samples
    width = sum(values[0].size for values in given.values())
    shape = (posterior.sizes["chain"], posterior.sizes["draw"])
    variables = {
        name: (("chain", "draw", *record.free_dims[name]), values.reshape(shape + values.shape[1:]))
        for name, values in _in_blocks(record, draw, given, width, _FREE_STREAM).items()
    }
    return posterior.assign(variables).assign_coords(record.free_coords)


def log_likelihood(
    record: Record, leave_out: str | None = None, prepared: Samples | None = None
) -> xr.DataArray:
    """The log density of each point, given all the others. ``prepared`` only saves time."""
    record = record.modelled
    left_out, samples = points(record, leave_out), prepared or record.samples
    labels, likelihood = left_out.labels, left_out.likelihood
    with serial_blas():
        if left_out.pooled:
            values = left_out.pooled_log_density(samples)
        else:
            values = np.empty((len(samples["area_mean"]), len(labels)))

            shared, blocks = likelihood.prepared(samples), likelihood.row_blocks(len(values))

            def fill(index: int) -> None:
                values[:, blocks[index]] = likelihood.log_density(shared, blocks[index])

            map_threads(fill, len(blocks))
    return _by_chain(record, values, {str(labels.name): labels})


def _fits_in_memory(record: Record) -> bool:
    assert record.likelihood is not None
    draws = record.posterior.sizes["chain"] * record.posterior.sizes["draw"]
    return draws * record.likelihood.observed.size <= MOST_POINTWISE


def _observation_coords(record: Record) -> dict[str, pd.Index]:
    assert record.likelihood is not None
    labels = observation_labels(record)
    coords = {str(labels.name): labels}
    if record.likelihood.observed.ndim > 1:
        coords["category"] = record.areas.categories
    return coords


def _replicates(
    record: Record,
    replicate: Callable[[Samples, np.random.Generator], Array],
    samples: Samples,
    stream: int,
) -> xr.DataArray:
    assert record.likelihood is not None

    def draw(given: Samples, rng: np.random.Generator) -> dict[str, Array]:
        return {_NAME: replicate(given, rng)}

    drawn = _in_blocks(record, draw, samples, record.likelihood.observed.size, stream)
    return _by_chain(record, drawn[_NAME], _observation_coords(record))


def _in_blocks(
    record: Record,
    draw: Callable[[Samples, np.random.Generator], dict[str, Array]],
    samples: Samples,
    width: int,
    stream: int,
) -> dict[str, Array]:
    """``draw`` on a few of the samples at a time. The fit's seed fixes the result."""

    def block(at: slice, rng: np.random.Generator) -> dict[str, Array]:
        return draw(some_draws(samples, at), rng)

    rng = np.random.default_rng([record.seed or 0, stream])
    with serial_blas():
        return draw_blocks(block, len(samples["area_mean"]), width, rng)


def _by_chain(record: Record, values: Array, coords: dict[str, pd.Index]) -> xr.DataArray:
    draws = {name: record.posterior[name].to_numpy() for name in ("chain", "draw")}
    shape = (*map(len, draws.values()), *values.shape[1:])
    return xr.DataArray(values.reshape(shape), draws | coords, [*draws, *coords], name=_NAME)
