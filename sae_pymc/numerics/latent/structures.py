"""The prior precision of each kind of effect.

A precision is a sum of fixed sparse penalties, and only their multipliers depend on the parameters.
Methods take the parameters' values at G points, as (G, parameters), the variance first.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sae_pymc._types import Array, IntArray
from sae_pymc.numerics.latent.correlations import as_matrices
from sae_pymc.numerics.sparse.system import System


@dataclass(frozen=True, eq=False)
class Structure(ABC):
    """Normal effects for ``count`` levels. Saved fits hold ``kind`` and the fields by name."""

    kind: ClassVar[str]
    count: int

    @abstractmethod
    def penalties(self) -> list[sparse.sparray]:
        """The symmetric matrices of which the precision is a linear combination."""

    @abstractmethod
    def multipliers(self, values: Array) -> Array:
        """The multiplier of each penalty, as (G, penalties)."""

    @abstractmethod
    def log_determinant(self, values: Array) -> Array:
        """That of the precision where the constraints hold, up to a constant."""

    def width(self, parameters: int) -> int:
        """How many columns of values its ``parameters`` take."""
        return parameters

    @property
    def to_levels(self) -> sparse.csr_array:
        """The effects as a function of the latent vector, which is usually the effects."""
        return sparse.eye_array(self.count, format="csr")

    @property
    def constraints(self) -> sparse.csr_array:
        """Orthonormal rows to which the latent vector is orthogonal."""
        return sparse.csr_array((0, self.count))

    def variables(self, latent: Array) -> dict[str, Array]:
        """The variables of the PyMC model, by the ends of their names."""
        return {"effect": latent}

    def draw(self, values: Array, rng: np.random.Generator) -> Array:
        """One draw of the latent vector from the prior at each point."""
        factor = self._alone.factorize(self.multipliers(values))
        return factor.given(np.zeros(self._alone.size)).draw(rng)

    @cached_property
    def _alone(self) -> System:
        return System(self.penalties(), constraints=self.constraints)

    def as_dict(self) -> dict[str, Any]:
        return {"kind": self.kind} | {each.name: getattr(self, each.name) for each in fields(self)}


@dataclass(frozen=True, eq=False)
class Independent(Structure):
    """Covariance σ²I."""

    kind = "independent"

    def penalties(self) -> list[sparse.sparray]:
        return [sparse.eye_array(self.count)]

    def multipliers(self, values: Array) -> Array:
        return 1 / values

    def log_determinant(self, values: Array) -> Array:
        return -self.count * np.log(values[:, 0])


@dataclass(frozen=True, eq=False)
class Scaled(Independent):
    """Covariance σ² diag(``relative_variance``)."""

    kind = "scaled"
    relative_variance: Array

    def penalties(self) -> list[sparse.sparray]:
        return [sparse.diags_array(1 / self.relative_variance)]


@dataclass(frozen=True, eq=False)
class Horseshoe(Structure):
    """Independent effects of precision 1 / c² + 1 / (τλⱼ)². The values are c², τ and each λⱼ."""

    kind = "horseshoe"

    def width(self, parameters: int) -> int:
        return 2 + self.count

    def penalties(self) -> list[sparse.sparray]:
        shape = (self.count, self.count)
        return [sparse.coo_array(([1.0], ([at], [at])), shape) for at in range(self.count)]

    def multipliers(self, values: Array) -> Array:
        return 1 / values[:, :1] + (values[:, 1:2] * values[:, 2:]) ** -2

    def log_determinant(self, values: Array) -> Array:
        return np.log(self.multipliers(values)).sum(1)


@dataclass(frozen=True, eq=False)
class Intrinsic(Structure):
    """Effects whose `differences` are N(0, σ²). The constraints fix what those leave open."""

    @property
    @abstractmethod
    def differences(self) -> sparse.csr_array:
        """Scaled so that the effects' variances have a geometric mean of σ²."""

    @property
    def rank(self) -> int:
        return self.count - self.constraints.shape[0]

    def penalties(self) -> list[sparse.sparray]:
        return [self.differences.T @ self.differences]

    def multipliers(self, values: Array) -> Array:
        return 1 / values

    def log_determinant(self, values: Array) -> Array:
        return -self.rank * np.log(values[:, 0])

    @cached_property
    def unit_log_determinant(self) -> float:
        """The constant that `log_determinant` leaves out."""
        return float(self._alone.factorize(np.ones(1)).log_determinant[0])

    def _variances(self, differences: sparse.sparray) -> Array:
        """The variance of each effect if these differences are standard normal."""
        system = System([differences.T @ differences], constraints=self.constraints)
        each = system.variance_map(sparse.eye_array(self.count, format="csr"))
        return system.factorize(np.ones(1)).variances(each)[0]


