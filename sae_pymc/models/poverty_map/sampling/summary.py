"""Averages over a large area without simulating its households.

Given the parameters, such an indicator is a sum of independent terms, each of which depends only
on its household's linear predictor and the error's sd. So a cell's households are grouped into a
few dozen `Nodes` by their predictor, and `Tables` give the mean and variance of one term. The
variance of the predictors within a node is added to the error's. A draw is then the sum's mean
plus noise with its variance, and with the skewness and correlations that it has at the posterior
mean.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse

from sae_pymc._runtime.compiling import kernel
from sae_pymc._types import Array, IntArray
from sae_pymc.models.poverty_map.indicators import AVERAGES, contribution
from sae_pymc.models.poverty_map.transforms import InverseTransform

NODE_WIDTH = 0.35
"""In sds of the error. It leaves 1% of the error's variance within a node."""

_KINDS = len(AVERAGES)
# Linear interpolation at these steps, in sds and in log sds, is right to about 1e-4 sds.
_SCORE_STEP, _LOG_SD_STEP = 0.025, 0.025
# Each step of the scores is averaged over this many points, since a headcount jumps within one.
_POINTS_IN_STEP = 64
_REACH = 7.0
_MOST_SKEWNESS = 1.5


class Nodes(NamedTuple):
    """Groups of households with one cell, one line and nearly one predictor, sorted by cell.

    ``key`` has rows (cell, line, bin). ``totals`` has the sums of m, m² and m³ for households of m
    people; then, times m, of the predictor's squared distance from its bin's edge, of that
    distance, of the predictor's posterior variance, and of each covariate.
    """

    key: IntArray
    totals: Array

    @classmethod
    def of(cls, key: IntArray, totals: Array) -> "Nodes":
        """Add up the rows that share a key."""
        low = key.min(0, initial=0)
        flat = np.ravel_multi_index(tuple((key - low).T), key.max(0, initial=0) - low + 1)
        _, first, node = np.unique(flat, return_index=True, return_inverse=True)
        columns = np.arange(len(node) + 1)
        summing = sparse.csc_array((np.ones(len(node)), node, columns), (len(first), len(node)))
        return cls(key[first], summing @ totals)

    def merged(self, other: "Nodes") -> "Nodes":
        return Nodes.of(np.vstack([self.key, other.key]), np.vstack([self.totals, other.totals]))


@dataclass(frozen=True, eq=False)
class Binning:
    """The posterior mean and covariance of the coefficients, and each cell's width of a node.

    Predictors beyond ``limits`` share the outermost bins. Their areas are left to brute force.
    """

    coefficients: Array
    covariance: Array
    width: Array
    limits: tuple[float, float]

    def leverage(self, design: Array) -> Array:
        return np.einsum("ij,ij->i", design @ self.covariance, design)

    def nodes(self, design: Array, people: Array, line: IntArray, cell: IntArray) -> Nodes:
        predictor, width = design @ self.coefficients, self.width[cell]
        bins = np.floor((np.clip(predictor, *self.limits) - self.limits[0]) / width)
        distance = predictor - self.limits[0] - bins * width
        columns = [np.ones(len(people)), people, people**2, distance**2, distance]
        totals = np.column_stack([*columns, self.leverage(design), design]) * people[:, None]
        return Nodes.of(np.column_stack([cell, line, bins.astype(np.intp)]), totals)

    def finish(self, nodes: Nodes) -> tuple[Array, Array, Array]:
        """Each node's mean covariates, and the variance of its predictors: in all, and from β."""
        means = nodes.totals[:, 3:] / nodes.totals[:, [0]]
        design = np.ascontiguousarray(means[:, 3:])
        from_coefficients = np.maximum(means[:, 2] - self.leverage(design), 0)
        within = np.maximum(means[:, 0] - means[:, 1] ** 2, 0)
        return design, within + from_coefficients, from_coefficients


class Tables(NamedTuple):
    """Moments of a household's terms, as (lines, log sds, predictors, moments), on even grids."""

    values: Array
    first_score: float
    score_step: float
    first_log_sd: float
    log_sd_step: float

    def nearest(self, line: IntArray, predictor: Array, sd: Array) -> Array:
        row = np.rint((np.log(sd) - self.first_log_sd) / self.log_sd_step).astype(int)
        column = np.rint((predictor - self.first_score) / self.score_step).astype(int)
        _, rows, columns, _ = self.values.shape
        return self.values[line, row.clip(0, rows - 1), column.clip(0, columns - 1)]


