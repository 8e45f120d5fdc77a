"""A benchmark inside a hierarchy: the PyTensor twin of `Constraint`."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import sparse

from sae_pymc._types import Array, IntArray, Mask, Tensor
from sae_pymc.numerics.benchmark import Constraint


def segment_sum(values: Tensor, group: IntArray, count: int) -> Tensor:
    """Sum the rows of ``values`` within each of ``count`` groups."""
    values = pt.as_tensor(values)
    if count == 1:
        return values.sum(axis=0, keepdims=True)
    zeros = pt.zeros((count, *(values.shape[axis] for axis in range(1, values.ndim))))
    return pt.inc_subtensor(zeros[pt.as_tensor(group)], values)


def sparse_times(matrix: sparse.csr_array, vector: Tensor) -> Tensor:
    """A sparse product from operations that every PyTensor backend has."""
    if np.all(np.diff(matrix.indptr) == 1):
        own = vector[pt.as_tensor(matrix.indices)]
        return own if np.all(matrix.data == 1) else own * matrix.data
    if matrix.nnz == matrix.shape[0] * matrix.shape[1]:
        return pt.dot(matrix.toarray(), vector)
    entries = matrix.tocoo()
    products = vector[pt.as_tensor(entries.col)] * entries.data
    return segment_sum(products, entries.row, matrix.shape[0])


def region_total(constraint: Constraint, values: Tensor) -> Tensor:
    """Sum over the areas of each region, which are the first axis."""
    return segment_sum(values, constraint.region, constraint.count)


def region_mean(constraint: Constraint, values: Tensor) -> Tensor:
    return region_total(constraint, values * constraint.weights)


def by_area(constraint: Constraint, values: Tensor) -> Tensor:
    """Each area's value of its region."""
    return values[0] if constraint.count == 1 else values[pt.as_tensor(constraint.region)]


def normal_log_density(gap: Tensor, variance: Tensor) -> Tensor:
    """Summed over regions. One with no variance is already known, and adds a constant."""
    variance = pt.switch(variance > 0, variance, 1.0)
    return -0.5 * pt.sum(pt.log(2 * np.pi * variance) + gap**2 / variance)


def condition(constraint: Constraint, mean: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
    """Condition area means ``mean + noise``, with independent noise ~ N(0, variance).

    This adds the figures' density as the potential ``benchmark``, and returns the area means
    projected onto them, as `Constraint.condition` does.
    """
    gap = constraint.figure - region_mean(constraint, mean)
    gap_variance = region_mean(constraint, variance * constraint.weights) + constraint.se**2
    pm.Potential("benchmark", normal_log_density(gap, gap_variance))
    gap_variance = pt.switch(gap_variance > 0, gap_variance, 1.0)
    gap -= region_mean(constraint, noise) / (1 + constraint.se / pt.sqrt(gap_variance))
    return mean + noise + variance * constraint.weights * by_area(constraint, gap / gap_variance)


@dataclass(frozen=True, eq=False)
class UnitTotals:
    """Some units of each area: how many, and the mean and variance of their total."""

    count: Array
    mean: Tensor
    variance: Tensor


def benchmark_to_sample(constraint: Constraint, sampled: UnitTotals, unsampled: UnitTotals) -> None:
    """Allow for a figure that is the sample's own mean (Nandram and Toto 2010, section 2).

    Such a figure is no new observation. The model is conditioned on φ = 0, where φ is a region's
    mean less its sample's, and so the likelihood is divided by the density of that event.
    """
    if not constraint.from_sample:
        return
    inside, outside = constraint.sample_contrast(sampled.count, sampled.count + unsampled.count)
    mean = region_total(constraint, inside * sampled.mean + outside * unsampled.mean)
    variance = region_total(
        constraint, inside**2 * sampled.variance + outside**2 * unsampled.variance
    )
    # Where every unit is known, φ is zero for certain.
    regions = pt.as_tensor(np.flatnonzero(constraint.mean(unsampled.count) > 0))
    pm.Potential("benchmark_to_sample", -normal_log_density(mean[regions], variance[regions]))


def adjust(
    constraint: Constraint, values: Tensor, bounds: tuple[float, float], fixed: Mask
) -> Tensor:
    """Move area means to the figures without leaving their range, as `Constraint.adjust` does."""
    fixed = constraint.unmoved(fixed)
    target = constraint.figure - region_mean(constraint, values * fixed)
    if np.isinf(bounds[1]):
        ratio = target / region_mean(constraint, values * ~fixed)
        return pt.switch(fixed, values, values * by_area(constraint, ratio))
    inside = pt.clip(values, 1e-300, 1 - 1e-16)
    logit = pt.log(inside) - pt.log1p(-inside)

    def bisect(
        step: Tensor, shift: Tensor, logit: Tensor, target: Tensor, weights: Tensor
    ) -> Tensor:
        moved = pt.sigmoid(logit + by_area(constraint, shift)) * ~fixed
        return shift - step * pt.sign(region_total(constraint, weights * moved) - target)

    shifts = pytensor.scan(
        bisect,
        sequences=pt.as_tensor(400 * 0.5 ** np.arange(60)),
        outputs_info=pt.zeros(constraint.count),
        non_sequences=[logit, target, pt.as_tensor(constraint.weights)],
        return_updates=False,
    )
    return pt.switch(fixed, values, pt.sigmoid(logit + by_area(constraint, shifts[-1])))
