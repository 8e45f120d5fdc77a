"""The posterior of a `GaussianField`, collapsed to the few parameters of its effects."""

from copy import copy
from functools import partial

import numpy as np

from sae_pymc._runtime.threads import BLOCK_ELEMENTS, map_threads, split
from sae_pymc._types import Array
from sae_pymc.numerics.collapsed import Collapsed, Moments
from sae_pymc.numerics.latent.alternating import AlternatingChains, in_sets
from sae_pymc.numerics.latent.gaussian import GaussianField
from sae_pymc.numerics.latent.parameters import Parameters
from sae_pymc.numerics.latent.shrinkage import ShrinkageMove
from sae_pymc.numerics.run import Draws, Route, Run
from sae_pymc.numerics.samplers.quadrature import adapt
from sae_pymc.numerics.scales import Transform
from sae_pymc.numerics.sparse.system import Conditional

_SHARING = 8
_AVERAGED = 1000  # points, which suffice since parameters explain little of an area's variance
_FEWEST_SHARED = 250  # points; their strata are then a sixteenth of the posterior across
_POOL = 64  # independent points for each stratum
_NEGLIGIBLE_MASS = 1e-8  # with so much data the posterior has no heavy tail
_NOT_CONVERGED = "The quadrature did not converge. Check the result with method='gibbs'."


class FieldPosterior(Collapsed):
    """``parameters`` are those of the effects, and then σ² if the model has it."""

    def __init__(self, model: GaussianField, parameters: Parameters, start: Array) -> None:
        self.model, self.parameters, self.start = model, parameters, start
        self.width = BLOCK_ELEMENTS // model.system.points_per_block

    def _split(self, points: Array) -> tuple[Array, Array | None]:
        values, count = self.parameters.values(points), self.model.field.width
        return values[:, :count], values[:, count] if values.shape[1] > count else None

    def log_density(self, points: Array) -> Array:
        return self.model.log_evidence(*self._split(points)) + self.parameters.log_prior(points)

    def draw(self, points: Array, rng: np.random.Generator) -> dict[str, Array]:
        return self._draw(points, self.model.given(*self._split(points)), rng)

    def _draw(
        self, points: Array, given: Conditional, rng: np.random.Generator
    ) -> dict[str, Array]:
        named = self.parameters.named(self.parameters.values(points))
        return named | self.model.draw(given, self._split(points)[1], rng)

    def moments(self, points: Array) -> Moments:
        values, unit = self._split(points)
        return Moments(*self.model.moments(self.model.given(values, unit), unit))

    def integrate(
        self, points: Array, weights: Array, transform: Transform | None = None
    ) -> dict[str, Array]:
        narrow = copy(self)
        narrow.width = max(1, self.width // 4)
        return Collapsed.integrate(narrow, points, weights, transform)

    def averages(self, points: Array) -> dict[str, Array]:
        if self.model.is_costly:
            points = points[:: max(1, len(points) // _AVERAGED)]
        return super().averages(points)

    def exact(self, run: Run) -> Draws:
        """Where a factorisation costs far more than a draw, several draws share each.

        The points are then a stratified sample, which stands for the parameters' posterior more
        closely than an independent one of `_SHARING` times the size.
        """
        count = -(-run.total // _SHARING)
        if not self.model.is_costly or count < _FEWEST_SHARED:
            return super().exact(run)
        grid = adapt(self.evaluate, self.start)
        run.report(0.3)
        columns = self.exact_columns(*grid.nodes(_NEGLIGIBLE_MASS))
        run.report(0.5)
        points = stratified(grid.sample(_POOL * count, run.rng), count, run.rng)
        warnings = [] if grid.converged else [_NOT_CONVERGED]
        return Draws(self._complete_shared(points, run), True, columns, warnings=warnings)

    def _complete_shared(self, points: Array, run: Run) -> dict[str, Array]:
        """`_SHARING` draws at each point, in a random order."""
        places = run.rng.permutation(_SHARING * len(points)).reshape(_SHARING, -1)
        blocks = split(len(points), self.width)
        streams = run.rng.spawn(len(blocks))
        first = self.draw(points[:1], run.rng)
        drawn = {name: np.empty((places.size, *one.shape[1:])) for name, one in first.items()}

        def fill(index: int) -> None:
            at = blocks[index]
            given = self.model.given(*self._split(points[at]))
            for rows in places[:, at]:
                for name, values in self._draw(points[at], given, streams[index]).items():
                    drawn[name][rows] = values

        map_threads(fill, len(blocks))
        return {name: values[: run.total] for name, values in drawn.items()}

    def alternating(self, run: Run) -> Draws:
        """With a horseshoe."""
        drawn = in_sets(partial(_HorseshoeChains, self), self.model, run)
        values = np.column_stack([drawn[name] for name in self.parameters.names])
        return Draws(drawn, columns=self.averages(self.parameters.points(values)))

    def routes(self) -> dict[str, Route]:
        """In three dimensions a grid needs many times the evaluations of a chain."""
        if self.model.field.horseshoe is not None:
            return {"gibbs": self.alternating}
        if len(self.start) <= 2:
            return {"exact": self.exact, "gibbs": self.metropolis}
        if len(self.start) == 3:
            return {"gibbs": self.metropolis, "exact": self.exact}
        return {"gibbs": self.metropolis}


class _HorseshoeChains(AlternatingChains):
    def __init__(self, posterior: FieldPosterior, rng: np.random.Generator) -> None:
        super().__init__(posterior.model, posterior.start, posterior.parameters.proposed, rng)
        self._posterior = posterior
        self._shrink = ShrinkageMove(posterior.model.field, posterior.parameters)

    def log_density(self, points: Array) -> Array:
        return self._posterior.log_density(points)

    def draw_the_rest(self) -> dict[str, Array]:
        values, unit = self._posterior._split(self.points)
        given = self.model.given(values, unit)
        drawn = self._posterior._draw(self.points, given, self.rng)
        effects = drawn[self._shrink.effect.variable]
        self.points = self._shrink(self.points, given, effects, self.rng, unit)
        return drawn


def stratified(pool: Array, count: int, rng: np.random.Generator) -> Array:
    """One point at random from each of ``count`` cells that share the pool's points equally."""
    cells, chosen = [(pool, count, 0)], []
    while cells:
        points, strata, axis = cells.pop()
        if strata == 1:
            chosen.append(points[rng.integers(len(points))])
            continue
        points = points[np.argsort(points[:, axis])]
        half, following = strata // 2, (axis + 1) % pool.shape[1]
        cut = len(points) * half // strata
        cells += [(points[:cut], half, following), (points[cut:], strata - half, following)]
    return np.array(chosen)
