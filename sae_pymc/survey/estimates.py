"""A survey's rows with their design and their domains, and each outcome's estimates from them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sae_pymc._types import Array, IntArray, Mask, Table
from sae_pymc.errors import InputError, warn
from sae_pymc.inputs import frames
from sae_pymc.inputs.domains import Columns, domain_of_rows
from sae_pymc.inputs.missing_codes import code_warnings
from sae_pymc.inputs.panels import Panel, found_panel, panel_over
from sae_pymc.numerics.cluster_totals import ClusterTotals
from sae_pymc.numerics.survey_stage import Stage, stage_covariance
from sae_pymc.survey import svy_samples
from sae_pymc.survey.answers import Answers, read_outcomes
from sae_pymc.survey.design import read_stages
from sae_pymc.survey.table import table_rows
from sae_pymc.survey.variance import Survey


def svy_sample_in(data: Table, *design: Any) -> Any:
    """``data`` if it is a sample of the `svy` library, which takes no further ``design``."""
    if not svy_samples.is_svy_sample(data):
        return None
    if any(given is not None for given in design):
        raise InputError(
            "A svy.Sample carries its own design. Leave out weights, strata, clusters, fpc and "
            "lonely_cluster."
        )
    return data


@dataclass(frozen=True, eq=False)
class Outcome:
    """One outcome's ``survey``, whose areas are the ``sampled`` rows of the table."""

    name: object
    answers: Answers
    survey: Survey
    sampled: IntArray
    labels: pd.Index