def tables(
    back: InverseTransform,
    lines: Array,
    predictors: tuple[float, float],
    sds: tuple[float, float],
    typical_sd: float,
    shape: bool = False,
) -> Tables:
    """The mean and variance of each of the four averages' terms, over these ranges.

    With ``shape``, on a coarser grid: their covariance matrix, then their third central moments.
    """
    coarseness = 4 if shape else 1
    step, log_step = coarseness * _SCORE_STEP * typical_sd, coarseness * _LOG_SD_STEP
    log_sds = np.arange(np.log(sds[0]) - log_step, np.log(sds[1]) + 2 * log_step, log_step)
    margin = int(_REACH * sds[1] / step) + 1
    count = int((predictors[1] - predictors[0]) / step) + 3
    length = fft.next_fast_len(count + 2 * margin, real=True)
    inside = (np.arange(_POINTS_IN_STEP) + 0.5) / _POINTS_IN_STEP - 0.5
    values = back.backward(predictors[0] + step * (np.arange(length)[:, None] - margin + inside))
    frequencies = 2 * np.pi * fft.rfftfreq(length, step)
    made = np.empty((len(lines), len(log_sds), count, _KINDS * (_KINDS + 1 if shape else 2)))
    for line, table in zip(lines, made, strict=True):
        terms = np.stack([contribution(kind, values, line) for kind in AVERAGES])
        powers = [terms, *(terms * terms[:, None]), terms**3] if shape else [terms, terms**2]
        spectrum = fft.rfft(np.concatenate(powers).mean(2))
        for row, log_sd in zip(table, log_sds, strict=True):
            # Averaging over a step has already smoothed the terms by a variance of step² / 12.
            normal = np.exp(-0.5 * frequencies**2 * max(np.exp(2 * log_sd) - step**2 / 12, 0))
            raw = fft.irfft(spectrum * normal, length)[:, margin : margin + count]
            row[:] = _central(raw.reshape(-1, _KINDS, count)).reshape(-1, count).T
    return Tables(made, predictors[0], step, float(log_sds[0]), log_step)


def _central(raw: Array) -> Array:
    mean = raw[0]
    if len(raw) == 2:
        return np.stack([mean, np.maximum(raw[1] - mean**2, 0)])
    covariance = raw[1:-1] - mean * mean[:, None]
    third = raw[-1] - 3 * mean * np.einsum("iik->ik", covariance) - mean**3
    return np.concatenate([covariance, third[None]])


def noise_shape(moments: Array, nodes: Nodes, starts: IntArray) -> tuple[Array, Array]:
    """A root of the correlation matrix of each area's four sums, and their skewness."""
    covariance = np.add.reduceat(moments[:, :-_KINDS] * nodes.totals[:, [1]], starts[:-1])
    third = np.add.reduceat(moments[:, -_KINDS:] * nodes.totals[:, [2]], starts[:-1])
    covariance = covariance.reshape(-1, _KINDS, _KINDS)
    sd = np.sqrt(np.maximum(np.einsum("aii->ai", covariance), 1e-100))
    correlation = np.clip(covariance / sd[:, None] / sd[:, :, None], -1, 1)
    correlation[:, range(_KINDS), range(_KINDS)] = 1
    values, vectors = np.linalg.eigh(correlation)
    # The symmetric root does not depend on the signs of the eigenvectors, which rounding decides.
    root = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.swapaxes(1, 2)
    return root / np.linalg.norm(root, axis=2, keepdims=True), third / sd**3


@kernel
def draw_sums(
    design: Array,
    totals: Array,
    within_variance: Array,
    line: IntArray,
    cell: IntArray,
    starts: IntArray,
    coefficients: Array,
    cell_effect: Array,
    sd: Array,
    table: Tables,
    root: Array,
    skewness: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Each area's four sums as (draws, areas, 4), and their noise variances summed over draws.

    The arguments are those of `households.simulate`, with nodes for households.
    """
    draws, areas = sd.shape
    result, noise_variance = np.empty((draws, areas, _KINDS)), np.zeros((areas, _KINDS))
    mean, variance, normals = np.empty(_KINDS), np.empty(_KINDS), np.empty(_KINDS)
    _, rows, columns, _ = table.values.shape
    for area in range(areas):
        for draw in range(draws):
            mean[:], variance[:] = 0.0, 0.0
            for node in range(starts[area], starts[area + 1]):
                predictor = cell_effect[draw, cell[node]]
                for term in range(design.shape[1]):
                    predictor += design[node, term] * coefficients[draw, term]
                log_sd = 0.5 * math.log(sd[draw, area] ** 2 + within_variance[node])
                down = min(
                    max((log_sd - table.first_log_sd) / table.log_sd_step, 0.0), rows - 1.001
                )
                across = (predictor - table.first_score) / table.score_step
                across = min(max(across, 0.0), columns - 1.001)
                i, j, values = int(down), int(across), table.values[line[node]]
                down, across = down - i, across - j
                for k in range(_KINDS):
                    upper = values[i, j, k] + across * (values[i, j + 1, k] - values[i, j, k])
                    lower = values[i + 1, j, k]
                    lower += across * (values[i + 1, j + 1, k] - lower)
                    mean[k] += totals[node, 0] * (upper + down * (lower - upper))
                    # The variance needs less accuracy, and takes the nearest entry.
                    nearest = values[i + (down > 0.5), j + (across > 0.5), _KINDS + k]
                    variance[k] += totals[node, 1] * nearest
            for k in range(_KINDS):
                normals[k] = rng.standard_normal()
            for k in range(_KINDS):
                z = 0.0
                for other in range(_KINDS):
                    z += root[area, k, other] * normals[other]
                # The Cornish-Fisher expansion, scaled back to variance 1.
                bend = min(max(skewness[area, k], -_MOST_SKEWNESS), _MOST_SKEWNESS) / 6
                noise = (z + bend * (z * z - 1)) * math.sqrt(variance[k] / (1 + 2 * bend**2))
                result[draw, area, k] = mean[k] + noise
                noise_variance[area, k] += variance[k]
    return result, noise_variance
