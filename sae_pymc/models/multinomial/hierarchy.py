"""The multinomial model as a PyMC hierarchy. For each category k but the last::

    yₖ ~ Binomial(n − y₁ − … − yₖ₋₁, qₖ)      its count, among the units that are left
    logit qₖ = x'βₖ + its own effects of the random terms
    pₖ = qₖ (1 − q₁) ⋯ (1 − qₖ₋₁)             its share; the last category has the rest

Each step is the hierarchy of `binomial`, in a submodel named after its category.
"""

from collections.abc import Sequence

import pymc as pm
import pytensor.tensor as pt

from sae_pymc._types import Tensor
from sae_pymc.hierarchy import conditioning
from sae_pymc.hierarchy.effects.terms import linear_predictor
from sae_pymc.models.counts.hierarchy import add_population, add_sample, cell_means
from sae_pymc.models.multinomial.steps import Step, among_those_left, off_the_bounds
from sae_pymc.numerics.benchmark import Constraint


def build(steps: Sequence[Step], constraint: Constraint | None) -> None:
    """Add the hierarchy to the open ``pm.Model``."""
    shares, left_in_areas, left_in_cells = [], pt.ones(len(steps[0].data.areas)), None
    for index, step in enumerate(steps):
        with pm.Model(step.name):
            coefficients, effects = add_sample(step)
            cells = linear_predictor(step.targets.predictor, coefficients, effects)
            chance = expected = in_cells = cell_means(step.family, step.targets, cells)
            if step.targets.size is not None:
                expected, chance = add_population(step.targets, in_cells, left_in_cells)
        if constraint is not None:
            figures = among_those_left(constraint, index, left_in_areas)
            chance = pt.clip(chance, *off_the_bounds(expected))
            chance = conditioning.adjust(figures, chance, (0, 1), step.targets.known)
        shares.append(left_in_areas * chance)
        left_in_areas = left_in_areas * (1 - chance)
        left_in_cells = (1 if left_in_cells is None else left_in_cells) * (1 - in_cells)
    area_mean: Tensor = pt.stack([*shares, left_in_areas], axis=1)
    pm.Deterministic("area_mean", area_mean, dims=("area", "category"))