@dataclass(frozen=True, eq=False)
class Besag(Intrinsic):
    """The intrinsic autoregression on a graph, with covariance σ²K.

    Each connected component sums to zero and is scaled on its own, and an island is N(0, σ²)
    (Freni-Sterrantino, Ventrucci and Rue 2018).
    """

    kind = "besag"
    adjacency: sparse.csr_array

    @cached_property
    def _component(self) -> IntArray:
        return connected_components(self.adjacency, directed=False)[1]

    @cached_property
    def constraints(self) -> sparse.csr_array:  # type: ignore[override]
        component, sizes = self._component, np.bincount(self._component)
        rows = sparse.csr_array((sizes[component] ** -0.5, (component, np.arange(self.count))))
        return rows[sizes > 1]

    @cached_property
    def differences(self) -> sparse.csr_array:  # type: ignore[override]
        component, sizes = self._component, np.bincount(self._component)
        first, second = sparse.triu(self.adjacency).nonzero()
        islands = np.flatnonzero(sizes[component] == 1)
        each = sparse.eye_array(self.count, format="csr")
        unscaled = sparse.vstack([each[first] - each[second], each[islands]], format="csr")
        scale = np.exp(np.bincount(component, np.log(self._variances(unscaled))) / sizes)
        return sparse.csr_array(unscaled @ sparse.diags_array(np.sqrt(scale[component])))


@dataclass(frozen=True, eq=False)
class Walk(Intrinsic):
    """A random walk of ``order`` 1 or 2 over equal steps.

    It is centred and scaled over the steps from ``first`` to ``last``, those with data, so that
    asking for a forecast does not change the fit. Order 2 is orthogonal to time there too.
    Independent ``copies`` follow one another.
    """

    kind = "walk"
    order: int
    first: int
    last: int
    copies: int = 1

    @property
    def steps(self) -> int:
        return self.count // self.copies

    @cached_property
    def constraints(self) -> sparse.csr_array:  # type: ignore[override]
        span = np.arange(self.first, self.last + 1)
        rows = np.zeros((self.order, self.steps))
        rows[:, span] = (span - span.mean()) ** np.arange(self.order)[:, None]
        return repeated(rows / np.linalg.norm(rows, axis=1, keepdims=True), self.copies)

    @cached_property
    def differences(self) -> sparse.csr_array:  # type: ignore[override]
        if self.copies > 1:
            return repeated(replace(self, count=self.steps, copies=1).differences, self.copies)
        unscaled = sparse.eye_array(self.count, format="csr")
        for _ in range(self.order):
            unscaled = unscaled[1:] - unscaled[:-1]
        variances = self._variances(unscaled)[self.first : self.last + 1]
        return unscaled * np.exp(np.log(variances).mean() / 2)


@dataclass(frozen=True, eq=False)
class Known(Intrinsic):
    """Any normal vector, given the matrix that whitens it."""

    kind = "known"
    whitening: sparse.csr_array

    @property
    def differences(self) -> sparse.csr_array:
        return self.whitening


