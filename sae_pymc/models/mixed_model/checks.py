"""What a sample can say about each variance of a mixed model, and when that is too little."""

from itertools import combinations

import numpy as np

from sae_pymc._types import Array
from sae_pymc.errors import InputError
from sae_pymc.hierarchy import priors
from sae_pymc.inputs.cells import combined_codes
from sae_pymc.inputs.random_terms import INDEPENDENT
from sae_pymc.models.mixed_model.data import MixedData
from sae_pymc.models.mixed_model.design import MixedDesign, residuals
from sae_pymc.models.mixed_model.posterior import LARGEST_RATIO, correlation_name
from sae_pymc.models.mixed_model.ratio_priors import RatioPriors
from sae_pymc.numerics.gaussian.whitening import triangular_factor


def term_freedom(design: MixedDesign) -> Array:
    """For each term, how many of its sampled effects the fixed terms do not account for.

    This refuses a response that the fixed terms explain exactly, alone or with one term.
    """
    (units, terms), weight = design.design.shape, design.weight
    if units <= terms or design.rough_variance <= 1e-24 * np.mean(weight * design.response**2):
        raise InputError(
            f"The {terms} coefficients fit the {units} sampled units exactly, which leaves nothing "
            "to estimate a variance from."
        )
    # In this basis the columns are orthogonal, so what is left of each has a natural scale.
    columns = np.column_stack([design.design, design.response]) @ design.basis.augmented
    columns /= np.sqrt(weight @ columns**2)
    freedom = []
    for effects in design.effects:
        sampled = np.count_nonzero(effects.information(weight))
        triangle = triangular_factor(residuals(effects, columns, weight) * np.sqrt(weight)[:, None])
        rank, with_response = (
            np.linalg.matrix_rank(part, tol=1e-7) for part in (triangle[:, :terms], triangle)
        )
        if with_response == rank and units > sampled + rank:
            raise InputError(
                f"The covariates and {effects.text} explain the response exactly, so the unit "
                "variance would be zero. Does each row of the data hold one unit's own value?"
            )
        freedom.append(sampled - (terms - rank))
    return np.array(freedom)


def check_variances(variances: RatioPriors) -> None:
    """Refuse a posterior that is improper, or in which no prediction has a variance."""
    design, prior, (a, g) = variances.design, variances.prior, variances.gamma
    (units, terms), freedom = design.design.shape, variances.freedom
    default = priors.chosen(prior, "unit_variance") is None
    loose = default and a[0] == 0 and g[0] >= 0
    if default and units - terms + g.sum() <= 2:
        raise InputError(
            f"With {terms} coefficients and this prior, predictions have a variance only with more "
            f"than {terms + 2 - g.sum():g} sampled units, and there are {units}. Use fewer "
            "covariates, or give 'unit_variance' a prior."
        )
    for index, effects in enumerate(design.effects):
        term = effects.text
        if not np.isnan(ratio := variances.known[index]):
            if not 1e-100 < ratio * effects.information(design.weight).max() < LARGEST_RATIO / 100:
                raise InputError(
                    f"The ratio {ratio:g} for {term} is too extreme to compute with. For a very "
                    "large one, use fixed effects; for a very small one, leave the term out."
                )
        elif terms + freedom[index] == units and loose and not variances.through_correlation(index):
            raise InputError(
                f"{term} can fit every sampled unit exactly, so under this prior the posterior of "
                "'unit_variance' is improper at zero. Give it a proper prior."
            )
        elif isinstance(prior, priors.GammaPrior):
            if a[index + 1] == 0 and g[index + 1] >= 0:
                raise InputError(
                    f"With a = 0, GammaPrior makes the posterior of '{effects.variance}' improper "
                    "at zero. Give it a positive a."
                )
            if freedom[index] + g[index + 1] < 1:
                raise InputError(
                    f"The sample has {freedom[index]} degrees of freedom for {term}, too few for a "
                    f"GammaPrior with g = {g[index + 1]:g}. Raise g, or leave the term out."
                )
        elif not freedom[index] and all(
            priors.chosen(prior, name) is None
            for name in (effects.variance, correlation_name(effects))
        ):
            raise InputError(
                f"The sample says nothing about the variance of {term}: it has only one sampled "
                "level, or the fixed terms already give each level its own coefficient. Leave the "
                f"term out, or give '{effects.variance}' a prior."
            )


def structure_notes(data: MixedData, known: Array) -> list[str]:
    """Where the sample cannot tell apart independent terms whose ratio is not ``known``."""
    unknown = [
        (term.call, effect.matrix.indices)
        for term, effect, ratio in zip(data.terms.each, data.design.effects, known, strict=True)
        if term.call.kind == INDEPENDENT and np.isnan(ratio)
    ]
    rests = "so how the variance is split between them rests on the prior."
    notes = [
        f"No level of {call} has two sampled units. The sample can hardly tell its effects from "
        f"the units' own errors, {rests}"
        for call, level in unknown
        if call.slope is None and np.bincount(level).max() == 1
    ]
    for (first, one), (second, other) in combinations(unknown, 2):
        counts = {len(np.unique(x)) for x in (one, other, combined_codes([one, other]))}
        if first.slope == second.slope and len(counts) == 1:
            notes.append(f"{first} and {second} group the sample in the same way, {rests}")
    return notes


def weight_notes(data: MixedData) -> tuple[str, ...]:
    """How the survey weights were used, and where the terms keep them from doing their work."""
    notes, pairs = data.units.notes(), zip(data.terms.each, data.design.effects, strict=True)
    if not data.units.weighted or any(
        term.reader is None and effect.groups_reached(data.units.area).max() <= 1
        for term, effect in pairs
    ):
        return notes
    no_own_effect = (
        "No term gives each area an effect of its own, so an area's estimate need not approach "
        "its weighted direct estimate, however large its sample."
    )
    return (*notes, no_own_effect)
