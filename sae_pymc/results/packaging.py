"""From a model and its draws to a `Record`, with every warning that it deserves."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from sae_pymc import _compat
from sae_pymc._runtime.threads import map_blocks
from sae_pymc._types import Array
from sae_pymc._version import __version__
from sae_pymc.errors import InputError
from sae_pymc.hierarchy.specification import Specification, origin_of
from sae_pymc.inputs.coordinates import coordinate
from sae_pymc.numerics.run import Draws
from sae_pymc.results.checks.convergence import sampler_trouble
from sae_pymc.results.checks.guards import guarded
from sae_pymc.results.record import Record

_CHANGED = "The model was changed after its factory made it"


def draws_of(model: pm.Model, idata: Any) -> tuple[Draws, int]:
    """The model's own variables in a sampler's output, and the number of chains."""
    posterior, stats = _compat.group(idata, "posterior"), _compat.group(idata, "sample_stats")
    if "area_mean" not in posterior:
        raise InputError("Expected the result of pm.sample(), with 'area_mean' in its posterior.")
    chains = posterior.sizes["chain"]
    labels = origin_of(model).specification.areas.coordinate
    found = posterior["area_mean"].indexes.get("area", ())
    if _as_text(found) != _as_text(labels):
        raise InputError("These draws are for other areas than the model's, or in another order.")

    def flat(dataset: xr.Dataset, names: Sequence[Any]) -> dict[str, Array]:
        arrays = {str(name): dataset[name].transpose("chain", "draw", ...) for name in names}
        return {k: v.to_numpy().reshape(-1, *v.shape[2:]) for k, v in arrays.items()}

    numeric = [
        name
        for name, values in stats.data_vars.items()
        if values.dtype.kind in "biuf" and values.dims[:2] == ("chain", "draw")
    ]
    own = [variable.name for variable in (*model.free_RVs, *model.deterministics)]
    variables = flat(posterior, [name for name in own if name in posterior])
    if (areas := origin_of(model).specification.areas).outside:  # `Fit.idata` leaves theirs blank
        means = variables["area_mean"] = variables["area_mean"].copy()
        means[:, ~areas.is_covered] = np.nan_to_num(means[:, ~areas.is_covered])
    return Draws(variables, stats=flat(stats, numeric)), chains


def _as_text(labels: Iterable[Any]) -> list[str]:
    return [str(label) for label in pd.Index(coordinate(labels))]


def package(model: pm.Model, draws: Draws, chains: int, method: str, seed: int | None) -> Record:
    origin = origin_of(model)
    specification = origin.specification
    data_changed = origin.data_changed(model)
    changed = data_changed or origin.structure_changed(model)
    _check_finite(draws)
    areas, description = specification.areas, specification.describe()
    found, no_comparison = (
        [*specification.warnings(), *draws.warnings],
        specification.no_comparison(),
    )
    curves, summarised = {}, list(description.parameters)
    if (terms := specification.random_terms) is not None:
        found[:0] = terms.warnings
        for prefix in specification.prefixes:
            summarised += [prefix + name for name in terms.summarised]
            for name, curve in (item for term in terms.each for item in term.curves.items()):
                curves[prefix + name] = curve | {"variable": prefix + curve["variable"]}
    parameters = [name for name in summarised if name in draws.variables]
    columns, likelihood = dict(draws.columns), None
    variables, dims = dict(draws.variables), dict(model.named_vars_to_dims)
    if method in ("nuts", "pm.sample") and not changed:
        variables |= specification.refined(variables, np.random.default_rng([seed or 0, 5]))
    if not data_changed:
        predicted = specification.predictions(variables, np.random.default_rng([seed or 0, 2]))
        variables |= predicted
        dims |= dict.fromkeys(predicted, dims["area_mean"])
    if changed:
        factory = {variable.name for variable in origin.structure}
        parameters += [
            rv.name for rv in model.free_RVs if rv.name in set(draws.variables) - factory
        ]
        note = f"{_CHANGED}. The results include the change; this description does not."
        description = replace(description, notes=(note, *description.notes))
        no_comparison = (
            f"{_CHANGED}, so the likelihood with area effects integrated out is unknown."
        )
    else:
        for name, values in specification.columns(variables).items():
            own = columns.get(name, values)
            columns[name] = np.where(np.isinf(values) | np.isnan(own), values, own)
        likelihood = specification.saved_likelihood(variables)
    if data_changed:
        blank = np.full_like(areas.direct, np.nan)
        areas = replace(areas, direct=blank, direct_se=blank)
        description = replace(description, total_of="area_mean")
        found.append(
            "The model's data were replaced after its factory made it, so the table has no "
            "direct estimates. Sampling variances and benchmark figures are the factory's."
        )
    record = Record(
        description=replace(description, parameters=tuple(parameters)),
        areas=areas,
        posterior=_dataset(variables, chains, dims, model.coords),
        sample_stats=_dataset(draws.stats, chains, {}, {}),
        columns=columns,
        benchmark="" if specification.constraint is None else specification.constraint.text,
        method=method,
        independent=draws.independent,
        seed=seed,
        likelihood=likelihood,
        no_comparison=no_comparison,
        versions=dict(_versions()),
        curves=curves,
    )
    if not changed:
        record = _with_free_variables(record, model, specification)
        record = replace(
            record, tables=specification.tables(variables), call=origin.call,
            fingerprint=origin.fingerprint,
        )  # fmt: skip
    return guarded(replace(record, warnings=(*found, *sampler_trouble(record))), specification)


def _with_free_variables(record: Record, model: pm.Model, specification: Specification) -> Record:
    """Note which of the model's free variables the draws lack, and how to work them out."""
    missing = [rv for rv in model.free_RVs if rv.name not in record.posterior]
    if not missing or (free := specification.free_variables()) is None:
        return record
    dims = {rv.name: _dims(rv.name, rv.ndim, model.named_vars_to_dims) for rv in missing}
    coords = {
        dim: _labels(model.coords[dim])
        for own in dims.values()
        for dim in own
        if dim not in record.posterior.dims and model.coords.get(dim) is not None
    }
    return replace(record, free_variables=free, free_dims=dims, free_coords=coords)