@dataclass(frozen=True, eq=False)
class TwoSummands(Structure):
    """Effects ``structured + loadings @ independent``.

    Their covariance has no sparse inverse, so the latent vector holds the two, one after the other.
    `multipliers` gives the precision of each.
    """

    @property
    @abstractmethod
    def structured(self) -> Intrinsic: ...

    @property
    @abstractmethod
    def loadings(self) -> sparse.csr_array: ...

    def penalties(self) -> list[sparse.sparray]:
        first, second = self.structured.penalties()[0], sparse.eye_array(self.loadings.shape[1])
        return [
            sparse.block_diag([first, sparse.csr_array(second.shape)]),
            sparse.block_diag([sparse.csr_array(first.shape), second]),
        ]

    def log_determinant(self, values: Array) -> Array:
        return np.log(self.multipliers(values)) @ [self.structured.rank, self.loadings.shape[1]]

    @property
    def to_levels(self) -> sparse.csr_array:
        return sparse.hstack([sparse.eye_array(self.count), self.loadings], format="csr")

    @property
    def constraints(self) -> sparse.csr_array:
        rows = self.structured.constraints
        nothing = sparse.csr_array((rows.shape[0], self.loadings.shape[1]))
        return sparse.hstack([rows, nothing], format="csr")


@dataclass(frozen=True, eq=False)
class Bym2(TwoSummands):
    """Covariance σ²(φK + (1 - φ)I), of Riebler, Sørbye, Simpson and Rue (2016)."""

    kind = "bym2"
    adjacency: sparse.csr_array

    @cached_property
    def structured(self) -> Besag:
        return Besag(self.count, self.adjacency)

    @property
    def loadings(self) -> sparse.csr_array:
        return sparse.eye_array(self.count, format="csr")

    def multipliers(self, values: Array) -> Array:
        variance, share = values.T
        return 1 / np.column_stack([variance * share, variance * (1 - share)])

    def variables(self, latent: Array) -> dict[str, Array]:
        structured, unstructured = latent[:, : self.count], latent[:, self.count :]
        return {"structured": structured, "effect": structured + unstructured}


@dataclass(frozen=True, eq=False)
class SlopedWalks(TwoSummands):
    """Copies of a `Walk` of order 2, each with a normal slope, whose variance comes second.

    Time is standardised from ``first`` to ``last``, so both variances are on the effects' scale.
    """

    kind = "sloped_walks"
    first: int
    last: int
    copies: int

    @cached_property
    def structured(self) -> Walk:
        return Walk(self.count, 2, self.first, self.last, self.copies)

    @cached_property
    def loadings(self) -> sparse.csr_array:
        time = np.arange(self.structured.steps)
        span = time[self.first : self.last + 1]
        return repeated((time[:, None] - span.mean()) / span.std(), self.copies)

    def multipliers(self, values: Array) -> Array:
        return 1 / values

    def variables(self, latent: Array) -> dict[str, Array]:
        structured, slope = latent[:, : self.count], latent[:, self.count :]
        return {"structured": structured, "slope": slope, "effect": latent @ self.to_levels.T}


@dataclass(frozen=True, eq=False)
class Simultaneous(Structure):
    """(I - ρW)⁻¹v with v ~ N(0, σ²I), where W averages over the neighbours."""

    kind = "sar"
    adjacency: sparse.csr_array

    @cached_property
    def degree(self) -> Array:
        """The number of neighbours, or 1 for an island, whose row of W is zero anyway."""
        return np.maximum(self.adjacency.sum(1), 1.0)

    @cached_property
    def averaging(self) -> sparse.csr_array:
        return sparse.csr_array(sparse.diags_array(1 / self.degree) @ self.adjacency)

    def penalties(self) -> list[sparse.sparray]:
        mean = self.averaging
        return [sparse.eye_array(self.count), mean + mean.T, mean.T @ mean]

    def multipliers(self, values: Array) -> Array:
        variance, rho = values.T
        return np.column_stack([np.ones_like(rho), -rho, rho**2]) / variance[:, None]

    @cached_property
    def _symmetric(self) -> System:
        """The degrees times I - ρW, which is symmetric and has a sparser factor."""
        return System([sparse.diags_array(self.degree), self.adjacency])

    def log_determinant(self, values: Array) -> Array:
        variance, rho = values.T
        factor = self._symmetric.factorize(np.column_stack([np.ones_like(rho), -rho]))
        return 2 * factor.log_determinant - self.count * np.log(variance)


