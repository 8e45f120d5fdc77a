"""The steps and the fast route. They share no parameter, so each has a chain of its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sae_pymc._runtime.threads import draw_blocks, map_threads
from sae_pymc._types import Array, Samples
from sae_pymc.models.counts.arrays import CountArrays
from sae_pymc.models.counts.data import CountData
from sae_pymc.models.counts.posterior import LEAST_SHARE_OF_EXPECTED
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.latent.families import counts_along_chain
from sae_pymc.numerics.likelihood import prefix_of, some_draws, submodel
from sae_pymc.numerics.run import Draws, Run, unreported
from sae_pymc.numerics.weighting.second_stage import first_stage


@dataclass(frozen=True, eq=False)
class Step(CountArrays):
    """One category against those after it. ``whole`` has all the sample's rows."""

    name: str
    whole: CountData

    @property
    def typical_sample(self) -> CountData:
        """The units that are left may lack a level, whose coefficient still needs a prior."""
        return self.whole

    def of(self, posterior: Samples) -> Samples:
        return submodel(posterior, self.name)


def among_those_left(constraint: Constraint, index: int, left: Any) -> Constraint:
    """A category's figure as one for its step, given each area's share that is ``left``.

    The earlier categories meet their figures, so each region's share that is left is known.
    """
    figures = constraint.figure.reshape(constraint.count, -1)
    rest = figures[:, index:].sum(1)
    weights = left * (constraint.weights / rest[constraint.region])
    return replace(constraint, weights=weights, figure=figures[:, index] / rest)


def off_the_bounds(expected: Any) -> tuple[Any, Any]:
    """What a draw of no case, or of cases alone, counts as, so that a figure can still move it."""
    return LEAST_SHARE_OF_EXPECTED * expected, 1 - LEAST_SHARE_OF_EXPECTED * (1 - expected)


def gibbs(steps: Sequence[Step], constraint: Constraint | None, run: Run) -> Draws:
    streams = run.rng.spawn(len(steps))

    def one_step(index: int) -> Draws:
        own = replace(run, rng=streams[index], report=unreported if index else run.report)
        return steps[index].posterior().gibbs(own)

    variables, stats = dict[str, Array](), dict[str, Array]()
    for step, draws in zip(steps, map_threads(one_step, len(steps)), strict=True):
        variables |= {prefix_of(step.name) + name: x for name, x in draws.variables.items()}
        stats |= {prefix_of(step.name) + name: x for name, x in draws.stats.items()}
    return Draws(variables | area_means(steps, constraint, variables, run.rng), stats=stats)


def area_means(
    steps: Sequence[Step],
    constraint: Constraint | None,
    posterior: Samples,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """``area_mean`` for each draw, with each ``population_error`` if the units are simulated."""
    targets = steps[0].targets

    def draw(at: slice, stream: np.random.Generator) -> dict[str, Array]:
        some, found = some_draws(posterior, at), {}
        chances = expected = [step.targets.cell_means(first_stage(step.of(some))) for step in steps]
        if targets.size is not None:
            chances, expected, errors = zip(*_simulated(steps, chances, stream), strict=True)  # type: ignore[assignment]
            names = [f"{prefix_of(step.name)}population_error" for step in steps]
            found = dict(zip(names, errors, strict=True))
        shares, left = [], np.ones(chances[0].shape)
        for index, chance in enumerate(chances):
            if constraint is not None:
                chance = np.clip(chance, *off_the_bounds(expected[index]))
                chance = among_those_left(constraint, index, left).adjust(
                    chance, (0, 1), targets.known
                )
            shares.append(left * chance)
            left = left * (1 - chance)
        return found | {"area_mean": np.stack([*shares, left], axis=-1)}

    count = len(steps[0].of(posterior)["coefficients"])
    return draw_blocks(draw, count, len(targets.area) * len(steps), rng)


def _simulated(
    steps: Sequence[Step], in_cells: Sequence[Array], rng: np.random.Generator
) -> list[tuple[Array, Array, Array]]:
    """For each step: its share of the units left in each area, that expected, and its score."""
    targets, found = steps[0].targets, []
    counts = [targets.by_area(x) for x in counts_along_chain(in_cells, targets.unsampled_size, rng)]
    expected_left = targets.unsampled_size
    for index, chance in enumerate(in_cells):
        cases, left = expected_left * chance, sum(counts[index:])
        size = np.maximum(targets.by_area(np.broadcast_to(expected_left, chance.shape)), 1e-300)
        expected, sd = (
            targets.by_area(cases) / size,
            np.sqrt(targets.by_area(cases * (1 - chance))) / size,
        )
        share = np.divide(counts[index], left, out=expected.copy(), where=left > 0)
        found.append((share, expected, (share - expected) / np.where(sd > 0, sd, 1)))
        expected_left = expected_left - cases
    return found
