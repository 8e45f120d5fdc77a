"""A normal vector x with a sparse precision, exact constraints and a few observed figures::

    p(x) ∝ exp(-½ x'Hx + score'x)    on  A x = 0,    times  N(figures; B x, S)

H is a sum of fixed sparse summands, each times a multiplier, plus Z' diag(weights) Z. Everything
comes from one factorisation L D L' of the bordered matrix::

        [ H  A'  B' ]
    K = [ A  0   0  ]
        [ B  0  -S  ]

H itself may be singular, as it is with an intrinsic effect beside a flat intercept. No pivoting
is needed, because each constraint is eliminated just before the last of its variables: until then
that variable holds the others in place, and from then on the constraint does. D is positive for
the variables and negative for the rows of A and B.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sae_pymc._runtime.memory import available_memory
from sae_pymc._runtime.threads import thread_count
from sae_pymc._types import Array, IntArray
from sae_pymc.numerics.sparse import kernels
from sae_pymc.numerics.sparse.lanes import WIDTH, aligned_zeros, pack, unpack
from sae_pymc.numerics.sparse.pattern import Pattern, minimum_degree

_CACHED_ENTRIES = 400_000
_BYTES_OF_PATTERN = 40  # for each entry of the factor, while it is analysed


def affordable_entries() -> float:
    """The largest factor that fits in memory: each thread holds it and its inverse, in lanes."""
    return available_memory() / (2 * 8 * WIDTH * thread_count() + _BYTES_OF_PATTERN)


@dataclass(frozen=True, eq=False)
class LinearMap:
    """A sparse matrix with ``size`` rows, for packed vectors."""

    size: int
    to: IntArray
    weights: Array
    of: IntArray

    def __call__(self, packed: Array, add_to: Array | None = None) -> Array:
        blocks, _, width = packed.shape
        result = aligned_zeros(blocks, self.size, width) if add_to is None else add_to
        kernels.add_products(result, self.to, self.weights, packed, self.of, (0,) * width)
        return result


class System:
    """The pattern of K, analysed once. `factorize` then costs only arithmetic.

    Its ``unknowns`` are x, and then the figures' Lagrange multipliers S⁻¹(B x - figures). A matrix
    over them may leave out the latter.

    Parameters
    ----------
    summands
        Symmetric matrices, of which H is a linear combination.
    dense
        How many variables at the end of x are linked to most others, as coefficients are.
    constraints
        A. Where k constraints share their variables, fixing any k of those must make H definite.
    design, groups
        Z, if `factorize` is to take weights; and the group of each of its rows, if rows share them.
    figures
        B. Its rows must be independent where S is zero.
    noisy_figures
        Whether S is positive. The figures then go before the ``dense`` variables, so that those do
        not link every figure with every other.
    last
        How many of the ``dense`` variables, at the very end, are definite only given the figures.
    ending
        Variables to eliminate after all else, for `Conditional.of_the_last`.
    links
        Further pairs of `unknowns` whose entry of K⁻¹ will be wanted.
    most_entries
        Beyond this size of factor, `FactorTooLarge` is raised. By default, what memory holds.
    """

    def __init__(
        self,
        summands: Sequence[sparse.sparray],
        *,
        dense: int = 0,
        constraints: sparse.csr_array | None = None,
        design: sparse.csr_array | None = None,
        groups: IntArray | None = None,
        figures: sparse.csr_array | None = None,
        noisy_figures: bool = False,
        last: int = 0,
        ending: slice = slice(0),
        links: sparse.sparray | None = None,
        most_entries: float | None = None,
    ) -> None:
        most_entries = affordable_entries() if most_entries is None else most_entries
        self.size, self.design, self._groups = summands[0].shape[0], design, groups
        nothing = sparse.csr_array((0, self.size))
        constraints = nothing if constraints is None else constraints
        border = sparse.vstack([constraints, nothing if figures is None else figures], "csr")
        self.figure_rows = self.size + np.arange(constraints.shape[0], border.shape[0])

        self.unknowns = np.append(np.arange(self.size), self.figure_rows)

        linked = [*summands, *([] if design is None else [abs(design).T @ abs(design)])]
        self.ending = np.arange(self.size)[ending]
        if len(self.ending):
            together = sparse.eye_array(self.size, format="csr")[self.ending].sum(0)[None]
            linked.append(sparse.csr_array(together).T @ sparse.csr_array(together))
        inner = sparse.csr_array(sum(abs(matrix) for matrix in linked))
        whole = sparse.block_array([[inner, border.T], [border, None]], format="csr")
        if links is not None:
            pairs = sparse.coo_array(links)
            places = (self.unknowns[pairs.row], self.unknowns[pairs.col])
            whole = abs(whole) + sparse.csr_array((np.ones(pairs.nnz), places), whole.shape)
            inner = whole[: self.size, : self.size]
        order = _elimination_order(inner, dense, constraints, most_entries)
        early, common, final = np.split(order, [len(order) - dense, len(order) - last])
        if noisy_figures:
            order = np.concatenate([early, self.figure_rows, final, common])
        else:
            order = np.concatenate([early, common, self.figure_rows, final])
        order = np.append(order[~np.isin(order, self.ending)], self.ending)
        self.pattern = Pattern.of(whole, order, most_entries)
        self._assemble = self._assembly(summands, border)

    def _assembly(self, summands: Sequence[sparse.sparray], border: sparse.csr_array) -> LinearMap:
        """The map from (multipliers, 1, S) to the lower triangle of K."""
        lower = [sparse.tril(summand, format="coo") for summand in summands]
        edge, figures = border.tocoo(), self.figure_rows
        parts = [(each.row, each.col, each.data) for each in lower]
        parts += [(self.size + edge.row, edge.col, edge.data)]
        sources = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
        sources = np.append(sources, len(parts) + np.arange(len(figures)))
        parts += [(figures, figures, -np.ones(len(figures)))]
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        kept = np.flatnonzero(values)
        places = self.pattern.places(rows[kept], columns[kept])
        order = np.argsort(places, kind="stable")
        return LinearMap(
            self.pattern.entries, places[order], values[kept][order], sources[kept][order]
        )

    def places(self, first: IntArray, second: IntArray) -> IntArray:
        """Where the entries for some pairs of `unknowns` are kept."""
        return self.pattern.places(self.unknowns[first], self.unknowns[second])

    def _pairs(self, matrix: sparse.csr_array) -> tuple[IntArray, IntArray, Array, Array]:
        """Each pair of entries in a row: the row, their place in K, their product, if distinct."""
        matrix = sparse.csr_array(matrix, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        partners = np.arange(matrix.nnz) - matrix.indptr[row] + 1
        first = np.repeat(np.arange(matrix.nnz), partners)
        second = first - (np.arange(len(first)) - np.repeat(partners.cumsum() - partners, partners))
        places = self.places(matrix.indices[first], matrix.indices[second])
        return row[first], places, matrix.data[first] * matrix.data[second], first != second

    @cached_property
    def _add_weights(self) -> LinearMap:
        assert self.design is not None
        row, places, products, _ = self._pairs(self.design)
        if self._groups is not None:
            summed = sparse.coo_array((products, (places, self._groups[row]))).tocsr().tocoo()
            places, row, products = (
                summed.row.astype(np.intp),
                summed.col.astype(np.intp),
                summed.data,
            )
        return LinearMap(self.pattern.entries, places, products, row)

    def variance_map(self, matrix: sparse.csr_array) -> LinearMap:
        """Prepare `Factor.variances` for ``matrix @ unknowns``. A row's own must be linked."""
        row, places, products, distinct = self._pairs(matrix)
        return LinearMap(matrix.shape[0], row, np.where(distinct, 2, 1) * products, places)

    @property
    def points_per_block(self) -> int:
        """How many points to `factorize` at once: whole vectors, within the cache if possible."""
        return WIDTH * int(np.clip(_CACHED_ENTRIES // (WIDTH * self.pattern.entries), 1, 128))

    @cached_property
    def border_steps(self) -> IntArray:
        """The steps of the elimination that are not `is_variable`."""
        return np.flatnonzero(~self.is_variable)

    @cached_property
    def is_variable(self) -> Array:
        """For each step of the elimination, whether it takes a variable or a row of the border."""
        return self.pattern.order < self.size

    @cached_property
    def border_entries(self) -> IntArray:
        """The entries of L in the border's rows, as (place, row, column)."""
        pattern = self.pattern
        places = np.flatnonzero(~self.is_variable[pattern.rows])
        columns = np.searchsorted(pattern.start, places, side="right") - 1
        entries = np.column_stack([places, pattern.rows[places], columns])
        return entries[places != pattern.start[columns]]

    def factorize(
        self,
        multipliers: Array,
        weights: Array | None = None,
        figure_variance: Array | None = None,
    ) -> "Factor":
        """Factorise K at G points. Each argument is (G, ...), or the same for all points."""
        multipliers = np.atleast_2d(multipliers)
        count = len(multipliers) if weights is None else len(np.atleast_2d(weights))
        count = max(count, len(multipliers))
        width = 1 if count == 1 else WIDTH
        summands, pattern = multipliers.shape[1], self.pattern
        inputs = np.ones((count, summands + 1 + len(self.figure_rows)))
        inputs[:, :summands] = multipliers
        inputs[:, summands + 1 :] = 0 if figure_variance is None else figure_variance
        values = self._assemble(pack(inputs, width))
        if weights is not None:
            weights = np.broadcast_to(weights, (count, weights.shape[-1]))
            self._add_weights(pack(weights, width), add_to=values)
        kernels.factorize(
            values, pattern.start, pattern.rows, pattern.turns, pattern.updates,
            aligned_zeros(len(pattern.order), width), (0,) * width,
        )  # fmt: skip
        return Factor(self, values, inputs[:, summands + 1 :])


def _elimination_order(
    links: sparse.csr_array, dense: int, constraints: sparse.csr_array, most_entries: float
) -> IntArray:
    """Minimum degree, with each group of k constraints before the last k of its variables."""
    size, count = links.shape[0], constraints.shape[0]
    order = minimum_degree(links[: size - dense, : size - dense], most_entries)
    order = np.append(order, np.arange(size - dense, size))
    if not count:
        return order
    step = np.argsort(order)
    ties = sparse.block_array([[None, constraints.T], [constraints, None]], format="csr")
    group = connected_components(abs(ties), directed=False)[1]
    by_group = np.lexsort((step, group[:size]))
    ends = np.searchsorted(group[:size][by_group], group[size:], side="right")
    before = step[by_group[ends - np.bincount(group[size:])[group[size:]]]]
    return np.argsort(np.append(step, before - 0.5), kind="stable")


class Factor:
    """L and D at G points. Results have the points on their first axis."""

    def __init__(self, system: System, values: Array, figure_variance: Array) -> None:
        self.system, self.values, self.figure_variance = system, values, figure_variance
        self.count = len(figure_variance)

    @cached_property
    def pivots(self) -> Array:
        """|D|, packed. It is negative or NaN where rounding has broken the factorisation."""
        pivots = self.values.take(self.system.pattern.start[:-1], axis=1)
        pivots[:, self.system.border_steps] *= -1
        return pivots

    @cached_property
    def log_determinant(self) -> Array:
        """log |det K|, or NaN. Up to a constant, it is that of H where the constraints hold."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.einsum("bjl->bl", np.log(self.pivots)).ravel()[: self.count]

    def given(self, score: Array, figures: Array | None = None) -> "Conditional":
        """The distribution of x for a ``score``, which is (G, size) or the same for all points.

        A factor at one point takes any number of scores.
        """
        system, pattern = self.system, self.system.pattern
        score = np.atleast_2d(score)
        given = len(score) if figures is None else max(len(score), len(np.atleast_2d(figures)))
        count = max(self.count, given)
        width = 1 if count == 1 else WIDTH
        right = np.zeros((given, len(pattern.order)))
        right[:, pattern.rank[: system.size]] = score
        if figures is not None:
            right[:, pattern.rank[system.figure_rows]] = figures
        reduced = pack(np.broadcast_to(right, (count, right.shape[1])), width)
        kernels.forward(self.for_solving, pattern.start, pattern.rows, reduced, (0,) * width)
        return Conditional(self, reduced, count)

    def solve(self, score: Array) -> Array:
        """H⁻¹ score, under the constraints."""
        return self.given(score).mean()

    @property
    def for_solving(self) -> Array:
        """The values as the kernels take them. One matrix serves vectors of any width."""
        return self.values[:, :, 0] if self.count == 1 else self.values

    @cached_property
    def _inverse(self) -> Array:
        pattern, width = self.system.pattern, self.values.shape[2]
        inverse = aligned_zeros(*self.values.shape)
        work = aligned_zeros(len(pattern.order), width)
        kernels.invert(self.values, pattern.start, pattern.rows, inverse, work, (0,) * width)
        return inverse

    def variances(self, prepared: LinearMap) -> Array:
        """The variances of the combinations in a `System.variance_map`."""
        return unpack(prepared(self._inverse), self.count)

    def solved_variances(self, matrix: sparse.csr_array) -> Array:
        """The same for ``matrix @ unknowns``, by a solve for each row. That needs no links."""
        pattern, (blocks, _, width) = self.system.pattern, self.values.shape
        result = aligned_zeros(blocks, matrix.shape[0], width)
        kernels.inverse_squares(
            self.values, pattern.start, pattern.rows, matrix.indptr.astype(np.intp),
            pattern.rank[self.system.unknowns[matrix.indices]], matrix.data, result,
            aligned_zeros(len(pattern.order), width), (0,) * width,
        )  # fmt: skip
        return unpack(result, self.count)

    def covariances(self, places: IntArray) -> Array:
        """The covariances of the pairs at some `System.places`."""
        return _gather(self._inverse, places, self.count)


@dataclass(frozen=True, eq=False)
class Conditional:
    """The distribution of x at ``count`` points. ``reduced`` is L⁻¹ (score, 0, figures), packed."""

    factor: Factor
    reduced: Array
    count: int

    def squares(self) -> Array:
        """r'K⁻¹r for r = (score, 0, figures)."""
        scaled = self.reduced / self.factor.pivots
        scaled[:, self.factor.system.border_steps] *= -1
        return np.einsum("bjl,bjl->bl", scaled, self.reduced).ravel()[: self.count]

    def log_integral(self) -> Array:
        """The log of the integral over x of the density as written above, up to a constant."""
        return (self.squares() - self.factor.log_determinant) / 2

    def by_variable(self) -> tuple[Array, Array]:
        """Each variable's term of `squares`, and its pivot, as (count, size)."""
        system, pivots = self.factor.system, self.factor.pivots
        steps = system.pattern.rank[: system.size]
        squares = _gather(self.reduced**2 / pivots, steps, self.count)
        return squares, _gather(pivots, steps, self.count)

    def of_the_last(self) -> tuple[Array, Array]:
        """The precision and the score of `System.ending`, with all else integrated out."""
        system = self.factor.system
        steps, size = system.pattern.rank[system.ending], len(system.ending)
        # Their columns are full, so they are the factor's last entries.
        first, root = system.pattern.start[steps[0]], np.zeros((self.count, size, size))
        kernels.last_root(self.factor.values, first, root)
        reduced = _gather(self.reduced, steps, self.count) / root.diagonal(axis1=1, axis2=2)
        return root.mT @ root, (reduced[:, None] @ root)[:, 0]

    def mean(self) -> Array:
        """The mean of x, as (count, size)."""
        return self.solution()[:, : self.factor.system.size]

    def solution(self) -> Array:
        """The mean of all `System.unknowns`."""
        return self._finish(self.reduced.copy(), self.count, self.factor.system.unknowns)

    def draw(
        self, rng: np.random.Generator, count: int | None = None, scale: Array | None = None
    ) -> Array:
        """One draw of x for each point, or ``count`` draws if there is only one point.

        Each point's ``scale`` multiplies its covariance.

        Noise of variance D at the variables' steps gives a draw that ignores the border. Its
        rows are then told by how much that draw misses them, which conditions it by kriging.
        """
        factor, system = self.factor, self.factor.system
        count = self.count if count is None else count
        assert self.count in (1, count)
        width = 1 if count == 1 else WIDTH
        noise = aligned_zeros(-(-count // width), len(system.is_variable), width)
        rng.standard_normal(out=noise)
        noise *= self._noise_sd
        if scale is not None:
            noise *= pack(np.sqrt(scale)[:, None], width)
        kernels.forward_in_part(factor.for_solving, system.border_entries, noise, (0,) * width)
        noise += self.reduced
        return self._finish(noise, count, system.unknowns[: system.size])

    @cached_property
    def _noise_sd(self) -> Array:
        factor, system = self.factor, self.factor.system
        variance = factor.pivots.copy()
        variance[:, system.border_steps] = 0
        steps = system.pattern.rank[system.figure_rows]
        variance[:, steps] = pack(factor.figure_variance, variance.shape[2])
        return np.sqrt(variance, out=variance)

    def _finish(self, packed: Array, count: int, wanted: IntArray) -> Array:
        factor, pattern = self.factor, self.factor.system.pattern
        lanes = (0,) * packed.shape[2]
        kernels.backward(factor.for_solving, pattern.start, pattern.rows, packed, lanes)
        return _gather(packed, pattern.rank[wanted], count)


def _gather(packed: Array, entries: IntArray, count: int) -> Array:
    result = np.empty((count, len(entries)))
    kernels.gather(packed, entries, result)
    return result