def _dims(name: str, count: int, dims_of: Mapping[str, Any]) -> tuple[str, ...]:
    """A variable's dimensions. One that the model leaves unnamed is named as ArviZ would."""
    named = dims_of.get(name, ())
    return tuple(
        named[axis] if axis < len(named) and named[axis] else f"{name}_dim_{axis}"
        for axis in range(count)
    )


def _check_finite(draws: Draws) -> None:
    means = draws.variables["area_mean"]
    sums = map_blocks(lambda at: means[at].sum(), len(means), means[0].size)
    if not np.isfinite(sums).all():
        raise InputError(
            "The posterior cannot be computed to any accuracy for these data. Check that each "
            "column, and any benchmark, is in the same unit in every table."
        )


def _dataset(
    variables: Mapping[str, Array],
    chains: int,
    dims_of: Mapping[str, Any],
    labels_of: Mapping[str, Any],
) -> xr.Dataset:
    arrays = {}
    coords: dict[str, Array] = {}
    for name, values in variables.items():
        dims = _dims(name, values.ndim - 1, dims_of)
        arrays[name] = (("chain", "draw", *dims), values.reshape(chains, -1, *values.shape[1:]))
        coords |= {"chain": np.arange(chains), "draw": np.arange(len(values) // chains)}
        for dim, length in zip(dims, values.shape[1:], strict=True):
            if dim not in coords:
                labels = labels_of.get(dim)
                coords[dim] = np.arange(length) if labels is None else _labels(labels)
    return xr.Dataset(arrays, coords)


def _labels(labels: Sequence[Any]) -> Array:
    return pd.Index(list(labels), tupleize_cols=False).to_numpy()


@cache
def _versions() -> dict[str, str]:
    libraries = ("pymc", "pytensor", "nutpie", "arviz", "numpy", "scipy")
    return {"sae-pymc": __version__} | {name: version(name) for name in libraries}
