"""What every ``fit`` command does: open its files, read their columns, fit and write."""

import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import sae_pymc as sae
from sae_pymc.cli.benchmarks import benchmark_paths, levels_in, parse_benchmark
from sae_pymc.cli.options import Job, Spatial
from sae_pymc.cli.output import check_output, chosen_change, write_results
from sae_pymc.cli.tables import Covariates, File, Kinds, column_list, kinds_of, open_files
from sae_pymc.cli.values import labels_in, parse_prior, parse_ratio, words_in
from sae_pymc.cli.where import narrowed_files
from sae_pymc.errors import InputError, listing
from sae_pymc.files.outlines import holds_shapes
from sae_pymc.hierarchy.specification import origin_of
from sae_pymc.inputs import stated_correlation
from sae_pymc.inputs.domains import Columns
from sae_pymc.inputs.formulas import parse_formula
from sae_pymc.inputs.random_terms import split_terms
from sae_pymc.inputs.smoothed import ESTIMATED_SIZE
from sae_pymc.inputs.spellings import similar_names
from sae_pymc.results.benchmarking.levels import levels_of
from sae_pymc.results.fit import Fit, from_record


@dataclass(frozen=True)
class FormulaColumns:
    """The columns of a formula, by how they are read.

    ``covariates`` may be numbers or labels, and include the columns of time. ``groups`` are
    labels, and ``slopes`` are the numbers in terms such as ``(0 + x | g)``. ``averaged`` are
    those in ``mean(x)``, which only the table of all areas needs.
    """

    response: str
    covariates: list[str]
    groups: list[str]
    slopes: list[str]
    averaged: list[str]


