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
from scipy import special

from sae_pymc._runtime.threads import map_threads, split
from sae_pymc._types import Array, IntArray, Mask, Samples
from sae_pymc.models.poverty_map.census import Census, HouseholdRows
from sae_pymc.models.poverty_map.census_draws import (
    HOUSEHOLDS,
    TIES,
    AreaDraws,
    CensusDraws,
    CensusEffects,
    of_ties,
    stream,
)
from sae_pymc.models.poverty_map.indicators import Indicators
from sae_pymc.models.poverty_map.pieces import cluster, map_tasks
from sae_pymc.models.poverty_map.sampling import households
from sae_pymc.models.poverty_map.shortcut import Shortcut
from sae_pymc.models.poverty_map.transforms import InverseTransform
from sae_pymc.numerics.run import unreported

Report = Callable[[float], None]
Batch = tuple[HouseholdRows, AreaDraws, AreaDraws | None]

_BATCH_HOUSEHOLDS = 25_000


@dataclass(frozen=True, eq=False)
class CensusSimulator:
    """The fields are those of `CensusDraws` and `Shortcut`.

    Where households are tied at the value ``tie``, ``tie_effects`` are those of their log odds.
    """

    census: Census
    back: InverseTransform
    indicators: Indicators
    effects: CensusEffects
    score_range: tuple[float, float]
    tie: float = np.nan
    tie_effects: CensusEffects | None = None

    def simulate(self, posterior: Samples, report: Report = unreported) -> Array:
        """The indicators as (draws, areas, indicators)."""
        census, draws = self.census, CensusDraws(posterior, self.effects)
        shape = (len(posterior["coefficients"]), len(census.labels), len(self.indicators.each))
        result, left, begun = np.empty(shape), np.ones(shape[1], bool), 0.0
        shortcut = Shortcut(census, self.back, self.indicators, self.score_range, draws)
        if self.tie_effects is None and (large := shortcut.candidates()).any():
            begun = 0.9 * census.households[large].sum() / census.households.sum()
            left = ~shortcut.fill(result, large, lambda done: report(begun * done))
        if not left.any():
            return result
        batches, read = self._batches(left), begun + 0.1 * (1 - begun)
        rows = census.batches(batches, lambda done: report(begun + (read - begun) * done))
        work = partial(_simulate_batch, self.back, self.tie, self.indicators, cluster() is None)
        for index, values in enumerate(map_tasks(work, self._tasks(batches, rows, posterior))):
            result[:, batches[index]] = values
            report(read + (1 - read) * (index + 1) / len(batches))
        return result

    def simulate_in_memory(self, posterior: Samples) -> Array:
        """The same by brute force alone, from a census that is kept for the next call."""
        work = partial(_simulate_batch, self.back, self.tie, self.indicators, False)
        return np.hstack([work(task) for task in self._tasks(*self._whole_census, posterior)])

    def _tasks(
        self, batches: list[IntArray], rows: Iterable[HouseholdRows], posterior: Samples
    ) -> Iterator[Batch]:
        draws, ties = CensusDraws(posterior, self.effects), None
        if self.tie_effects is not None:
            seeds = posterior["census_seed"]
            own = {"census_seed": seeds, "unit_variance": np.ones(len(seeds))}
            ties = CensusDraws(of_ties(posterior) | own, self.tie_effects)
        for areas, given in zip(batches, rows, strict=True):
            drawn, cell = draws.of(areas), given.cell
            own_rows = given._replace(cell=np.searchsorted(drawn.cells, cell))
            yield own_rows, drawn, None if ties is None else ties.of(areas)

    @cached_property
    def _whole_census(self) -> tuple[list[IntArray], list[HouseholdRows]]:
        batches = self._batches(np.ones(len(self.census.labels), bool))
        return batches, list(self.census.batches(batches, unreported))

    def _batches(self, chosen: Mask) -> list[IntArray]:
        areas = np.flatnonzero(chosen)
        batch = np.cumsum(self.census.households[areas]) // _BATCH_HOUSEHOLDS
        return np.split(areas, np.flatnonzero(np.diff(batch)) + 1)


def _normals(drawn: AreaDraws, at: slice, use: int, count: int) -> tuple[Array, Array]:
    """For some draws, ``count`` standard normals each, and those that the subareas need."""
    seeds = drawn.seeds[at]
    own, of_subareas = (np.empty((len(seeds), n)) for n in (count, drawn.normals_needed))
    for draw, seed in enumerate(seeds):
        rng = stream(seed, use, int(drawn.cells[0]))
        rng.standard_normal(out=own[draw])
        rng.standard_normal(out=of_subareas[draw])
    return own, of_subareas


def _tied(rows: HouseholdRows, drawn: AreaDraws, at: slice) -> Mask:
    """Which households are at the heap, as (draws, households).

    The draws have a unit variance of 1, so the rest of ``sd`` is that of an unplaced cluster.
    """
    normals, of_subareas = _normals(drawn, at, TIES, 2 * len(rows.cell))
    of_cluster, of_chance = np.hsplit(normals, 2)
    coefficients, effect, sd = drawn.block(at, of_subareas)
    log_odds = coefficients @ rows.design.T + effect.take(rows.cell, 1)
    log_odds += np.sqrt(sd**2 - 1).take(drawn.cell_area[rows.cell], 1) * of_cluster
    for column, slopes, level in drawn.slopes:
        log_odds += slopes[at].take(level[rows.cell], 1) * rows.design[:, column]
    return np.ascontiguousarray(special.ndtr(of_chance) < special.expit(log_odds))


def _simulate_batch(
    back: InverseTransform, tie: float, indicators: Indicators, on_threads: bool, batch: Batch
) -> Array:
    rows, drawn, ties = batch
    draws, areas = drawn.sd.shape
    starts = np.searchsorted(drawn.cell_area[rows.cell], np.arange(areas + 1))
    own = [(k, each) for k, each in enumerate(indicators.each) if each.function is not None]
    design, blocks = np.ascontiguousarray(rows.design.T), split(draws, len(rows.cell))

    def block(index: int) -> Array:
        values, normals = _normals(drawn, blocks[index], HOUSEHOLDS, len(rows.cell))
        tied = np.empty((0, 0), bool) if ties is None else _tied(rows, ties, blocks[index])
        for column, slopes, level in drawn.slopes:  # the kernel multiplies these values by the sd
            of_cells = slopes[blocks[index]][:, level] / drawn.sd[blocks[index]][:, drawn.cell_area]
            values += of_cells.take(rows.cell, 1) * design[column]
        result = households.simulate(
            design, rows.people, rows.line, rows.cell, starts, *drawn.block(blocks[index], normals),
            (back.start, back.step, back.values, back.floor), indicators.codes, indicators.shares,
            values, tied, tie,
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
