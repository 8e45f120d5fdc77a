"""The sampling variances of direct estimates: reading them, and taking them to a model's scale."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from sae_pymc._types import Array, IntArray, Mask
from sae_pymc.errors import InputError
from sae_pymc.inputs.frames import nonnegative, refuse
from sae_pymc.inputs.smoothed import ON_SCALE, follows_sample_size, smoothing_scale
from sae_pymc.numerics.allowances import ALLOWANCES
from sae_pymc.numerics.scales import TRANSFORMS


def read_variances(
    frame: pd.DataFrame,
    labels: pd.Index,
    variance: str | None,
    se: str | None,
    moe: str | None,
    moe_level: float,
) -> Array:
    """Sampling variances from whichever of the three columns is named. NaN where missing."""
    given = [name for name in (variance, se, moe) if name is not None]
    if len(given) != 1:
        raise InputError("Name exactly one of the columns variance=, se= and moe=.")
    if not 0.5 <= moe_level < 1:
        raise InputError(f"moe_level is a probability such as 0.9 or 0.95, not {moe_level!r}.")
    if moe is None and moe_level != 0.9:
        raise InputError("moe_level applies only to a margin of error, given as moe=.")
    values = nonnegative(frame, given[0], labels, allow_missing=True)
    if moe is not None:
        values = values / special.ndtri(0.5 + moe_level / 2)
    return values.copy() if variance is not None else values**2


def usable(
    direct: Array, variances: Array, labels: pd.Index, zero_variance: str
) -> tuple[Mask, tuple[str, ...]]:
    """Which direct estimates enter the model. A zero variance is never taken as knowledge."""
    observed = ~np.isnan(direct)
    # A standard error at the level of rounding is a zero that went through arithmetic.
    zero = observed & (variances <= np.maximum((1e-12 * direct) ** 2, 1e-200))
    unknown = observed & np.isnan(variances)
    if zero_variance == "unsampled":
        count = (zero | unknown).sum()
        note = f"{count} direct estimates without a usable standard error were left out of the fit."
        return observed & ~zero & ~unknown, (note,) if count else ()
    if zero_variance == "exact":
        refuse(
            unknown,
            "The standard error or margin is missing",
            labels,
            "Only a zero is taken as exact. Where a mark such as ***** stands for a full count, "
            "write 0 in its place; otherwise leave that direct estimate blank.",
        )
    else:
        refuse(
            unknown | zero,
            "The standard error is zero or missing",
            labels,
            "That usually comes from one unit, one cluster or identical answers, not from perfect "
            "knowledge. Replace it with sae.smooth_variances, or pass zero_variance='unsampled' to "
            "predict those areas from their covariates, or zero_variance='exact' if the zeros come "
            "from a full count.",
        )
    variances[zero] = 0
    return observed, (f"{zero.sum()} direct estimates were declared exact.",) if zero.any() else ()


def check_range(direct: Array, rows: Mask, scale: str, labels: pd.Index) -> None:
    """Refuse the estimates in ``rows`` that a transform cannot take."""
    low, high = TRANSFORMS[scale].bounds
    refuse(
        rows & ((direct < low) | (direct > high)),
        f"The direct estimate is outside [{low}, {high}], as transform='{scale}' needs it,",
        labels,
        "Divide percentages and their standard errors by 100." if high == 1 else "",
    )


def refuse_edges(direct: Array, rows: Mask, scale: str, labels: pd.Index) -> None:
    """Refuse a 0, or a 1, that a logarithm or a logit would make infinite."""
    if scale not in ("log", "logit"):
        return
    advice = (
        "An amount of 0 has no logarithm. Fit without the transform, or fit the units' own amounts "
        "with sae.poverty_map and indicators=['mean']."
    )
    if np.nanmax(direct) <= 1:
        advice = (
            "For proportions of 0 or 1, use transform='arcsine' with sample sizes in n=, or "
            "sae.beta_binomial."
        )
    problem = f"The direct estimate is on the edge of what transform='{scale}' can take"
    refuse(rows & np.isin(direct, TRANSFORMS[scale].bounds), problem, labels, advice)


@dataclass
class OnModelScale:
    """Direct estimates and variances on the model's scale, and what was done to get there.

    ``response`` is the transformed estimate plus ``offset``.
    """

    response: Array
    variance: Array
    offset: Array
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def joined(cls, parts: list["OnModelScale"], rows: list[IntArray]) -> "OnModelScale":
        """From those of the ``rows`` of each outcome."""
        order = np.argsort(np.concatenate(rows))
        arrays = np.hstack([[x.response, x.variance, x.offset] for x in parts])[:, order].copy()
        notes = dict.fromkeys(text for part in parts for text in part.notes)
        warnings = dict.fromkeys(text for part in parts for text in part.warnings)
        return cls(arrays[0], arrays[1], arrays[2], list(notes), list(warnings))


def to_model_scale(
    frame: pd.DataFrame,
    labels: pd.Index,
    se: str | None,
    direct: Array,
    variances: Array,
    counts: Array,
    sampled: Mask,
    scale: str,
    design: Array,
) -> OnModelScale:
    """Transform the estimates, and their variances by the delta method."""
    transform, smoothed_on = TRANSFORMS[scale], smoothing_scale(frame, se)
    with np.errstate(all="ignore"):
        slope = transform.slope(direct)
        found = OnModelScale(transform.forward(direct), variances * slope**2, np.zeros(len(direct)))
    noisy = sampled & (variances > 0)
    found.variance[sampled & ~noisy] = 0

    if smoothed_on == "identity" != scale and follows_sample_size(frame, variances, noisy):
        # Such a variance is that of a typical area, so the typical slope goes with it.
        typical = np.mean(slope[noisy] ** -2.0)
        if typical > 0:
            found.variance = variances / typical
    if smoothed_on not in (None, scale):
        found.warnings.append(_other_scale(str(smoothed_on), scale))
    if (edge := noisy & ~np.isfinite(found.variance)).any():
        if smoothed_on == scale:
            given = nonnegative(frame, ON_SCALE[scale], labels, allow_missing=True)
            found.variance[edge] = given[edge] ** 2
        else:
            _at_zero_or_one(found, direct, variances, counts, noisy, edge)
        refuse(
            sampled & ~np.isfinite(found.variance),
            f"The direct estimate is on the edge of what transform='{scale}' can take",
            labels,
            "For proportions of 0 or 1, give the sample sizes in n=, or use sae.beta_binomial.",
        )
    if smoothed_on == scale and scale in ALLOWANCES and noisy.any():
        found.offset[noisy] = ALLOWANCES[scale](direct[noisy], found.variance[noisy], design[noisy])
        found.notes.append(
            f"An unbiased estimate is biased on the {scale} scale, by an amount that its variance "
            "gives. The errors were smoothed on that scale, so the model allows for it."
        )
    found.response = np.where(sampled, found.response + found.offset, 0.0)
    found.variance = np.where(sampled, found.variance, np.inf)
    return found


def _at_zero_or_one(
    found: OnModelScale, direct: Array, variances: Array, counts: Array, noisy: Mask, edge: Mask
) -> None:
    """The delta method fails there, but the arcsine's variance is still deff / (4 n)."""
    inside = noisy & ~edge & (counts > 0)
    binomial = np.sum(direct[inside] * (1 - direct[inside]))
    design_effect = counts[inside] @ variances[inside] / binomial if inside.any() else 1.0
    with np.errstate(divide="ignore"):
        found.variance[edge] = design_effect / (4 * counts[edge])
    found.notes.append(
        f"{edge.sum()} direct estimates are exactly 0 or 1. Their errors on the arcsine scale come "
        f"from their sample sizes and the design effect, {design_effect:.2f}, that the other "
        "areas' errors imply."
    )


def _other_scale(smoothed_on: str, scale: str) -> str:
    def named(name: str) -> str:
        return "the data's own scale" if name == "identity" else f"the {name} scale"

    wanted = None if scale == "identity" else scale
    return (
        f"The standard errors were smoothed on {named(smoothed_on)}, and the model works on "
        f"{named(scale)}. Errors that are alike on one are not on the other, so areas can get the "
        f"wrong weight. Call smooth_variances with transform={wanted!r}."
    )
