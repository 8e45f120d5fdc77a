"""The count models of Nandram and Sayit (2011) as PyMC hierarchies::

πᵢ ~ Beta(μτ, (1 − μ)τ)      or Dirichlet(μτ): the area's shares
sᵢ ~ Binomial(nᵢ, πᵢ)        or multinomial: its counts
θ  = Σ ωᵢπᵢ                  the overall share, which a benchmark speaks of
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from sae_pymc._types import Tensor
from sae_pymc.hierarchy import priors
from sae_pymc.hierarchy.conditioning import region_total
from sae_pymc.hierarchy.fractional import FractionalBinomial, FractionalMultinomial
from sae_pymc.models.proportions.distributions import LogitBeta, Shrinkage, StandardizedOdds
from sae_pymc.models.proportions.figures import prior_shapes
from sae_pymc.models.proportions.posterior import LARGEST, SMALLEST
from sae_pymc.models.proportions.specification import Proportions


def beta_binomial(model: Proportions) -> None:
    """Add the hierarchy of the paper's section 2 to the open ``pm.Model``."""
    mean = priors.positive(model.prior, "mean_proportion", lambda name: pm.Beta(name, 1, 1), 1)
    concentration = add_concentration(model)
    alpha, beta = mean * concentration, (1 - mean) * concentration
    log_odds = LogitBeta(
        "log_odds", alpha, beta, dims="area", default_transform=StandardizedOdds(*model.counts.T)
    )
    log_shares = -pt.softplus(log_odds[:, None] * np.array([-1.0, 1.0]))
    proportion = add_area_mean(model, pt.stack([alpha, beta]), log_shares)
    add_binomial_counts(model, proportion[pt.as_tensor(model.sampled)])


def dirichlet_multinomial(model: Proportions) -> None:
    """Add the hierarchy of the paper's section 4 to the open ``pm.Model``."""
    shapes = add_mean_shares(model) * add_concentration(model)
    shares = add_area_mean(model, shapes, add_dirichlet_shares(model, shapes))
    add_multinomial_counts(model, shares[pt.as_tensor(model.sampled)])


def add_concentration(model: Proportions) -> Tensor:
    """τ, with the density 1 / (1 + τ)² of equation 3."""
    return priors.positive(model.prior, "concentration", lambda name: Shrinkage(name, 1.0))


def add_mean_shares(model: Proportions) -> Tensor:
    if (dist := priors.chosen(model.prior, "mean_proportion")) is not None:
        return priors.register(dist, "mean_proportion", "category")
    return pm.Dirichlet("mean_proportion", np.ones(model.counts.shape[1]), dims="category")


def add_dirichlet_shares(model: Proportions, shapes: Tensor) -> Tensor:
    """The logs of Dirichlet shares, made of beta splits: each category against all later ones."""
    size, opened = model.counts.shape[1], pm.modelcontext(None)
    later = np.tri(size, size - 1, -1)
    opened.add_coord("split", opened.coords["category"][:-1])
    log_odds = LogitBeta(
        "log_odds",
        shapes[:-1],
        (shapes[:, None] * later).sum(axis=0),
        dims=("area", "split"),
        default_transform=StandardizedOdds(model.counts[:, :-1], model.counts @ later),
    )
    taken, passed = (pt.softplus(sign * log_odds)[:, None, :] for sign in (-1, 1))
    return -(taken * np.eye(size, size - 1) + passed * later).sum(axis=2)


def add_area_mean(model: Proportions, shapes: Tensor, log_shares: Tensor) -> Tensor:
    """Define ``area_mean`` and θ from the log shares (areas, categories)."""
    opened, weighting = pm.modelcontext(None), model.weighting
    opened.add_coord("sampled_area", model.areas.coordinate[model.sampled])
    shares = pt.clip(pt.exp(with_exact_benchmark(model, shapes, log_shares)), SMALLEST, LARGEST)
    overall = region_total(weighting, weighting.weights[:, None] * shares)
    add_uncertain_benchmark(model, overall)
    dims: tuple[str, ...] = ("category",)
    if model.areas.categories is None:
        shares, overall, dims = shares[:, 0], overall[:, 0], ()
    if model.grouped:
        opened.add_coord("region", model.regions)
        pm.Deterministic("overall_proportion", overall, dims=("region", *dims))
    else:
        pm.Deterministic("overall_proportion", overall[0], dims=dims or None)
    return pm.Deterministic("area_mean", shares, dims=("area", *dims))


def with_exact_benchmark(model: Proportions, shapes: Tensor, log_shares: Tensor) -> Tensor:
    """The paper's Model 2: the shares are conditioned on θ."""
    if model.constraint is None or model.uncertain:
        return log_shares
    from sae_pymc.models.proportions.conditioning import project  # imports Numba

    return project(model.constraint, model.counts, shapes, log_shares)


def add_uncertain_benchmark(model: Proportions, overall: Tensor) -> None:
    """The paper's Models 3 and 4: θ has a beta or Dirichlet prior."""
    if model.constraint is not None and model.uncertain:
        pm.Potential("benchmark", pt.sum((prior_shapes(model.constraint) - 1) * pt.log(overall)))


def add_binomial_counts(model: Proportions, proportion: Tensor) -> None:
    kind = np.int64 if model.whole else float
    successes, trials = (
        pm.Data(name, values[model.sampled].astype(kind), dims="sampled_area")
        for name, values in (("successes", model.counts[:, 0]), ("trials", model.areas.n))
    )
    if model.whole:
        pm.Binomial("y", trials, proportion, observed=successes, dims="sampled_area")
    else:
        log_odds = pt.log(proportion) - pt.log1p(-proportion)
        FractionalBinomial("y", trials, log_odds, observed=successes, dims="sampled_area")


def add_multinomial_counts(model: Proportions, shares: Tensor) -> None:
    dims, kind = ("sampled_area", "category"), np.int64 if model.whole else float
    counts = pm.Data("counts", model.counts[model.sampled].astype(kind), dims=dims)
    distribution = pm.Multinomial if model.whole else FractionalMultinomial
    distribution("y", counts.sum(axis=1), shares, observed=counts, dims=dims)
