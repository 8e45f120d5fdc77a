"""`fit`: choose a route, check that it can run, sample, and package the result."""

import warnings

import numpy as np
import pymc as pm
from pytensor.graph import ancestors

from sae_pymc._runtime.memory import available_memory
from sae_pymc._runtime.progress import is_watched, progress_bar
from sae_pymc._runtime.threads import serial_blas, thread_count
from sae_pymc.errors import (
    InputError,
    check_choice,
    chosen_seed,
    listing,
    warn,
    warning_filters,
    whole_number,
)
from sae_pymc.hierarchy.precision import double_precision
from sae_pymc.hierarchy.specification import Origin, Specification, origin_of
from sae_pymc.numerics.run import Draws, Route, Run
from sae_pymc.results.checks.figures import benchmark_warnings
from sae_pymc.results.fit import Fit, from_record
from sae_pymc.results.packaging import draws_of, package


def fit(
    model: pm.Model,
    *,
    method: str = "auto",
    draws: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    progress: bool = True,
) -> Fit:
    """Sample the posterior of a factory's model.

    Parameters
    ----------
    model : pymc.Model
        From a factory such as `fay_herriot`. You may have extended it.
    method : {"auto", "exact", "gibbs", "nuts"}
        "exact" is quadrature with independent draws, "gibbs" the model's own Markov chain, and
        "nuts" NUTS on the hierarchy. "auto" takes the fastest that is valid, which is NUTS if
        the model or its data were changed or the priors are of another family.
        ``nested_error(variance_by=...)`` with a benchmark also has "importance".
    draws, chains : int
        Kept draws in each chain, and chains. Each route sets its own warm-up.
    seed : int, optional
        Makes the draws reproducible. Without one, ``fit.seed`` holds the one that was chosen.
    progress : bool
        Whether a long run shows a progress bar.

    Returns
    -------
    Fit

    Warns
    -----
    FitWarning
        On sampler trouble, or a benchmark that is implausible or erases an area's uncertainty.

    Examples
    --------
    >>> model = sae.fay_herriot("spending ~ C(region)", sae.datasets.milk(), area="area", se="se")
    >>> sae.fit(model, seed=1).method
    'exact'
    """
    origin = origin_of(model)
    draws, chains = whole_number("draws", draws, 2), whole_number("chains", chains, 1)
    seed = chosen_seed(seed)
    sampling, checking = np.random.default_rng(seed).spawn(2)
    with serial_blas():
        changed = origin.changed(model)
        method, route = _choose(origin, changed, method)
        _check_memory(origin.specification, draws * chains, method)
        if route is None:
            result = _nuts(model, Run(draws, chains, sampling), progress)
        else:
            with progress_bar("Sampling", progress) as report:
                result = route(Run(draws, chains, sampling, report))
        if not changed:
            means = result.variables["area_mean"]
            result.warnings[:0] = benchmark_warnings(origin.specification, means, checking)
        record = package(model, result, chains, method, seed)
    for message in record.warnings:
        warn(message)
    return from_record(record)


def _choose(origin: Origin, changed: bool, method: str) -> tuple[str, Route | None]:
    """The route's name, and the route unless it is NUTS."""
    routes = {} if changed or method == "nuts" else origin.specification.routes()
    check_choice("method", method, dict.fromkeys(("auto", "exact", "gibbs", *routes, "nuts")))
    if method == "auto":
        method = next(iter(routes), "nuts")
    if method == "nuts" or method in routes:
        return method, routes.get(method)
    if changed:
        reason = "the model or its data were changed after the factory, and it would ignore that"
    else:
        reason = "this model has no such route with these priors and this benchmark"
    raise InputError(
        f"method='{method}' cannot be used: {reason}. Use {listing([*routes, 'nuts'])}."
    )


def _check_memory(specification: Specification, draws: int, method: str) -> None:
    values = draws * specification.values_per_draw
    needed, available = 8 * values * (5 if method == "nuts" else 1.5), available_memory()
    if needed > available:
        raise InputError(
            f"{draws:,} draws of {specification.areas.direct.size:,} area means need about "
            f"{needed / 1e9:,.1f} GB, and {available / 1e9:,.1f} GB are free. Lower draws × chains "
            f"to {int(draws * available / needed):,} or less, or fit the regions one by one."
        )


def _nuts(model: pm.Model, run: Run, progress: bool) -> Draws:
    import nutpie

    for variable in ancestors([*model.basic_RVs, *model.potentials]):
        if variable.owner and (reason := getattr(variable.owner.op, "no_gradient", "")):
            raise InputError(reason)
    seed, shown = int(run.rng.integers(2**62)), progress and is_watched()
    with double_precision(), warning_filters():
        # Numba's remarks on the speed of generated code are nothing that a user can act on.
        warnings.filterwarnings("ignore", module=r"(numba|pytensor|nutpie)\b")
        if model.discrete_value_vars:  # PyMC pairs its own NUTS with Gibbs steps for these
            options = {"draws": run.draws, "chains": run.chains, "cores": 1, "random_seed": seed}
            trace = pm.sample(
                **options,
                model=model,
                target_accept=0.95,
                progressbar=shown,
                compute_convergence_checks=False,
            )
            return draws_of(model, trace)[0]
        compiled = nutpie.compile_pymc_model(model)
    trace = nutpie.sample(
        compiled,
        draws=run.draws,
        tune=1000,
        chains=run.chains,
        cores=thread_count(),
        seed=seed,
        target_accept=0.95,
        save_warmup=False,
        progress_bar=shown,
    )
    return draws_of(model, trace)[0]
