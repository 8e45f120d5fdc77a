"""What every model promises to a user who hands it and ``fit.idata`` to PyMC and ArviZ."""

import tempfile
from functools import cache
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import special

import sae_pymc as sae
from sae_pymc import _compat
from sae_pymc.hierarchy.distributions import ImproperRV
from sae_pymc.hierarchy.specification import origin_of
from sae_pymc.results.checks.comparison import loo_residuals
from tests.agreement import MOST_ERRORS, assert_same_distribution
from tests.models.predictive import (
    assert_deterministics_follow,
    assert_survives_netcdf,
    drawn_in,
    loo_pit,
    plot_predictive,
    predict,
    uncompiled,
)
from tests.models.test_contract import CASES, benchmark, benchmarked, each_case, plain

# An influential observation is no fault of the model.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")


@cache
def loaded(name):
    with tempfile.TemporaryDirectory() as folder:
        plain(name).save(Path(folder) / "fit.nc", compact=True)
        return sae.load(Path(folder) / "fit.nc")


@each_case()
def test_a_loaded_fit_has_the_same_groups(name):
    """So what the tests below find in the loaded fit holds for the new one too."""
    assert list(loaded(name).idata) == list(plain(name).idata)
    for group in plain(name).idata:
        assert loaded(name).idata[group].equals(plain(name).idata[group]), group


@each_case()
def test_pymc_recomputes_every_draw_from_the_free_variables(name):
    assert_deterministics_follow(CASES[name].model(), loaded(name))
    assert_deterministics_follow(CASES[name].model(benchmark=benchmark(name)), benchmarked(name))


@each_case()
def test_pymc_predicts_the_same_new_sample(name):
    model, fit = CASES[name].model(), loaded(name)
    likelihood = fit._record.likelihood
    # PyMC holds a later step's trials at what was observed, so only the first is comparable.
    observed = f"{likelihood.names[0]}::y" if hasattr(likelihood, "steps") else "y"
    theirs = predict(model, fit, [observed], every=4)[observed].to_numpy()
    if (scale := getattr(getattr(likelihood, "amounts", likelihood), "scale", None)) is not None:
        theirs = scale.backward(theirs)  # the hierarchy observes on the model's scale
    # The spike and slab's hierarchy has the effects integrated out of y.
    ours = fit.idata.posterior_predictive["y" if "label_score" in model else "y_same_area"]
    ours = ours if observed == "y" else ours[..., 0]
    if (tie := likelihood.point_mass()) is not None:  # y is of the households that have no tie
        untied = likelihood.observed != tie
        tied = predict(model, fit, ["tie::y"], every=4)["tie::y"].to_numpy()[..., untied]
        theirs, ours = np.where(tied, tie, theirs), ours[..., untied]
    assert_same_distribution(theirs, ours)


@each_case()
def test_pymc_draws_from_the_prior_once_it_is_proper(name):
    model, posterior = CASES[name].model(), plain(name).idata.posterior
    improper = [rv.name for rv in model.free_RVs if isinstance(rv.owner.op, ImproperRV)]
    if improper:
        with pytest.raises(NotImplementedError, match="proper prior"):
            pm.sample_prior_predictive(2, model, random_seed=1, compile_kwargs=uncompiled())
        centres = {each: posterior[each].median(["chain", "draw"]).to_numpy() for each in improper}
        prior = {
            each.removeprefix("unadjusted_"): pm.Gamma.dist(20, 20 / centre)
            if each.endswith(("variance", "scale"))
            else pm.Normal.dist(centre, 0.1 * np.abs(centre))
            for each, centre in centres.items()
        }
        model = CASES[name].model(prior=prior)
    drawn = pm.sample_prior_predictive(20, model, random_seed=1, compile_kwargs=uncompiled())
    means = drawn.prior["area_mean"]
    assert means.shape[2:] == posterior["area_mean"].shape[2:]
    assert np.isfinite(means).all()
    assert (means.std("draw") > 0).any()


