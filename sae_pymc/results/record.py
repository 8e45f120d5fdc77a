"""Everything that a fit holds. Tables, plots, reports and saved files are made from this alone."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sae_pymc._types import Array, IntArray
from sae_pymc.hierarchy.description import Description, ExtraTable
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.numerics.free_variables import FreeVariables
from sae_pymc.numerics.likelihood import Likelihood

UNBENCHMARKED = "unbenchmarked_"
"""Before the name of a variable that `Fit.benchmarked` moved, it names the model's own draws."""

NUMERATOR, DENOMINATOR = "numerator", "denominator"


@dataclass(frozen=True, eq=False)
class Record:
    """A fitted model as plain data.

    A new field goes last, with a default for the files that were saved without it. It is then
    saved and loaded like the rest.

    Attributes
    ----------
    posterior, sample_stats
        Draws with dimensions (chain, draw, ...). ``sample_stats`` may be empty.
    columns
        Further values per area for the table. Finite values of ``estimate`` and ``sd`` replace
        the moments of the draws, an infinite ``sd`` says that the variance does not exist, and
        NaN leaves the draws to speak.
    benchmark
        The benchmark in words; empty without one.
    method
        The route: "exact", "gibbs", "nuts" or "pm.sample".
    independent
        Whether the draws are independent.
    seed
        The seed that reproduces the draws; None for the user's own ``pm.sample()``.
    likelihood
        None if the model's data were replaced after the factory.
    no_comparison
        Why the fit has no pointwise log likelihood; empty if it has one.
    versions
        The libraries that made the fit.
    free_variables
        What works out the PyMC model's other free variables; None if ``posterior`` has them all.
    free_dims, free_coords
        The dimensions of each of those variables, and the labels of any that ``posterior`` lacks.
    tables
        The model's own checks.
    curves
        For the covariate of each ``s(x)``: a grid ``x``, the centred ``line`` that its coefficient
        multiplies, the ``columns`` that the posterior's ``variable`` multiplies, and the ``knots``.
    area_residuals
        The fields of an `AreaResiduals`, or of one for each category, for checking regions later.
    before_benchmarking
        After `Fit.benchmarked`, the fields that it changed, as they were. Else empty.
    benchmarked_regions
        After `Fit.benchmarked`, each level's name, such as "by region", with each area's region.
        That is -1 where it has no figure.
    outside
        If the population lacks some sampled areas, what `modelled` needs: the ``areas``,
        ``columns`` and ``coordinate`` with them, and their own ``draws``. Else empty.
    calls, validation
        From `estimate`: the Python calls that it made, and its comparison of the routes.
    call
        As text: the "factory", each argument that is no table and no default, and what was
        "benchmarked" later. Empty if the model was changed after its factory, and in older files.
    fingerprint
        A digest of each part of the input. Empty where ``call`` is.
    """

    description: Description
    areas: AreaTable
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    columns: dict[str, Array]
    benchmark: str
    method: str
    independent: bool
    seed: int | None
    likelihood: Likelihood | None
    no_comparison: str
    warnings: tuple[str, ...] = ()
    versions: dict[str, str] = field(default_factory=dict)
    free_variables: FreeVariables | None = None
    free_dims: dict[str, tuple[str, ...]] = field(default_factory=dict)
    free_coords: dict[str, Array] = field(default_factory=dict)
    tables: tuple[ExtraTable, ...] = ()
    curves: dict[str, dict[str, Any]] = field(default_factory=dict)
    area_residuals: tuple[dict[str, Any], ...] = ()
    before_benchmarking: dict[str, Any] = field(default_factory=dict)
    benchmarked_regions: dict[str, IntArray] = field(default_factory=dict)
    outside: dict[str, Any] = field(default_factory=dict)
    calls: str = ""
    validation: pd.DataFrame | None = None
    call: dict[str, str] = field(default_factory=dict)
    fingerprint: dict[str, str] = field(default_factory=dict)

    @property
    def modelled(self) -> "Record":
        """The model's own draws, of all its areas, which likelihoods and its checks need."""
        record = self.unbenchmarked
        if not (outside := record.outside):
            return record
        shown = record.posterior
        joined = {
            name: (dims, np.concatenate([shown[name], draws], dims.index("area")))
            for name, draws in outside["draws"].items()
            for dims in [shown[name].dims]
        }
        posterior = shown.drop_dims("area").assign(joined)[list(shown)]
        return replace(
            record,
            areas=replace(outside["areas"], neighbours=record.areas.neighbours),
            posterior=posterior.assign_coords(area=outside["coordinate"].to_numpy()),
            columns=outside["columns"],
            outside={},
        )

    @property
    def unbenchmarked(self) -> "Record":
        """The fit before `Fit.benchmarked`."""
        if not self.before_benchmarking:
            return self
        kept = [str(name) for name in self.posterior if str(name).startswith(UNBENCHMARKED)]
        own = {name.removeprefix(UNBENCHMARKED): self.posterior[name] for name in kept}
        posterior = self.posterior.drop_vars(kept).assign(own)
        undone: dict[str, Any] = {"before_benchmarking": {}, "benchmarked_regions": {}}
        return replace(self, posterior=posterior, **self.before_benchmarking, **undone)

    @property
    def parts_of_ratio(self) -> tuple[str, ...]:
        """In the result of `Fit.ratio`, the variables whose sums give a region's own ratio."""
        return (NUMERATOR, DENOMINATOR) if self.description.total_of == NUMERATOR else ()

    @property
    def samples(self) -> dict[str, Array]:
        """The posterior's arrays with the chains laid end to end."""
        return flattened(self.posterior)


def flattened(draws: xr.Dataset) -> dict[str, Array]:
    """The arrays of a dataset of draws, with the chains laid end to end."""
    return {
        str(name): variable.to_numpy().reshape(-1, *variable.shape[2:])
        for name, variable in draws.data_vars.items()
    }
