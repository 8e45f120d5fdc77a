"""The fast route of the count regressions: the chain, and from its draws the areas' means."""

from dataclasses import dataclass

import numpy as np

from sae_pymc._runtime.threads import draw_blocks
from sae_pymc._types import Array, Samples
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.gaussian.whitening import Basis
from sae_pymc.numerics.latent.laplace.chain import sample
from sae_pymc.numerics.latent.laplace.expansions import Mode
from sae_pymc.numerics.latent.targets import CellMeans
from sae_pymc.numerics.likelihood import some_draws
from sae_pymc.numerics.run import Draws, Run
from sae_pymc.numerics.weighting.second_stage import SecondStage, first_stage

LEAST_SHARE_OF_EXPECTED = 1e-12
"""What a draw with no case at all counts as, so that an exact figure can still scale it."""


@dataclass(frozen=True, eq=False)
class CountPosterior:
    """``basis`` gives the coefficients in the user's units."""

    mode: Mode
    basis: Basis
    second_stage: SecondStage | None

    def gibbs(self, run: Run) -> Draws:
        model, drawn = self.mode.approximation.model, sample(self.mode, run)
        variables = model.parameters.named(model.parameters.values(drawn.points))
        variables |= model.field.variables(drawn.latent)
        variables["coefficients"] = self.basis.coefficients(
            drawn.latent[:, model.field.coefficients]
        )
        if self.second_stage is not None:
            variables = self.second_stage.applied_to(variables)
        return Draws(variables, stats=drawn.stats)


def area_means(
    targets: CellMeans, exact: Constraint | None, posterior: Samples, rng: np.random.Generator
) -> dict[str, Array]:
    """``area_mean`` for each draw, with ``population_error`` if the units are simulated."""

    def draw(at: slice, stream: np.random.Generator) -> dict[str, Array]:
        some = some_draws(first_stage(posterior), at)
        if targets.size is None:
            found = {"area_mean": targets.cell_means(some)}
        else:
            share, expected, sd = targets.simulate(some, stream)
            error = (share - expected) / np.where(sd > 0, sd, 1)
            if exact is not None:
                share = np.maximum(share, LEAST_SHARE_OF_EXPECTED * expected)
            found = {"area_mean": share, "population_error": error}
        if exact is not None:
            bounds = targets.family.bounds
            found["area_mean"] = exact.adjust(found["area_mean"], bounds, targets.known)
        return found

    return draw_blocks(draw, len(posterior["coefficients"]), len(targets.area), rng)
