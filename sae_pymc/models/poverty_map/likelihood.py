"""The poverty map's likelihood, for leaving out a household or an area."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from sae_pymc._runtime.threads import map_blocks
from sae_pymc._types import Array, IntArray, Samples
from sae_pymc.models.poverty_map.households import Households, household_variance, subarea_ratio
from sae_pymc.models.poverty_map.transforms import InverseTransform
from sae_pymc.numerics.likelihood import Likelihood, normal_log_density

_NODES = 21


@dataclass(frozen=True, eq=False)
class PovertyLikelihood(Likelihood):
    """Households in cells in areas, with fields from `Households`, `Scale` and its inverse."""

    kind = "poverty_map"
    per_unit = True
    independent_areas = True

    design: Array
    scores: Array
    log_slope: Array
    weights: Array
    cell: IntArray
    subarea: str
    back_grid: tuple[float, float]
    back_values: Array
    never_negative: bool

    @cached_property
    def sample(self) -> Households:
        return self.households()

    def households(self) -> Households:
        cell_area = self.area[np.unique(self.cell, return_index=True)[1]]
        areas = int(self.area.max()) + 1
        return Households(
            self.design, self.scores, self.weights, self.cell, cell_area, areas, self.subarea
        )

    @cached_property
    def scale(self) -> InverseTransform:
        return InverseTransform(
            *self.back_grid, self.back_values, 0.0 if self.never_negative else -np.inf
        )

    def survey_weights(self) -> Array | None:
        return self.weights if self.sample.weighted else None

    def cell_residuals(
        self, posterior: Samples, areas: IntArray
    ) -> tuple[IntArray, Array, Array, sparse.csr_array]:
        """The cells of these sorted areas, their mean residuals, the precisions of those over
        σᵢ⁻², and the matrix that sums them by area."""
        sample = self.sample
        cells = np.flatnonzero(np.isin(sample.cell_area, areas))
        others, size = sample.by_cell[cells], sample.cells.count[cells]
        others = replace(others, effects=others.effects[1:])  # all but the areas' own
        residual = sample.cells.mean[cells, -1] - others.at(posterior)
        precision = sample.cell_power[cells] / (subarea_ratio(posterior, self.subarea) + 1 / size)
        places = (np.arange(len(cells)), np.searchsorted(areas, sample.cell_area[cells]))
        return cells, residual, precision, sparse.csr_array((np.ones(len(cells)), places))

    def left_out(self, posterior: Samples, rows: slice) -> tuple[Array, Array]:
        """Each score less its prediction from the area's other households, and its variance."""
        sample, ratio = self.sample, subarea_ratio(posterior, self.subarea)
        areas, area = np.unique(self.area[rows], return_inverse=True)
        cells, residual, precision, summing = self.cell_residuals(posterior, areas)
        cell = np.searchsorted(cells, self.cell[rows])
        own = self.scores[rows] - posterior["coefficients"] @ self.design[rows].T
        size, weight = sample.cells.count[self.cell[rows]], sample.power_in_cell[rows]
        # The rest of the household's cell, then the rest of its area.
        kept = 1 / (1 + ratio * (size - weight))
        total = size * residual[:, cell] - weight * own
        power = sample.cell_power[self.cell[rows]] * kept
        information = (precision @ summing)[:, area] - precision[:, cell] + power * (size - weight)
        weighted = precision * residual
        score = (weighted @ summing)[:, area] - weighted[:, cell] + power * total
        variance = household_variance(posterior, self.area[rows])
        effect_variance = 1 / (information / variance + 1 / posterior["area_variance"][:, None])
        predicted = kept * (effect_variance * score / variance + ratio * total)
        return own - predicted, variance * (1 + ratio * kept) + kept**2 * effect_variance

    def standardized(self, posterior: Samples, rows: slice) -> Array:
        error, variance = self.left_out(posterior, rows)
        return error / np.sqrt(variance)

    def log_density(self, posterior: Samples, rows: slice) -> Array:
        return normal_log_density(*self.left_out(posterior, rows)) + self.log_slope[rows]

    def area_log_density(self, posterior: Samples) -> Array:
        """The area's own variance is integrated out too."""
        sampled = np.unique(self.area)
        width = len(posterior["coefficients"]) * max(_NODES, len(self.area) // len(sampled))
        blocks = map_blocks(lambda at: self._of_areas(posterior, sampled[at]), len(sampled), width)
        return np.hstack(blocks)

    def _of_areas(self, posterior: Samples, areas: IntArray) -> Array:
        sample, ratio = self.sample, subarea_ratio(posterior, self.subarea)
        cells, residual, precision, summing = self.cell_residuals(posterior, areas)
        rows = np.flatnonzero(np.isin(self.area, areas))
        area, power = np.searchsorted(areas, self.area[rows]), sample.power[rows]
        deviation = self.scores[rows] - posterior["coefficients"] @ self.design[rows].T
        deviation -= residual[:, np.searchsorted(cells, self.cell[rows])]
        information = precision @ summing
        mean = (precision * residual) @ summing / information
        squares = deviation**2 @ sparse.csr_array((power, (np.arange(len(rows)), area)))
        squares += (precision * (residual - mean @ summing.T) ** 2) @ summing
        freedom = np.bincount(area, power) - 1
        of_cells = (
            sample.cell_power[cells] * np.log1p(ratio * sample.cells.count[cells])
        ) @ summing
        constant = np.bincount(area, power * self.log_slope[rows])
        constant = constant - 0.5 * (of_cells + np.log(information) + freedom * np.log(2 * np.pi))
        unit, area_variance = (posterior[f"{x}_variance"][:, None] for x in ("unit", "area"))
        if "variance_cv" not in posterior:
            within = -0.5 * (freedom * np.log(unit) + squares / unit)
            return constant + within + normal_log_density(mean, area_variance + unit / information)
        # The deviations from the area's mean are conjugate to σᵢ². The density of that mean is
        # averaged over what they leave of it, by Gauss-Hermite quadrature in the log of 1/σᵢ².
        shape = 2 + posterior["variance_cv"][:, None] ** -2
        rate, later = (shape - 1) * unit, shape + freedom / 2
        within = special.gammaln(later) - special.gammaln(shape) - freedom / 2 * np.log(rate)
        within -= later * np.log1p(squares / (2 * rate))
        nodes, weights = (x[:, None, None] for x in special.roots_hermitenorm(_NODES))
        offset = nodes / np.sqrt(later)
        log_weight = np.log(weights) + nodes**2 / 2 + later * (offset - np.expm1(offset))
        variance = (rate + squares / 2) / later * np.exp(-offset)
        between = normal_log_density(mean, area_variance + variance / information)
        between = special.logsumexp(log_weight + between, 0) - special.logsumexp(log_weight, 0)
        return constant + within + between

    def replicate_left_out(self, posterior: Samples, rng: np.random.Generator) -> Array:
        error, variance = self.left_out(posterior, slice(None))
        return self.scale.backward(
            self.scores - error + np.sqrt(variance) * rng.standard_normal(error.shape)
        )

    def given_effects(self, posterior: Samples) -> tuple[Array, Array]:
        """The mean and variance of each household's score, as (draws, households)."""
        return self.sample.predictor.at(posterior), household_variance(posterior, self.area)

    def replicate(self, posterior: Samples, rng: np.random.Generator) -> Array:
        mean, variance = self.given_effects(posterior)
        return self.scale.backward(mean + np.sqrt(variance) * rng.standard_normal(mean.shape))
