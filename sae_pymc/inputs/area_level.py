"""A table of direct estimates to checked arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from sae_pymc._types import Array, Mask, Table
from sae_pymc.errors import InputError, check_choice
from sae_pymc.inputs import sampling_errors
from sae_pymc.inputs.area_values import from_area_table
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.coverage import extrapolation_warnings
from sae_pymc.inputs.design_matrices import Design
from sae_pymc.inputs.domains import Columns, unique_domains
from sae_pymc.inputs.error_checks import error_warnings
from sae_pymc.inputs.formulas import Formula, parse_formula
from sae_pymc.inputs.frames import nonnegative, numbers, to_pandas
from sae_pymc.inputs.missing_codes import code_warnings
from sae_pymc.inputs.outcomes import OUTCOME, about, rows_by_outcome
from sae_pymc.inputs.random_terms import CORRELATED, RandomTerm
from sae_pymc.inputs.shared_sample import measured_covariates
from sae_pymc.inputs.smoothed import SMOOTHED, SMOOTHING_NOTE, design_errors
from sae_pymc.numerics.gaussian.whitening import Basis
from sae_pymc.numerics.scales import TRANSFORMS


@dataclass(frozen=True, eq=False)
class AreaLevelData:
    """Direct estimates on the model's scale, a row per area.

    Where ``sampled`` is false, ``response`` is 0 and ``sampling_variance`` is infinite. An
    exact area has variance 0. ``transform`` is a key of `TRANSFORMS`. ``response`` is the
    transformed estimate plus ``offset``, which is None where it would be 0 throughout.
    """

    areas: AreaTable
    formula: Formula
    terms: list[str]
    design: Array
    response: Array
    sampling_variance: Array
    sampled: Mask
    transform: str
    notes: tuple[str, ...]
    offset: Array | None = None
    doubts: tuple[str, ...] = ()

    @property
    def exact(self) -> Mask:
        return self.sampling_variance == 0

    @property
    def precision(self) -> Array:
        """One over the sampling variance; 0 in unsampled and in exact areas."""
        return 1 / np.where(self.exact, np.inf, self.sampling_variance)

    @property
    def spare_areas(self) -> int:
        """Sampled areas less coefficients, which decides what moments the posterior has."""
        return int(self.sampled.sum()) - len(self.terms)

    @property
    def sampled_offset(self) -> Array | None:
        return None if self.offset is None else self.offset[self.sampled]

    @cached_property
    def rough_variances(self) -> Array:
        """For each row, a positive moment estimate of its outcome's area variance."""
        found, parts = np.ones(len(self.areas)), self.areas.by_outcome.values()
        for rows in parts:
            if len(own := rows[self.sampled[rows]]):
                design = _own_columns(self.design[own], self.sampled[own], len(parts))
                found[rows] = _rough_variance(
                    design, self.response[own], self.sampling_variance[own]
                )
        return found

    def in_label_order(self) -> "AreaLevelData":
        """The same data in an order that does not depend on that of the user's rows."""
        order = np.argsort(self.areas.coordinate.astype(str).to_numpy(), kind="stable")
        return replace(
            self, areas=self.areas.only(order), design=self.design[order],
            response=self.response[order], sampling_variance=self.sampling_variance[order],
            sampled=self.sampled[order], offset=None if self.offset is None else self.offset[order],
        )  # fmt: skip

    def warnings(self) -> tuple[str, ...]:
        """What looks wrong in the input, and is not surely wrong."""
        return self.doubts


