"""Every model through a saved file: written now, and as earlier releases wrote it.

The archives in ``reference/format_*`` stand for users' files, so they are never written again.
``python -m tests.results.test_saved_format`` writes the one for today's format and PyMC.
"""

import json
import subprocess
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import sae_pymc as sae
from sae_pymc import _compat
from sae_pymc.hierarchy.specification import origin_of
from sae_pymc.models import FREE_VARIABLES, LIKELIHOODS, saved_class
from sae_pymc.results.storage.saving import FORMAT_VERSION, read_record
from tests import REFERENCES
from tests.models.cases import all_cases
from tests.models.predictive import uncompiled
from tests.models.test_contract import CASES, benchmark
from tests.models.test_released_results import CALLS

ARCHIVES = sorted(REFERENCES.glob("format_*/*.zip"))
each_archive = pytest.mark.parametrize(
    "archive", ARCHIVES, ids=lambda p: f"{p.parent.name}/{p.stem}"
)
RANDOMISED = (
    "proportions_given_figures", "robust_fay_herriot_given_figures", "robust_fay_herriot_terms",
)  # fmt: skip
WRITTEN_BY_128C50D = ("pymc5.zip", "pymc6.zip", "more_options.zip")
# That release left some effects of these fits as drawn. They are now scored as a new fit would be.
SCORED_AS_DRAWN = {
    "binomial_weighted_cells": CALLS["poll, weighted"],
    "binomial_clusters": CALLS["poll"],
    "poisson_bym2": CALLS["disease map"],
}


def small_fit(case, **more):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.FitWarning)
        return sae.fit(case.model(**more), draws=10, chains=2, seed=1)


def numbers(fit):
    """What a file must go on giving. None of it depends on random numbers drawn after loading."""
    table = fit.estimates()
    found = {name: table[name].tolist() for name in ("direct", "estimate", "sd")}
    found["labels"] = list(map(str, table.index))
    found["variables"] = sorted(fit.idata.posterior.data_vars)
    if not fit._record.no_comparison and fit._record.likelihood.kind not in RANDOMISED:
        found["log_likelihood"] = fit.log_likelihood().mean(["chain", "draw"]).to_numpy().tolist()
    return found


def extracted(archive, folder):
    with zipfile.ZipFile(archive) as opened:
        opened.extractall(folder)
    paths = sorted(folder.glob("*.nc"))
    assert len(paths) >= 7
    kept = {path: json.loads(path.with_suffix(".json").read_text()) for path in paths}
    for path, expected in kept.items():
        if path.stem in SCORED_AS_DRAWN and archive.name in WRITTEN_BY_128C50D:
            del expected["log_likelihood"]
    return kept


@pytest.mark.slow
@pytest.mark.parametrize("case", all_cases(), ids=lambda case: case.name)
def test_every_model_survives(case, tmp_path):
    fit = small_fit(case)
    fit.save(tmp_path / "fit.nc")
    loaded = sae.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    assert loaded.estimates().equals(fit.estimates())
    for group in fit.idata:
        assert loaded.idata[group].equals(fit.idata[group]), group


@each_archive
def test_kept_files_give_the_numbers_of_the_fits_that_wrote_them(archive, tmp_path):
    for path, expected in extracted(archive, tmp_path).items():
        found = numbers(sae.load(path))
        assert found["labels"] == expected.pop("labels")
        assert set(found["variables"]) >= set(expected.pop("variables", ())), path
        for column, values in expected.items():
            np.testing.assert_allclose(found[column], values, 1e-6, err_msg=f"{path} {column}")


@each_archive
def test_kept_files_load_whole_in_a_fresh_process(archive, tmp_path):
    """There no factory has been imported, so a likelihood is found by its saved kind alone."""
    kept = {p: n for p, n in extracted(archive, tmp_path).items() if "log_likelihood" in n}
    code = (
        "import sys, sae_pymc as sae\n"
        "print([float(sae.load(path).log_likelihood().mean()) for path in sys.argv[1:]])\n"
        "assert 'pymc' not in sys.modules"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, *kept])
    expected = [np.mean(numbers["log_likelihood"]) for numbers in kept.values()]
    np.testing.assert_allclose(json.loads(printed), expected, 1e-6)


