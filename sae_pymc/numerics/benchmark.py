"""A benchmark as arrays, and what it does to independent normal area means."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from sae_pymc._types import Array, IntArray, Mask
from sae_pymc.numerics.regions import Regions


@dataclass(frozen=True, eq=False)
class Constraint(Regions):
    """Figures for the weighted mean of the area means in each region.

    Without ``by`` there is one region.

    Attributes
    ----------
    figure
        One value per region, or (regions, categories).
    se
        The standard error of each figure; 0 where it is exact.
    prior_size
        For proportions, the size of a beta or Dirichlet prior around each figure; else None.
    from_sample
        Whether the figures are the survey's own estimates rather than outside observations.
    labels
        The name of each region, for messages.
    text
        The benchmark in words.
    sample_share
        Where the figures are the survey's own, the share of each area's direct estimate in its
        region's figure. None is its share of the sampled units.
    left_free
        The areas whose region has no figure. They stand in region 0 with a weight of 0.
    by
        The columns that name the regions.
    region_weight
        The sum of each region's weights before they were scaled, such as its population.
    """

    figure: Array
    se: Array
    prior_size: Array | None = None
    from_sample: bool = False
    labels: tuple[str, ...] = ()
    text: str = ""
    sample_share: Array | None = None
    left_free: Mask | None = None
    by: tuple[str, ...] = ()
    region_weight: Array | None = None

    @property
    def first_areas(self) -> IntArray:
        """An area of each region, other than one that is left free."""
        counted = np.flatnonzero(self.weights > 0)
        return counted[np.unique(self.region[counted], return_index=True)[1]]

    def leaving_free(self, count: int) -> "Constraint":
        """The same figures, with so many more areas at the end that lie in no region."""
        free = np.zeros(len(self.region), bool) if self.left_free is None else self.left_free
        share = self.sample_share
        return replace(
            self,
            region=np.pad(self.region, (0, count)),
            weights=np.pad(self.weights, (0, count)),
            sample_share=None if share is None else np.pad(share, (0, count)),
            left_free=np.pad(free, (0, count), constant_values=True),
        )

    def sample_contrast(self, count: Array, size: Array) -> tuple[Array, Array]:
        """What each sampled unit of an area, and each other one, contributes to its region's φ.

        φ is the weighted mean of the area means less the sample's own figure.
        """
        outside = self.weights / size
        if self.sample_share is None:
            counts = ~self.unmoved(np.zeros(len(count), bool))
            return outside - counts / self.by_area(self.total(count * counts)), outside
        return outside - self.sample_share / np.where(count > 0, count, 1), outside

    def linearised(self, latent: Array, means: Array, slopes: Array) -> "Constraint":
        """The figures as ones for θ, where the area means are a smooth function of it.

        The arguments are draws of θ, of that function and of its derivative.
        """
        slope = slopes.mean(0)
        constant = self.mean(means.mean(0) - slope * latent.mean(0))
        return replace(self, weights=self.weights * slope, figure=self.figure - constant)

    def unmoved(self, fixed: Mask) -> Mask:
        """The areas that `adjust` leaves alone: the ``fixed``, and those without a figure."""
        return fixed if self.left_free is None else fixed | self.left_free

    def holds(self, loose: Mask) -> Mask:
        """The ``loose`` areas that a figure pins down, each being the only one in its region."""
        counted = loose & (self.weights > 0)
        return counted & self.by_area(self.total(counted.astype(int)) == 1)

    def _gap_variance(self, variance: Array) -> Array:
        gap_variance = self.total(variance * self.weights**2) + self.se**2
        # A region whose mean is already known adds nothing, and must not divide by zero.
        return np.where(gap_variance > 0, gap_variance, 1.0)

    def log_evidence(self, mean: Array, variance: Array) -> Array:
        """The log density of the figures when area means are independent N(mean, variance)."""
        gap_variance = self._gap_variance(variance)
        gap = self.figure - self.mean(mean)
        return -0.5 * np.sum(np.log(2 * np.pi * gap_variance) + gap**2 / gap_variance, axis=-1)

    def condition(self, mean: Array, variance: Array, noise: Array) -> Array:
        """Turn ``mean + noise``, with noise ~ N(0, variance), into a draw given the figures.

        Each area takes a share of the gap in proportion to weight × variance. The noise is
        shrunk along the same direction (Potter's square-root update), so an uncertain figure
        needs no further random numbers.
        """
        gap_variance = self._gap_variance(variance)
        gap = (
            self.figure - self.mean(mean) - self.mean(noise) / (1 + self.se / np.sqrt(gap_variance))
        )
        return mean + noise + variance * self.weights * self.by_area(gap / gap_variance)

    def adjust(self, draws: Array, bounds: tuple[float, float], fixed: Mask) -> Array:
        """Move each draw to the figures without leaving ``bounds``, where conditioning cannot.

        Positive values are scaled by one ratio per region, proportions shifted by one amount on
        the logit scale, and values of any sign by one amount. The ``fixed`` areas stay as they are.
        """
        fixed = self.unmoved(fixed)
        movable = self.mean(~fixed) > 0
        target = np.where(movable, self.figure - self.mean(draws * fixed), 0)
        if np.isinf(bounds[0]):
            gap = (target - self.mean(draws * ~fixed)) / np.where(movable, self.mean(~fixed), 1)
            return draws + ~fixed * self.by_area(gap)
        if np.isinf(bounds[1]):
            ratio = target / np.where(movable, self.mean(draws * ~fixed), 1)
            return np.where(fixed, draws, draws * self.by_area(np.where(movable, ratio, 1)))
        logit = np.where(fixed, -np.inf, special.logit(np.clip(draws, 1e-300, 1 - 1e-16)))
        shift = np.zeros_like(target)
        low, high = shift - 800, shift + 800
        for _ in range(200):
            moved = special.expit(logit + self.by_area(shift))
            gap = self.mean(moved) - target
            done = np.abs(gap) <= 1e-12 * self.figure
            if done.all():
                break
            low, high = np.where(gap < 0, shift, low), np.where(gap > 0, shift, high)
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                newton = shift - gap / self.mean(moved * (1 - moved))
            step = np.where((newton > low) & (newton < high), newton, (low + high) / 2)
            shift = np.where(done, shift, step)
        return np.where(fixed, draws, moved)