def area_level_data(
    formula: str,
    data: Table,
    *,
    area: Columns,
    variance: str | None,
    se: str | None,
    moe: str | None,
    moe_level: float,
    n: str | None,
    size: str | None,
    transform: str | None,
    zero_variance: str,
    terms: Sequence[RandomTerm] = (),
) -> AreaLevelData:
    """Check the arguments that the area-level factories share. The formula has no ``terms``."""
    check_choice("transform", transform, (None, "log", "logit", "arcsine"))
    check_choice("zero_variance", zero_variance, ("refuse", "unsampled", "exact"))
    frame = to_pandas(data)
    labels = unique_domains(frame, area)
    parsed = parse_formula(formula, frame.columns)
    direct = numbers(frame, parsed.response, labels, allow_missing=True).copy()
    variances = sampling_errors.read_variances(frame, labels, variance, se, moe, moe_level)
    counts = np.full(len(frame), np.nan)
    if n is not None:
        counts = nonnegative(frame, n, labels, allow_missing=True)
    sizes = None if size is None else nonnegative(frame, size, labels)
    design = Design(parsed, frame, labels, area_values=from_area_table(parsed, area, sizes))

    scale = transform or "identity"
    given = ~np.isnan(direct) & ((variances > 0) | (zero_variance != "unsampled"))
    sampling_errors.check_range(direct, given, scale, labels)
    sampling_errors.refuse_edges(direct, given, scale, labels)
    sampled, notes = sampling_errors.usable(direct, variances, labels, zero_variance)
    outcome = next((term.over[0] for term in terms if term.kind == CORRELATED), OUTCOME)
    outcome = OUTCOME if OUTCOME in labels.names else outcome
    parts = rows_by_outcome(labels, outcome)
    designs = [_own_columns(design.matrix[x], sampled[x], len(parts)) for x in parts.values()]
    each = [
        sampling_errors.to_model_scale(
            frame.iloc[rows], labels[rows], se, direct[rows], variances[rows], counts[rows],
            sampled[rows], scale, matrix,
        )
        for rows, matrix in zip(parts.values(), designs, strict=True)
    ]  # fmt: skip
    carried = sampling_errors.OnModelScale.joined(each, list(parts.values()))
    if sampled.sum() <= len(design.terms):
        raise InputError(
            f"{sampled.sum()} areas with a usable direct estimate are too few for "
            f"{len(design.terms)} coefficients and a variance."
        )
    among = "areas with a direct estimate"
    design.check_rank(design.matrix[sampled], design.terms, among, frame, sampled)
    direct_se = np.where(sampled, np.sqrt(variances), np.nan)
    areas = AreaTable(
        labels,
        counts,
        direct,
        direct_se,
        frame.copy(),
        sizes,
        sizes,
        None,
        TRANSFORMS[scale].bounds,
        design_se=design_errors(frame, direct) if se == SMOOTHED else None,
        outcome=outcome,
    )
    if se == SMOOTHED:
        notes = (*notes, SMOOTHING_NOTE)
    doubts = [
        *carried.warnings,
        *extrapolation_warnings(design.terms, design.matrix, sampled, labels),
        *measured_covariates(parsed.covariates, frame, sampled),
    ]
    for (name, rows), own, matrix in zip(parts.items(), each, designs, strict=True):
        found = error_warnings(areas if name is None else areas.only(rows), matrix, own, scale)
        doubts[:0] = [about(name, text) for text in code_warnings(parsed.response, direct[rows])]
        doubts += [about(name, text) for text in found]
    return AreaLevelData(
        areas=areas, formula=parsed, terms=design.terms, design=design.matrix,
        response=carried.response, sampling_variance=carried.variance, sampled=sampled,
        transform=scale, notes=(*notes, *carried.notes),
        offset=carried.offset if carried.offset.any() else None, doubts=tuple(doubts),
    )  # fmt: skip


def _own_columns(design: Array, sampled: Mask, outcomes: int) -> Array:
    """One outcome's rows of the design, without the columns that only serve the others."""
    if outcomes == 1 or not sampled.any():
        return design
    length = np.linalg.norm(design[sampled], axis=0)
    scaled = design[sampled] / np.where(length > 0, length, 1)
    triangle, order = linalg.qr(scaled, mode="r", pivoting=True)
    return design[:, np.sort(order[: np.count_nonzero(np.abs(np.diag(triangle)) > 1e-9)])]


def _rough_variance(design: Array, response: Array, noise: Array) -> float:
    rows, typical = np.column_stack([design, response]), np.median(noise)
    residuals = rows @ Basis.least_squares(rows).augmented[:, -1]
    scatter = residuals @ residuals / max(len(rows) - design.shape[1], 1)
    return float(max(scatter - typical, 0.1 * scatter, 0.01 * typical)) or 1.0