@pytest.mark.parametrize("name", SCORED_AS_DRAWN)
def test_kept_count_fits_are_scored_as_new_ones_with_the_same_draws(name, tmp_path):
    for archive in ("pymc6.zip", "more_options.zip"):
        extracted(REFERENCES / "format_2" / archive, tmp_path)
    loaded = sae.load(tmp_path / f"{name}.nc")
    draws = loaded._record.samples
    new = origin_of(SCORED_AS_DRAWN[name]()).specification.saved_likelihood(draws)
    found = loaded.log_likelihood().to_numpy().reshape(20, -1)
    np.testing.assert_allclose(found, new.log_density(draws, slice(None)), 1e-6)


def test_kept_records_of_calls_and_inputs_are_those_of_today(tmp_path):
    """Otherwise a revision after an upgrade would blame the data or the model."""
    paths = extracted(REFERENCES / "format_2" / "recorded.zip", tmp_path)
    for path in (path for path in paths if path.stem in CASES):
        old, new = sae.load(path)._record, origin_of(CASES[path.stem].model())
        assert old.fingerprint
        assert (old.call, old.fingerprint) == (new.call, new.fingerprint), path.stem


def test_files_of_format_1_gain_the_free_variables_that_predictions_need(tmp_path):
    for path in extracted(REFERENCES / "format_1" / "pymc6.zip", tmp_path):
        model, posterior = (
            CASES[path.stem].model(),
            _compat.group(sae.load(path).idata, "posterior"),
        )
        missing = {rv.name for rv in model.free_RVs} - set(posterior)
        assert missing <= {"unsampled_error", "label_score", "effect_score"}, path
        names = [each.name for each in model.deterministics if not missing or "effect" in each.name]
        if names:
            zeros = dict.fromkeys(missing, 0 * posterior["area_mean"])
            found = pm.compute_deterministics(
                posterior.assign(zeros), var_names=names, model=model, progressbar=False,
                compile_kwargs=uncompiled(),
            )  # fmt: skip
            for name in names:
                np.testing.assert_allclose(found[name], posterior[name], 1e-7, 1e-9, err_msg=name)


@pytest.mark.parametrize("role", ["likelihood", "free_variables"])
def test_each_saved_kind_leads_to_its_own_class(role):
    for kind in LIKELIHOODS if role == "likelihood" else FREE_VARIABLES:
        assert saved_class(role, kind).kind == kind


def test_every_saved_kind_has_a_kept_file(tmp_path):
    kept = set()

    def noting(role, kind):
        kept.add((role, kind))
        return saved_class(role, kind)

    for number, archive in enumerate(ARCHIVES):
        for path in extracted(archive, tmp_path / str(number)):
            read_record(path, noting)
    kinds = {"likelihood": LIKELIHOODS, "free_variables": FREE_VARIABLES}
    assert kept == {(role, kind) for role, table in kinds.items() for kind in table}


def write_archive(path):
    """Every contract case, plain and benchmarked. The benchmarked files are compact."""
    fits = {name: small_fit(case) for name, case in CASES.items()}
    for name, case in CASES.items():
        fits[f"{name}_benchmarked"] = small_fit(case, benchmark=benchmark(name))
    path.parent.mkdir(exist_ok=True)
    with zipfile.ZipFile(path, "x", zipfile.ZIP_DEFLATED) as archive:
        for name, fit in fits.items():
            with tempfile.TemporaryDirectory() as folder:
                fit.save(Path(folder) / "fit.nc", compact=name not in CASES)
                archive.write(Path(folder) / "fit.nc", f"{name}.nc")
            archive.writestr(f"{name}.json", json.dumps(numbers(fit)))


if __name__ == "__main__":
    write_archive(REFERENCES / f"format_{FORMAT_VERSION}" / f"pymc{pm.__version__[0]}.zip")