@each_case()
def test_arviz_gives_the_numbers_of_the_fit(name):
    fit, idata = plain(name), loaded(name).idata
    parameters = list(fit._record.description.parameters)
    summary, own = az.summary(idata, parameters, kind="stats", round_to="none"), fit.summary()
    np.testing.assert_allclose(summary["mean"].astype(float), own["mean"], rtol=1e-9)

    theirs, ours = az.loo(idata, pointwise=True), fit.loo()
    pointwise = theirs.loo_i if _compat.has_older_arviz() else theirs.elpd_i
    reliable = ours.pareto_k.to_numpy() < ours.good_k
    # ArviZ estimates the chains' efficiency in its own way, and so smooths a slightly other tail.
    np.testing.assert_allclose(pointwise[reliable], ours.elpd_i[reliable], atol=0.05)


@each_case()
def test_loo_pit_agrees_with_the_residuals(name):
    fit = loaded(name)
    own = special.ndtr(loo_residuals(fit._record))
    observed, replicates = (
        fit.idata[g]["y"].to_numpy() for g in ("observed_data", "posterior_predictive")
    )
    weights = special.softmax(-fit.log_likelihood().to_numpy(), axis=(0, 1))
    weights = weights.reshape(weights.shape + (1,) * (observed.ndim - 1))
    error = np.sqrt((own * (1 - own) + 0.01) * (weights**2).sum((0, 1)))
    # A count's residual is the middle of its step, of which ArviZ takes the top or any point.
    step = (weights * (replicates == observed)).sum((0, 1))
    assert np.all(np.abs(loo_pit(fit.idata) - own) <= MOST_ERRORS * error + step / 2)


@each_case()
def test_arviz_plots_a_trace(name):
    idata = loaded(name).idata.isel(draw=slice(50))
    scalars = [each for each, values in idata.posterior.data_vars.items() if values.ndim == 2]
    assert drawn_in(az.plot_trace, idata, var_names=scalars[:1])


@each_case()
def test_pymc_computes_the_log_likelihood_and_the_log_prior(name):
    """With the potentials, they add up to the model's log density."""
    model, idata = CASES[name].model(), loaded(name).idata.isel(chain=[0], draw=[0, 1])
    options = {"model": model, "extend_inferencedata": False, "progressbar": False}
    parts = [
        compute(idata, **options, compile_kwargs=uncompiled())
        for compute in (pm.compute_log_likelihood, pm.stats.compute_log_prior)
    ]
    assert [set(part) for part in parts] == [
        {rv.name for rv in variables} for variables in (model.observed_RVs, model.free_RVs)
    ]
    found = sum(float(values.isel(draw=0).sum()) for part in parts for values in part.values())
    plain_model = remove_value_transforms(model)
    point = {rv.name: idata.posterior[rv.name].to_numpy()[0, 0] for rv in model.free_RVs}
    density = plain_model.logp(plain_model.basic_RVs, jacobian=False)
    assert np.isfinite(found)
    assert found == pytest.approx(plain_model.compile_fn(density, **uncompiled())(point))


@each_case()
def test_arviz_plots_the_replicates_beside_the_observations(name):
    free, tied = (fit.idata.isel(draw=slice(10)) for fit in (loaded(name), benchmarked(name)))
    assert drawn_in(plot_predictive, free)
    assert drawn_in(plot_predictive, tied)
    if CASES[name].factory.endswith(("nomial", "poisson")) and not _compat.has_older_arviz():
        assert drawn_in(az.plot_ppc_rootogram, free.isel(category=0, missing_dims="ignore"))


@each_case()
def test_arviz_saves_the_draws(name, tmp_path):
    assert_survives_netcdf(loaded(name).idata.isel(draw=slice(5)), tmp_path)


@each_case()
def test_a_copy_keeps_the_fast_routes(name):
    model = CASES[name].model(benchmark=benchmark(name))
    assert not origin_of(model).changed(model.copy())