@dataclass(frozen=True, eq=False)
class Estimates:
    """``table`` has a row for each domain, with the columns ``names``. ``sample`` is `svy`'s."""

    frame: pd.DataFrame
    names: list[str]
    table: pd.DataFrame
    outcomes: list[Outcome]
    stages: list[Stage]
    lonely_cluster: str
    sample: Any

    @classmethod
    def read(
        cls,
        frame: pd.DataFrame,
        y: str | Sequence[str],
        names: list[str],
        *,
        sample: Any,
        weights: str | None,
        strata: Columns | None,
        clusters: Columns | None,
        incomplete: str,
        lonely_cluster: str,
        fpc: Columns | None = None,
        population: Table | None = None,
        where: str | None = None,
        denominator: str | None = None,
        members: str | None = None,
        is_mean: bool = True,
    ) -> "Estimates":
        """The arguments are those of `direct`."""
        frames.require_columns(frame.columns, names, "data")
        every = read_outcomes(
            frame, y, denominator=denominator, weights=weights, members=members, where=where,
            incomplete=incomplete, calibrated=sample is not None,
            areas=domain_of_rows(frame, names),
        )  # fmt: skip
        used = np.any([answers.used for answers in every.values()], axis=0)
        row = np.full(len(frame), -1)
        row[used], table = table_rows(frame, names, used, population)
        if sample is None:
            stages = read_stages(frame, strata, clusters, fpc, lonely_cluster)
        else:
            stages = [svy_samples.first_stage(sample, frame)]
        outcomes = []
        for name, answers in every.items():
            for message in code_warnings(str(y if name is None else name), answers.y):
                warn(message, depth=2)
            sampled, area = np.unique(row[answers.used], return_inverse=True)
            labels = pd.Index(domain_of_rows(table, names))[sampled]
            frames.refuse(np.bincount(area, answers.weight) <= 0, "The weights cancel", labels)
            divisor = np.ones(len(area)) if is_mean else answers.denominator
            cluster = stages[0].cluster[answers.used]
            survey = Survey(answers.y, divisor, answers.weight, area, cluster)
            outcomes.append(Outcome(name, answers, survey, sampled, labels))
        return cls(frame, names, table, outcomes, stages, lonely_cluster, sample)

    def precision(self, outcome: Outcome) -> tuple[Array, Array]:
        """The standard errors and the effective sample sizes."""
        if self.sample is None:
            return self._taylor(outcome), outcome.survey.effective_n
        return self._of_svy_sample(outcome)

    def _taylor(self, outcome: Outcome) -> Array:
        survey, stages, influence = outcome.survey, self.stages, outcome.survey.influence[:, None]
        variance = sum(
            stage_covariance(stage, survey.area, cluster, influence, self.lonely_cluster)[:, 0, 0]
            for stage in stages
            for cluster in [stage.cluster[outcome.answers.used]]
        )
        se, labels = survey.without_noise(np.sqrt(variance)), outcome.labels
        if survey.denominator is not None:
            # Later stages measure only the variation inside a cluster. That is the whole variance
            # if the cluster was certain to be chosen, and else a small part of it.
            by_chance = stages[0].fraction[stages[0].stratum[survey.cluster]] < 1
            se[(survey.n_clusters == 1) & (np.bincount(survey.area, by_chance) > 0)] = 0
        if (unknown := np.isnan(se) & ~np.isnan(survey.estimate)).any():
            warn(
                f"Every stratum has a single cluster in {frames.where(unknown, labels)}, so there "
                "is no variance to average, and no standard error. lonely_cluster='adjust' gives "
                "one.",
                depth=4,
            )
        return se

    def _of_svy_sample(self, outcome: Outcome) -> tuple[Array, Array]:
        sample, frame, (stage,) = self.sample, self.frame, self.stages
        answers, survey, labels = outcome.answers, outcome.survey, outcome.labels
        alone = stage.lonely[stage.stratum[survey.cluster]]
        one_cluster, calibrated = survey.n_clusters == 1, svy_samples.is_calibrated(sample)
        empty = np.zeros(len(labels), dtype=int)
        if sample.rep_wgts is None:
            se = svy_samples.taylor_standard_error(sample, answers, survey)
            if not calibrated:  # the sample's own rule may find a variance inside such a cluster
                one_cluster &= np.bincount(survey.area, alone) == 0
        else:
            found = svy_samples.replication(sample, frame, answers, survey)
            se, empty, one_cluster = found.se, found.empty, one_cluster | found.one_cluster
        # Calibration shifts the weights inside a cluster, which gives a tiny variance that
        # measures nothing. An uncalibrated total does vary, with the chance that the cluster is in
        # the sample.
        if survey.denominator is not None or calibrated:
            se = np.where(one_cluster, 0.0, se)
        se = survey.without_noise(se)
        if (short := (empty > 0) & (se > 0)).any():
            warn(
                f"Up to {empty[short].max():,} replicate(s) have no sample in "
                f"{frames.where(short, labels)}. They are left out there, which makes those "
                "standard errors somewhat small.",
                depth=4,
            )
        if sample.rep_wgts is None or svy_samples.names_clusters(sample):
            return se, survey.effective_n
        # Replicate weights hide the clusters, which then show in the variances alone.
        of_means, mean_se = survey, se
        if survey.denominator is None:
            of_means = replace(survey, denominator=np.ones(len(survey.y)))
            mean_se = np.where(
                one_cluster, 0, svy_samples.replication(sample, frame, answers, of_means).se
            )
        return se, np.maximum(survey.effective_n / of_means.remaining_design_effect(mean_se), 1)

    @cached_property
    def _rows(self) -> IntArray:
        """Those of the table that have an estimate."""
        return np.unique(np.concatenate([outcome.sampled for outcome in self.outcomes]))

    @cached_property
    def totals(self) -> ClusterTotals:
        """Its domains are the table's rows that have an estimate."""
        influence = np.zeros((len(self.frame), len(self.outcomes)))
        domain, unit = np.full(len(self.frame), -1), np.ones(len(self._rows))
        for index, outcome in enumerate(self.outcomes):
            survey, own = outcome.survey, np.searchsorted(self._rows, outcome.sampled)
            influence[outcome.answers.used, index] = np.nan_to_num(survey.influence)
            domain[outcome.answers.used] = own[survey.area]
            if survey.denominator is None:
                unit[own] = 1 / np.bincount(survey.area, survey.weight)
        used, stage = domain >= 0, self.stages[0]
        return ClusterTotals.of(stage, domain[used], stage.cluster[used], influence[used], unit)

    def between_outcomes(self) -> Array:
        has_estimate: Mask = np.array([np.isin(self._rows, x.sampled) for x in self.outcomes])
        return self.totals.between_outcomes(has_estimate.T)

    def panel(self, time: str) -> Panel:
        return panel_over(time, self.totals, self._with_order, self.names, self._rows)

    def found_panel(self) -> Panel | None:
        return found_panel(self.totals, self._with_order, self.names, self._rows)

    @property
    def _with_order(self) -> pd.DataFrame:
        """The table with the sample's categorical types, which may give the order of time."""
        types = {
            name: dtype
            for name, dtype in self.frame.dtypes[self.names].items()
            if dtype == "category" and self.table[name].isin(dtype.categories).all()
        }
        return self.table[self.names].astype(types)
