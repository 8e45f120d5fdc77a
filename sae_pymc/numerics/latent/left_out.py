"""Normal observations given all the others, with every effect integrated out.

With x̂ and Σ the mean and covariance of the effects given all the data, W the precision of the
errors and M the effects' matrix, the observations have the precision P = W - W M Σ M'W, and
P times their residuals r from the regression is W (r - M x̂). Leaving out one observation, or a
group, takes only its own block of P, and so only entries of Σ that lie in the factor's pattern.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from sae_pymc._runtime.threads import map_threads
from sae_pymc._types import Array, IntArray, Samples
from sae_pymc.numerics.gaussian.whitening import triangular_factor
from sae_pymc.numerics.latent.field import Field
from sae_pymc.numerics.latent.gaussian import Observations
from sae_pymc.numerics.latent.information import Information
from sae_pymc.numerics.latent.targets import Combinations
from sae_pymc.numerics.likelihood import membership
from sae_pymc.numerics.sparse.system import Conditional, System

# Values in each of two arrays. Only a large factor, which is slow to make again, is worth 4 GB.
_MOST_KEPT, _MOST_KEPT_FOR_A_LARGE_FACTOR, _LARGE_FACTOR = 25_000_000, 250_000_000, 50_000


@dataclass(frozen=True, eq=False)
class FigureGaps:
    """Each benchmarked region's mean less its figure, which is an observation of zero.

    Attributes
    ----------
    error_variance
        That of the figures themselves. Unlike the noise of the ``gaps``, it does not grow with σ².
    shares
        Where a region's mean includes the observations: the part of each, as (figures, rows).
    """

    gaps: Combinations
    error_variance: Array | float = 0.0
    shares: sparse.csr_array | None = None

    def without(self, rows: IntArray, observations: Observations) -> "FigureGaps":
        """The same gaps when some of the observations are unsampled units instead."""
        if self.shares is None:
            return self
        own = observations[rows]
        unknown = Combinations.of(replace(own.predictor, offset=-own.response), own.errors.variance)
        return FigureGaps(self.gaps.plus(unknown.times(self.shares[:, rows])), self.error_variance)


class GivenCoefficients:
    """The effects given draws of all parameters, the coefficients among them, in units of σ².

    ``matrix`` is M over the system's unknowns, the figures' multipliers included, and ``rows`` is
    the same whitened.
    """

    def __init__(self, observations: Observations, figures: FigureGaps | None = None) -> None:
        self.observations, self.figures = observations, figures
        predictor, whitening = observations.predictor, observations.errors.whitening
        self.field = Field(predictor.effects)
        self.matrix, self._figure_rows = self.field.matrix, None
        # Times (1, coefficients), these columns give the whitened residuals.
        self.columns = whitening @ np.column_stack([observations.response, -predictor.design])
        rows = sparse.csr_array(whitening @ self.matrix)
        self._data = Information(self.field, rows, self.columns, observations.variances)
        if figures is not None:
            nothing = np.empty((len(figures.gaps.offset), 0))
            self._figure_rows = self.field.combination(figures.gaps.of_levels, nothing)
            in_figures = sparse.csr_array((len(predictor), len(nothing)))
            if figures.shares is not None:
                in_figures = sparse.diags_array(-observations.errors.variance) @ figures.shares.T
            self.matrix = sparse.hstack([self.matrix, in_figures], format="csr")
        self.rows = sparse.csr_array(whitening @ self.matrix)

    def system(self, linked: sparse.csr_array | None = None) -> System:
        """One whose inverse has the entries for each pair in a row of ``linked``."""
        links = None if linked is None else abs(linked).T @ abs(linked)
        return self.field.system(
            [self._data.summand], figures=self._figure_rows, links=links, **self._data.options
        )

    def precision(self, posterior: Samples, at: slice, rows: slice | IntArray) -> Array | float:
        """σ² over some rows' own `AreaVariances`, as (draws, rows). Without those, 1."""
        if (variances := self.observations.variances) is None:
            return 1.0
        return variances.precision(posterior, at)[:, variances.of_rows[rows]]

    def values(self, posterior: Samples, at: slice) -> tuple[Array, Array, Array]:
        """The effects' parameters, σ² as a column, and (1, coefficients), in some draws."""
        values = np.column_stack([posterior[name][at] for name in self.field.parameters])
        unit = np.ones(len(values))
        if "unit_variance" in posterior:
            unit = posterior["unit_variance"][at]
        return values, unit[:, None], np.insert(posterior["coefficients"][at], 0, 1.0, axis=1)

    def given(self, system: System, posterior: Samples, at: slice) -> Conditional:
        values, unit, coefficients = self.values(posterior, at)
        variances, multipliers = self.observations.variances, self.field.multipliers(values) * unit
        precision = None if variances is None else variances.precision(posterior, at)
        score = self._data.score(coefficients, precision)
        weights = self._data.weights(values, multipliers, precision)
        multipliers = np.hstack([multipliers, np.ones_like(unit)])
        if self.figures is None:
            return system.factorize(multipliers, weights).given(score)
        gaps = self.figures.gaps
        variance = gaps.noise_variance + self.figures.error_variance / unit
        factor = system.factorize(multipliers, weights, variance)
        return factor.given(score, -gaps.offset - coefficients[:, 1:] @ gaps.design.T)

    def each_block(
        self, system: System, posterior: Samples, work: Callable[[slice, Conditional], Array]
    ) -> Array:
        """``work`` on the draws a few at a time, joined along the first axis."""
        count, step = len(posterior["coefficients"]), system.points_per_block
        step = min(step, max(8, 2_000_000 // len(self.columns) // 8 * 8))
        blocks = [slice(first, first + step) for first in range(0, count, step)]
        first = work(blocks[0], self.given(system, posterior, blocks[0]))
        result = np.empty((count, *first.shape[1:]))

        def fill(index: int) -> None:
            at = blocks[index]
            result[at] = work(at, self.given(system, posterior, at)) if index else first

        map_threads(fill, len(blocks))
        return result

    def log_evidence(self, posterior: Samples) -> Array:
        """The log density of the observations, up to a constant that they do not change."""
        count, alike = len(self.columns), self.observations.variances is None
        rows = triangular_factor(self.columns) if alike else self.columns

        def deviance(at: slice, given: Conditional) -> Array:
            _, unit, coefficients = self.values(posterior, at)
            precision = self.precision(posterior, at, slice(None))
            by_row = precision * (coefficients @ rows.T) ** 2 / unit - np.log(precision)
            of_errors = by_row.sum(1) + count * np.log(2 * np.pi * unit[:, 0])
            return of_errors - given.squares() / unit[:, 0] + given.factor.log_determinant

        total = self.each_block(self.system(), posterior, deviance)
        return -(total + self.observations.errors.log_determinant) / 2


class OneOut:
    """Each observation given the others.

    Callers ask for a few observations and all draws at a time, whereas a factor serves one draw
    and all observations. So `prepared` makes one pass, for each distinct row of effects.
    """

    def __init__(self, observations: Observations, figures: FigureGaps | None) -> None:
        model = self._model = GivenCoefficients(observations, figures)
        whitening, matrix = observations.errors.whitening, model.matrix
        self._columns = np.column_stack([observations.response, -observations.predictor.design])
        precision = whitening.T @ whitening
        self._precision = precision.diagonal()
        if observations.errors.correlation is not None:
            regression = sparse.diags_array(1 / self._precision) @ precision
            matrix, self._columns = (
                sparse.csr_array(regression @ matrix),
                regression @ self._columns,
            )
        fingerprint = matrix @ np.random.default_rng(0).standard_normal((matrix.shape[1], 2))
        _, first, self._kind = np.unique(
            fingerprint @ [1, 1j], return_index=True, return_inverse=True
        )
        self._matrix = matrix[first]
        self._system = model.system(self._matrix)

    def prepared(self, posterior: Samples) -> Samples:
        is_large = self._system.pattern.entries > _LARGE_FACTOR
        most = _MOST_KEPT_FOR_A_LARGE_FACTOR if is_large else _MOST_KEPT
        size = len(posterior["coefficients"]) * self._matrix.shape[0]
        if "effects_moments" in posterior or size > most:
            return posterior
        return {
            **posterior,
            "effects_moments": self._moments(posterior, self._matrix, self._system),
        }

    def __call__(self, posterior: Samples, rows: slice) -> tuple[Array, Array]:
        """The errors of prediction and their variances, as (draws, rows)."""
        error, own, of_predictor = self.in_parts(posterior, rows)
        return error, own + of_predictor

    def in_parts(self, posterior: Samples, rows: slice) -> tuple[Array, Array, Array]:
        """The same, with the observations' own variances apart from their predictors'."""
        if "effects_moments" in posterior:
            moments, column = posterior["effects_moments"], self._kind[rows]
        else:
            kinds, column = np.unique(self._kind[rows], return_inverse=True)
            moments = self._moments(posterior, self._matrix[kinds], self._system)
        mean, variance = moments[:, 0].take(column, 1), moments[:, 1].take(column, 1)
        _, unit, coefficients = self._model.values(posterior, slice(None))
        precision = self._precision[rows] * self._model.precision(posterior, slice(None), rows)
        unexplained = 1 - precision * variance
        residual = coefficients @ self._columns[rows].T - mean
        return residual / unexplained, unit / precision, unit * variance / unexplained

    def covariance(self, posterior: Samples, first: IntArray, second: IntArray) -> Array:
        """That of pairs of rows' predictors given all the data, over σ², as (draws, pairs)."""
        kinds = self._matrix.shape[0]
        pairs, position = np.unique(
            np.sort([self._kind[first], self._kind[second]], 0).T @ [kinds, 1], return_inverse=True
        )
        one, other = np.divmod(pairs, kinds)
        both = sparse.vstack([self._matrix, self._matrix[one] + self._matrix[other]], "csr")
        variance = self._moments(posterior, both, self._model.system(both))[:, 1]
        return (variance[:, kinds:] - variance[:, one] - variance[:, other])[:, position] / 2

    def _moments(self, posterior: Samples, matrix: sparse.csr_array, system: System) -> Array:
        """Each row's mean given all the data, and its variance over σ², as (draws, 2, rows)."""
        variances = system.variance_map(matrix)

        def block(at: slice, given: Conditional) -> Array:
            return np.stack([given.solution() @ matrix.T, given.factor.variances(variances)], 1)

        return self._model.each_block(system, posterior, block)


class GroupsOut:
    """Each group of observations given the other groups, by the cheapest of three ways."""

    def __init__(
        self, observations: Observations, figures: FigureGaps | None, group: IntArray
    ) -> None:
        self._observations, self._figures, self._group = observations, figures, group
        self._model = GivenCoefficients(observations, figures)
        self._membership = sparse.csr_array(membership(group).T)
        self._touched = sparse.csr_array(self._membership @ abs(self._model.rows))
        self._touched.sort_indices()
        self._first = np.unique(group, return_index=True)[1]

    def __call__(self, posterior: Samples) -> Array:
        """The log densities, as (draws, groups)."""
        pattern, ties = self._model.system().pattern, self._observations.errors.whitening.tocoo()
        variances, is_split = (
            self._observations.variances,
            self._group[ties.row] != self._group[ties.col],
        )
        if is_split.any() or (
            variances and np.any(variances.of_rows != variances.of_rows[self._first][self._group])
        ):
            return self.by_refitting(posterior)
        disjoint = np.bincount(self._touched.indices).max(initial=0) <= 1
        if disjoint and self._model.field.is_independent and not (self._figures or variances):
            return self.each_alone(posterior)
        by_blocks = np.sum(np.diff(self._touched.indptr) ** 3.0)
        by_refitting = self._touched.shape[0] * (pattern.operations + 10 * pattern.entries)
        return (self.by_blocks if by_blocks < by_refitting else self.by_refitting)(posterior)

    def _of_errors(self, residual: Array, unit: Array) -> Array:
        """Each group's deviance, were these whitened residuals its errors."""
        squares = residual**2 @ self._membership.T / unit
        return squares + self._membership.sum(1) * np.log(2 * np.pi * unit) - self._scaling

    @cached_property
    def _scaling(self) -> Array:
        return 2 * self._membership @ np.log(self._observations.errors.whitening.diagonal())

    def each_alone(self, posterior: Samples) -> Array:
        """Where groups share no effect and the effects are independent, so are the groups."""
        model, owner = self._model, sparse.csr_array(self._touched.T > 0, dtype=float)
        diagonals = np.array([penalty.diagonal() for penalty in model.field.penalties])

        def deviance(at: slice, given: Conditional) -> Array:
            values, unit, coefficients = model.values(posterior, at)
            squares, pivots = given.by_variable()
            prior = model.field.multipliers(values) * unit @ diagonals
            of_effects = (np.log(pivots / prior) - squares / unit) @ owner
            return self._of_errors(coefficients @ model.columns.T, unit) + of_effects

        return -model.each_block(model.system(), posterior, deviance) / 2

    def by_refitting(self, posterior: Samples) -> Array:
        """The density of all observations, over that of all but the group's."""
        whole, every, columns = self._model.log_evidence(posterior), self._observations, []
        for index in range(self._touched.shape[0]):
            own = self._group == index
            figures = self._figures and self._figures.without(np.flatnonzero(own), every)
            rest = GivenCoefficients(every[np.flatnonzero(~own)], figures)
            columns.append(whole - rest.log_evidence(posterior))
        return np.column_stack(columns)

    @cached_property
    def _shapes(self) -> list[tuple[IntArray, IntArray, Array, sparse.csr_array]]:
        """The groups by size, with the effects that each touches, and its rows as Q R."""
        found: dict[tuple[int, int], list[tuple[int, IntArray, Array, sparse.csr_array]]] = {}
        members = self._membership.indices
        for index, (start, stop) in enumerate(pairwise(self._membership.indptr)):
            rows, touched = members[start:stop], self._touched[[index]].indices
            rotation, triangle = np.linalg.qr(self._model.rows[rows][:, touched].toarray())
            places = np.tile(rows, len(triangle)), len(rows) * np.arange(len(triangle) + 1)
            shape = (len(triangle), len(self._group))
            project = sparse.csr_array((rotation.T.ravel(), *places), shape)
            found.setdefault(triangle.shape, []).append((index, touched, triangle, project))
        return [
            (np.array(index), np.array(touched), np.array(triangles), sparse.vstack(rows, "csr"))
            for index, touched, triangles, rows in (zip(*v, strict=True) for v in found.values())
        ]

    def by_blocks(self, posterior: Samples) -> Array:
        """From each group's block of P. Only the part of its rows that spans R has effects."""
        model, places = self._model, []
        system = model.system(self._touched)
        for _, touched, _, _ in self._shapes:
            size = touched.shape[1]
            pairs = touched.repeat(size, axis=1).ravel(), np.tile(touched, size).ravel()
            places.append(system.places(*pairs))

        def deviance(at: slice, given: Conditional) -> Array:
            _, unit, coefficients = model.values(posterior, at)
            residual = coefficients @ model.columns.T - given.solution() @ model.rows.T
            precision = model.precision(posterior, at, self._first)
            precision = np.broadcast_to(precision, (len(unit), len(self._first)))
            total, count = self._of_errors(residual, unit / precision), len(unit)
            for (index, _, triangle, project), own in zip(self._shapes, places, strict=True):
                groups, rank, size = triangle.shape
                covariance = given.factor.covariances(own).reshape(count, groups, size, size)
                explained = triangle @ covariance @ triangle.mT * precision[:, index, None, None]
                root = np.linalg.cholesky(np.eye(rank) - explained)
                spanned = (residual @ project.T).reshape(count, groups, rank)
                spanned *= np.sqrt(precision / unit)[:, index, None]
                solved = _forward(root, spanned)
                log_pivots = np.log(root.diagonal(axis1=2, axis2=3))
                total[:, index] += np.sum(solved**2 - spanned**2 - 2 * log_pivots, axis=2)
            return total

        return -model.each_block(system, posterior, deviance) / 2


def _forward(lower: Array, right: Array) -> Array:
    """Solve many small triangular systems, which NumPy would treat as general ones."""
    solved = np.empty_like(right)
    for row in range(right.shape[-1]):
        known = np.einsum("...k,...k->...", lower[..., row, :row], solved[..., :row])
        solved[..., row] = (right[..., row] - known) / lower[..., row, row]
    return solved
