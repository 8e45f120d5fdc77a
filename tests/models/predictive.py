"""Hand a fit to PyMC and ArviZ, in either release."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import xarray as xr

from sae_pymc import _compat


def uncompiled():
    """A new dict each time, because PyMC adds to the one that it is given."""
    return {"mode": "FAST_COMPILE"}


def predict(model, fit, names, every):
    """PyMC's posterior predictive draws of some variables, for one draw in ``every``."""
    thinned = fit.idata.isel(draw=slice(None, None, every))
    drawn = pm.sample_posterior_predictive(
        thinned,
        model,
        var_names=names,
        random_seed=1,
        progressbar=False,
        compile_kwargs=uncompiled(),
    )
    return drawn.posterior_predictive


def assert_deterministics_follow(model, fit, draws=5):
    """The hierarchy, given the fit's free variables, computes the fit's other variables."""
    posterior = _compat.group(fit.idata, "posterior")
    assert not [rv.name for rv in model.free_RVs if rv.name not in posterior]
    names = [each.name for each in model.deterministics if each.name in posterior]
    if not names:
        return
    posterior = posterior.isel(draw=slice(draws))
    found = pm.compute_deterministics(
        posterior, var_names=names, model=model, progressbar=False, compile_kwargs=uncompiled()
    )
    for name in names:
        size = float(np.abs(posterior[name]).max())
        np.testing.assert_allclose(found[name], posterior[name], 1e-7, 1e-8 * size, err_msg=name)


def loo_pit(idata):
    """ArviZ needs one number for each point, so counts in categories go one category at a time."""
    observed = idata.observed_data["y"]
    if observed.ndim > 1:
        each = [loo_pit(idata.sel(category=label)) for label in observed["category"].to_numpy()]
        return np.stack(each, axis=-1)
    if _compat.has_older_arviz():
        return np.asarray(az.loo_pit(idata, y="y"))
    return az.loo_pit(idata)["y"].to_numpy()


def plot_predictive(idata, **options):
    if _compat.has_older_arviz():
        return az.plot_ppc(idata, num_pp_samples=3, **options)
    return az.plot_ppc_dist(idata, num_samples=3, **options)


def drawn_in(plot, *arguments, **options):
    """How many lines and sets of points one of ArviZ's plots has."""
    try:
        plot(*arguments, **options)
        return sum(len(axes.lines) + len(axes.collections) for axes in plt.gcf().axes)
    finally:
        plt.close("all")


def assert_survives_netcdf(idata, folder):
    idata.to_netcdf(folder / "draws.nc")
    for name in idata:
        with xr.open_dataset(folder / "draws.nc", group=name) as read:
            xr.testing.assert_equal(read, _compat.group(idata, name))