@dataclass(frozen=True, eq=False)
class Autoregressive(Structure):
    """Stationary series, with covariance σ²ρ^|s - t| within each.

    ``previous`` is the level before each in its series, and ``gap`` the steps since then. The
    first of a series has a gap of 0.
    """

    kind = "ar1"
    previous: IntArray
    gap: IntArray

    @cached_property
    def _gaps(self) -> tuple[IntArray, IntArray]:
        return np.unique(self.gap[self.gap > 0], return_counts=True)

    def penalties(self) -> list[sparse.sparray]:
        """The identity, and for each length of gap its pairs' squares and their products."""
        each = sparse.eye_array(self.count, format="csr")
        penalties = [each]
        for gap in self._gaps[0]:
            later, earlier = each[self.gap == gap], each[self.previous[self.gap == gap]]
            penalties.append(later.T @ later + earlier.T @ earlier)
            penalties.append(later.T @ earlier + earlier.T @ later)
        return penalties

    def multipliers(self, values: Array) -> Array:
        correlation = values[:, 1:] ** self._gaps[0]
        multipliers = np.ones((len(values), 1 + 2 * correlation.shape[1]))
        multipliers[:, 1::2] = correlation**2 / (1 - correlation**2)
        multipliers[:, 2::2] = -correlation / (1 - correlation**2)
        return multipliers / values[:, :1]

    def log_determinant(self, values: Array) -> Array:
        gaps, counts = self._gaps
        innovations = np.log1p(-(values[:, 1:] ** (2 * gaps))) @ counts
        return -innovations - self.count * np.log(values[:, 0])


@dataclass(frozen=True, eq=False)
class Correlated(Structure):
    """Independent groups, whose effects are a row of ``members``, with one covariance matrix.

    The values are the outcomes' variances, and then their correlations as in `as_matrices`.
    """

    kind = "correlated"

    members: IntArray

    def width(self, parameters: int) -> int:
        size = self.members.shape[1]
        return size * (size + 1) // 2

    def penalties(self) -> list[sparse.sparray]:
        """One for each entry of a group's precision, on the diagonal and below it."""
        each, penalties = sparse.eye_array(self.count, format="csr"), []
        for a, b in zip(*np.tril_indices(self.members.shape[1]), strict=True):
            one_way = each[self.members[:, a]].T @ each[self.members[:, b]]
            penalties.append(one_way if a == b else one_way + one_way.T)
        return penalties

    def multipliers(self, values: Array) -> Array:
        size = self.members.shape[1]
        # Unlike an inverse, this raises no error where a proposal has made the matrix singular.
        eigenvalues, vectors = np.linalg.eigh(as_matrices(values[:, size:]))
        scaled = vectors / np.sqrt(values[:, :size, None] * eigenvalues[:, None])
        return (scaled @ scaled.mT)[:, *np.tril_indices(size)]

    def log_determinant(self, values: Array) -> Array:
        groups, size = self.members.shape
        eigenvalues = np.linalg.eigvalsh(as_matrices(values[:, size:]))
        return -groups * np.log(eigenvalues * values[:, :size]).sum(1)


@dataclass(frozen=True, eq=False)
class OwnVariances(Structure):
    """Independent effects that have a variance each. Those are the values.

    They are too many for penalties, so `Information` adds them to the equations as weights.
    """

    kind = "own_variances"

    def width(self, parameters: int) -> int:
        return self.count

    def penalties(self) -> list[sparse.sparray]:
        return []

    def multipliers(self, values: Array) -> Array:
        return values[:, :0]

    def log_determinant(self, values: Array) -> Array:
        return -np.log(values).sum(1)


def repeated(block: Array | sparse.sparray, copies: int) -> sparse.csr_array:
    """The block-diagonal matrix of some copies."""
    each = sparse.eye_array(copies)
    return sparse.csr_array(sparse.kron(each, sparse.csr_array(block), format="csr"))


def structure_from(saved: dict[str, Any]) -> Structure:
    """The inverse of `Structure.as_dict`."""
    every = (
        Independent,
        Scaled,
        Horseshoe,
        Walk,
        SlopedWalks,
        Bym2,
        Simultaneous,
        Autoregressive,
        Correlated,
    )
    kinds = {each.kind: each for each in every}
    return kinds[saved["kind"]](**{name: saved[name] for name in saved if name != "kind"})
