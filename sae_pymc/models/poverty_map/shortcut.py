"""Which areas' averages can come from `sampling.summary`, and their draws."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from sae_pymc._runtime.threads import map_threads, serial_blas, split
from sae_pymc._types import Array, IntArray, Mask
from sae_pymc.models.poverty_map.census import MOST_LINES, Census, HouseholdRows
from sae_pymc.models.poverty_map.census_draws import SUMMARY, AreaDraws, CensusDraws, stream
from sae_pymc.models.poverty_map.indicators import AVERAGES, Indicators
from sae_pymc.models.poverty_map.sampling import summary
from sae_pymc.models.poverty_map.transforms import InverseTransform

# Below these sizes, brute force costs little more than the shortcut.
_LEAST_HOUSEHOLDS_IN_CELL = 150
_LEAST_INCOMES = 3e7
# The tables' limits, in typical sds of the error: the range of the scores, and an area's own sd.
_MOST_RANGE, _MOST_SD = 60.0, 8.0
# An area is left to brute force beyond these: the posterior variance of its predictors within
# nodes, over the error's variance; and the skewness that the noise gives its posterior.
_MOST_LEVERAGE, _MOST_SKEWNESS = 0.03, 0.15
# Draws of a normal stay within this many sds.
_REACH = 6.0
_READING_SHARE = 0.4


@dataclass(frozen=True, eq=False)
class Shortcut:
    """``score_range`` is that of the sample, on the model's scale."""

    census: Census
    back: InverseTransform
    indicators: Indicators
    score_range: tuple[float, float]
    draws: CensusDraws

    def candidates(self) -> Mask:
        """The areas for which it is worth trying."""
        census, posterior = self.census, self.draws.posterior
        unit = np.median(posterior["unit_variance"])
        large = census.households >= _LEAST_HOUSEHOLDS_IN_CELL * np.bincount(census.cell_area)
        if "household_variance" in posterior:
            large &= posterior["household_variance"].max(0) < _MOST_SD**2 * unit
        return large & (
            self.indicators.codes.max() < len(AVERAGES)
            and len(census.lines) <= MOST_LINES
            and not self.draws.effects.slopes
            and np.ptp(self.score_range) < _MOST_RANGE * np.sqrt(unit)
            and census.households[large].sum() * len(posterior["coefficients"]) > _LEAST_INCOMES
        )

    def fill(self, result: Array, candidates: Mask, report: Callable[[float], None]) -> Mask:
        """Write draws into ``result``. Returns the areas for which they are accurate."""
        census, count = self.census, len(candidates)
        coefficients = self.draws.coefficients
        sd = np.sqrt(self.draws.error_variance(np.arange(count)).mean(0))
        margin = _REACH * np.median(sd)
        binning = summary.Binning(
            coefficients.mean(0),
            np.atleast_2d(np.cov(coefficients.T)),
            summary.NODE_WIDTH * sd[census.cell_area],
            (self.score_range[0] - margin, self.score_range[1] + margin),
        )
        work = partial(_nodes, binning, candidates[census.cell_area], census.lines)
        parts = census.map(work, lambda done: report(_READING_SHARE * done))
        nodes = reduce(summary.Nodes.merged, parts)

        design, within, leverage = binning.finish(nodes)
        area, predictor = census.cell_area[nodes.key[:, 0]], design @ binning.coefficients
        stray = (predictor != np.clip(predictor, *binning.limits)) | (within > sd[area] ** 2)
        leverage = np.bincount(area, leverage * nodes.totals[:, 0], count) / census.people
        good = candidates & (np.bincount(area, stray, count) == 0)
        good &= leverage < _MOST_LEVERAGE * sd**2
        if good.any():
            areas, kept = np.flatnonzero(good), good[area]
            nodes = summary.Nodes(nodes.key[kept], nodes.totals[kept])
            good[areas] = self._draw(result, areas, nodes, binning, report) < _MOST_SKEWNESS
        return good

    def _draw(
        self,
        result: Array,
        areas: IntArray,
        nodes: summary.Nodes,
        binning: summary.Binning,
        report: Callable[[float], None],
    ) -> Array:
        """Returns the skewness that the noise gives each area's posterior."""
        drawn, codes = self.draws.of(areas), self.indicators.codes
        design, within, _ = binning.finish(nodes)
        cell, line = np.searchsorted(drawn.cells, nodes.key[:, 0]), nodes.key[:, 1].copy()
        area, predictor = drawn.cell_area[cell], design @ binning.coefficients
        starts = np.searchsorted(area, np.arange(len(areas) + 1))
        table, shapes = self._tables(drawn, predictor, binning.leverage(design), within.max())
        centre, sd = predictor + drawn.effect.mean(0)[drawn.place[cell]], drawn.sd.mean(0)[area]
        root, skewness = summary.noise_shape(shapes.nearest(line, centre, sd), nodes, starts)
        people = self.census.people[areas, None]
        bounds = np.array([each.bounds(self.back.floor) for each in self.indicators.each]).T
        blocks = split(len(drawn.seeds), len(drawn.cells))

        def block(index: int) -> Array:
            at = blocks[index]
            rng = stream(drawn.seeds[at.start], SUMMARY, 0)
            normals = rng.standard_normal((at.stop - at.start, drawn.normals_needed))
            sums, noise = summary.draw_sums(
                design, nodes.totals, within, line, cell, starts, *drawn.block(at, normals),
                table, root, skewness, rng,
            )  # fmt: skip
            if self.census.whole_people:
                poor = sums[..., AVERAGES.index("headcount")]
                np.rint(poor, out=poor)
            result[at, areas] = np.clip(sums[..., codes] / people, *bounds)
            report(_READING_SHARE + (1 - _READING_SHARE) * (index + 1) / len(blocks))
            return noise[:, codes] / people**2

        noise = np.sum(map_threads(block, len(blocks)), axis=0) / len(drawn.seeds)
        # Some hundreds of draws tell the noise's share of the variance well enough.
        total = result[:: max(1, len(result) // 500), areas].var(0)
        share = np.minimum(noise / np.maximum(total, 1e-300), 1)
        return np.max(np.abs(skewness[:, codes]) * share**1.5, axis=1)

    def _tables(
        self, drawn: AreaDraws, predictor: Array, leverage: Array, most_within: float
    ) -> list[summary.Tables]:
        """Both kinds of table, wide enough for every draw."""
        reach = _REACH * np.sqrt(leverage)
        if (subareas := drawn.subareas) is not None:
            reach += max(_REACH * subareas.sd.max(), np.abs(subareas.effect).max(initial=0))
        low = (predictor - reach).min() + drawn.effect.min()
        high = (predictor + reach).max() + drawn.effect.max()
        sds = (drawn.sd.min(), np.sqrt(drawn.sd.max() ** 2 + most_within))
        ranges = (self.back, self.census.lines, (low, high), sds, np.median(drawn.sd[0]))
        return map_threads(lambda index: summary.tables(*ranges, shape=bool(index)), 2)


def _nodes(
    binning: summary.Binning, wanted: Mask, lines: Array, rows: HouseholdRows
) -> summary.Nodes:
    if not wanted.all():
        kept = wanted[rows.cell]
        rows = HouseholdRows(*(values[kept] for values in rows))
    with serial_blas():
        return binning.nodes(rows.design, rows.people, np.searchsorted(lines, rows.line), rows.cell)
