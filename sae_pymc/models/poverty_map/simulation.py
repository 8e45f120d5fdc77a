"""From draws of the parameters to draws of every area's indicators.

Large areas take the `Shortcut` if all indicators are averages, and if it is accurate for them.
All others are simulated household by household, in batches of areas. A random stream belongs to
one draw and one batch, so that a seed gives the same answer however the census is cut into
pieces, and wherever they run.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from sae_pymc._runtime.threads import map_threads, split
from sae_pymc._types import Array, IntArray, Mask, Samples
from sae_pymc.models.poverty_map.census import Census, HouseholdRows
from sae_pymc.models.poverty_map.census_draws import (
    HOUSEHOLDS,
    AreaDraws,
    CensusDraws,
    CensusEffects,
    stream,
)
from sae_pymc.models.poverty_map.indicators import Indicators
from sae_pymc.models.poverty_map.pieces import cluster, map_tasks
from sae_pymc.models.poverty_map.sampling import households
from sae_pymc.models.poverty_map.shortcut import Shortcut
from sae_pymc.models.poverty_map.transforms import InverseTransform
from sae_pymc.numerics.run import unreported

Report = Callable[[float], None]
Batch = tuple[HouseholdRows, AreaDraws]

_BATCH_HOUSEHOLDS = 25_000


@dataclass(frozen=True, eq=False)
class CensusSimulator:
    """The fields are those of `CensusDraws` and `Shortcut`."""

    census: Census
    back: InverseTransform
    indicators: Indicators
    effects: CensusEffects
    score_range: tuple[float, float]

    def simulate(self, posterior: Samples, report: Report = unreported) -> Array:
        """The indicators as (draws, areas, indicators)."""
        census, draws = self.census, self._draws(posterior)
        shape = (len(posterior["coefficients"]), len(census.labels), len(self.indicators.each))
        result, left, begun = np.empty(shape), np.ones(shape[1], bool), 0.0
        shortcut = Shortcut(census, self.back, self.indicators, self.score_range, draws)
        if (large := shortcut.candidates()).any():
            begun = 0.9 * census.households[large].sum() / census.households.sum()
            left = ~shortcut.fill(result, large, lambda done: report(begun * done))
        if not left.any():
            return result
        batches, read = self._batches(left), begun + 0.1 * (1 - begun)
        rows = census.batches(batches, lambda done: report(begun + (read - begun) * done))
        work = partial(_simulate_batch, self.back, self.indicators, cluster() is None)
        for index, values in enumerate(map_tasks(work, _tasks(batches, rows, draws))):
            result[:, batches[index]] = values
            report(read + (1 - read) * (index + 1) / len(batches))
        return result

    def simulate_in_memory(self, posterior: Samples) -> Array:
        """The same by brute force alone, from a census that is kept for the next call."""
        tasks = _tasks(*self._whole_census, self._draws(posterior))
        return np.hstack([_simulate_batch(self.back, self.indicators, False, x) for x in tasks])

    def _draws(self, posterior: Samples) -> CensusDraws:
        return CensusDraws(posterior, self.effects)

    @cached_property
    def _whole_census(self) -> tuple[list[IntArray], list[HouseholdRows]]:
        batches = self._batches(np.ones(len(self.census.labels), bool))
        return batches, list(self.census.batches(batches, unreported))

    def _batches(self, chosen: Mask) -> list[IntArray]:
        areas = np.flatnonzero(chosen)
        batch = np.cumsum(self.census.households[areas]) // _BATCH_HOUSEHOLDS
        return np.split(areas, np.flatnonzero(np.diff(batch)) + 1)


def _tasks(
    batches: list[IntArray], rows: Iterable[HouseholdRows], draws: CensusDraws
) -> Iterator[Batch]:
    for areas, own in zip(batches, rows, strict=True):
        drawn = draws.of(areas)
        yield own._replace(cell=np.searchsorted(drawn.cells, own.cell)), drawn


def _simulate_batch(
    back: InverseTransform, indicators: Indicators, on_threads: bool, batch: Batch
) -> Array:
    rows, drawn = batch
    draws, areas = drawn.sd.shape
    starts = np.searchsorted(drawn.cell_area[rows.cell], np.arange(areas + 1))
    own = [(k, each) for k, each in enumerate(indicators.each) if each.function is not None]
    design, blocks = np.ascontiguousarray(rows.design.T), split(draws, len(rows.cell))

    def block(index: int) -> Array:
        seeds = drawn.seeds[blocks[index]]
        values, normals = (
            np.empty((len(seeds), n)) for n in (len(rows.cell), drawn.normals_needed)
        )
        for draw, seed in enumerate(seeds):
            rng = stream(seed, HOUSEHOLDS, int(drawn.cells[0]))
            rng.standard_normal(out=values[draw])
            rng.standard_normal(out=normals[draw])
        for column, slopes, level in drawn.slopes:  # the kernel multiplies these values by the sd
            of_cells = slopes[blocks[index]][:, level] / drawn.sd[blocks[index]][:, drawn.cell_area]
            values += of_cells.take(rows.cell, 1) * design[column]
        result = households.simulate(
            design, rows.people, rows.line, rows.cell, starts, *drawn.block(blocks[index], normals),
            (back.start, back.step, back.values, back.floor), indicators.codes, indicators.shares,
            values,
        )  # fmt: skip
        for column, each in own:
            for draw, area in np.ndindex(len(values), areas):
                at = slice(starts[area], starts[area + 1])
                result[draw, area, column] = each.of(values[draw, at], rows.people[at], np.nan)
        return result

    # The user's own functions hold the GIL, and need not be safe on threads.
    if on_threads and not own:
        return np.concatenate(map_threads(block, len(blocks)))
    return np.concatenate([block(index) for index in range(len(blocks))])