class OpenJob:
    """A command's files, opened after every check that needs no data.

    ``files`` are by role: "data", and perhaps "population", "covariates" and those of the
    benchmark's ``levels``. ``area`` is a list of columns.
    """

    def __init__(
        self, job: Job, population: Path | None = None, spatial: Spatial | None = None
    ) -> None:
        if job.output.scale == "total" and job.size is None and population is None:
            raise InputError("--scale total needs population sizes. Name their column with --size.")
        self.job, self.spatial = job, spatial or Spatial()
        if self.spatial.neighbours is None and self.spatial != Spatial():
            raise InputError(
                "--neighbours-on, --snap, --contiguity and --join-islands say how to read the file "
                "--neighbours, so give that."
            )
        paths = {"data": job.data, "population": population, "covariates": job.covariates}
        paths |= benchmark_paths(job.benchmarking)
        check_output(job.output, [*paths.values(), self.spatial.neighbours])
        self.files: dict[str, File] = narrowed_files(open_files(job.reading, **paths), job.where)
        self.area = column_list(job.area, self.files["data"])
        for name in self.area:
            self.files["data"].require(name)
        if (change := job.output.change) is not None and job.reading.periods:
            over, _, ends = change.partition("=")
            ends = ",".join(self.files["data"].respelled(over, end) for end in labels_in(ends))
            self.job = replace(job, output=replace(job.output, change=f"{over}={ends}"))
        self.levels = levels_in(job.benchmarking, self.files)
        self.covariates = Covariates(self.files.get("covariates"), self.area)

    def formula_columns(self, formula: str) -> FormulaColumns:
        """The formula's columns, which may differ from the files' in case as any option's may."""
        sources = [self.files[role] for role in ("data", "covariates") if role in self.files]
        fixed, terms = split_terms(formula, [name for x in sources for name in x.table.names])
        spelled = [word for word in words_in(fixed) if any(word in file for file in sources)]
        known = [*spelled, *(name for file in sources for name in file.table.names)]
        parsed = parse_formula(fixed, known)
        times = [name for term in terms if term.role == "time" for name in term.over]
        groups = [name for term in terms for name in term.groups if name not in times]
        slopes = [term.slope for term in terms if term.slope is not None]
        others = [*times, *(name for term in terms for name in term.covariates)]
        return FormulaColumns(
            parsed.response, [*parsed.covariates, *others], groups, slopes, parsed.averaged
        )

    def cluster_columns(self, clusters: str | None) -> list[str]:
        """The survey's clusters, or the columns that may be those."""
        return self.files["data"].likely_clusters if clusters is None else [clusters]

    def correlation_column(self) -> list[str]:
        """That in which ``sae-pymc direct`` says how the errors correlate, if the file has it."""
        return [name for name in [stated_correlation.COLUMN] if name in self.files["data"]]

    def in_population(self, names: Iterable[str | None]) -> list[str]:
        """Those of some columns that the population has, and any that may be another of them."""
        file, found = self.files["population"], []
        for name in filter(None, names):
            is_there = name in file or self.covariates.lends(name, file)
            spare = [other for other in file.table.names if other not in self.files["data"]]
            found += [name] if is_there else similar_names(name, spare)
        return found

    def area_kinds(
        self, labels: Iterable[Any] = (), either: Iterable[str] = (), numbers: Iterable[Any] = ()
    ) -> Kinds:
        """The columns to read from the file that lists all areas: these, and the job's own."""
        job, regions = self.job, [name for level in self.levels for name in level.by]
        has_surveyed = "population" not in self.files and ESTIMATED_SIZE in self.files["data"]
        kinds = kinds_of(
            [*self.area, *regions, *labels, *(job.output.columns or ()), job.output.names],
            [*either, *([ESTIMATED_SIZE] if has_surveyed else [])],
            [*numbers, job.size, job.benchmarking.benchmark_weights],
        )
        file = self.files.get("population")
        # A factory repeats the population for each period, and refuses any other lacking column.
        lacking = [name for name in self.area if file is not None and name not in file]
        lacking = lacking if len(lacking) < len(self.area) else []
        return {name: kind for name, kind in kinds.items() if name not in lacking}

    @property
    def area_argument(self) -> Columns:
        return self.area[0] if len(self.area) == 1 else self.area

    def run(
        self,
        factory: str,
        notes: Sequence[str] = (),
        benchmark_key: str | None = None,
        categories: Sequence[Any] | None = None,
        **given: Any,
    ) -> None:
        """Call the factory with ``given`` and the job's own arguments, fit, and write results.

        With ``benchmark_key``, each benchmark is a mapping from that name. With ``categories`` or
        ``counts``, it has a figure for each of those.
        """
        job = self.job
        self.covariates.note_if_unused()
        levels = self.benchmark_levels(categories or given.get("counts"))
        if benchmark_key is not None:
            levels = [{benchmark_key: level} for level in levels]
        afterwards = job.benchmarking.benchmarked
        benchmark = levels[0] if levels and not afterwards else None
        prior = parse_prior(job.prior)
        self.files.clear()  # they hold whole text files in memory
        self.covariates.file = None
        given |= {"area": self.area_argument, "benchmark": benchmark, "prior": prior}
        if job.size is not None:
            given["size"] = job.size
        formula = given.get("formula", "")
        if self.spatial.neighbours is not None:
            given["neighbours"] = self.neighbours(formula)
        model = getattr(sae, factory)(**given)
        # These fail, if at all, before the long part.
        areas = origin_of(model).specification.areas.covered
        chosen_change(job.output, areas)
        ratio = None if job.output.ratio is None else parse_ratio(job.output.ratio, areas)
        if afterwards:
            levels_of(levels, areas)
        if job.where:
            notes = [f"Only the rows with {listing(job.where)} are used.", *notes]
        with self.fitting():
            record = sae.fit(model, **asdict(job.sampling))._record
            described = replace(record.description, notes=(*notes, *record.description.notes))
            fit = from_record(replace(record, description=described))
            fit = fit.benchmarked(levels) if afterwards else fit
            fit = fit if ratio is None else fit.ratio(*ratio)
        self.finish(fit, formula)

    def benchmark_levels(self, counts: Any = None) -> list[Any]:
        options = self.job.benchmarking
        return [parse_benchmark(options, x, self.files.get(x.role), counts) for x in self.levels]

    def neighbours(self, formula: str) -> Any:
        if (spatial := self.spatial).neighbours is None:
            return None
        return sae.neighbours(
            spatial.neighbours, on=self._neighbours_on(formula), snap=spatial.snap,
            contiguity=spatial.contiguity, join_islands=spatial.join_islands,
        )  # fmt: skip

    @contextmanager
    def fitting(self) -> Iterator[None]:
        with warnings.catch_warnings():
            if sys.stdout.isatty():  # where the printed fit will show them
                warnings.simplefilter("ignore", sae.FitWarning)
            yield

    def finish(self, fit: Fit, formula: str) -> None:
        """Print the fit, and write its files."""
        job, output = self.job, self.job.output
        print(fit, end="\n\n")
        if output.shapes is None and self._neighbours_are_a_map(formula):
            output = replace(output, shapes=self.spatial.neighbours, on=self.spatial.neighbours_on)
        write_results(fit, output, ", ".join(job.where or ()).replace("=", " "))

    def _neighbours_on(self, formula: str) -> Columns | None:
        on, path = self.spatial.neighbours_on, self.spatial.neighbours
        if on is None:
            return self.job.output.on if path == self.job.output.shapes else None
        is_table = path is not None and not holds_shapes(path.expanduser())
        several = is_table or any(len(place) > 1 for place in _places(formula))
        return [name.strip() for name in on.split(",")] if several and "," in on else on

    def _neighbours_are_a_map(self, formula: str) -> bool:
        """Whether the neighbours come as outlines, and of the areas, not of their regions."""
        path = self.spatial.neighbours
        are_areas = _places(formula) <= {(name,) for name in self.area}
        return path is not None and holds_shapes(path.expanduser()) and are_areas


def _places(formula: str) -> set[tuple[str, ...]]:
    """The columns that name a place, for each spatial term."""
    return {term.over for term in split_terms(formula)[1] if term.role == "place"}
