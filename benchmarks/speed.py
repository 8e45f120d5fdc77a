"""Measure the speed targets: ``python benchmarks/speed.py [--growth] [part of a case's name]``.

Each case runs in a fresh process, which also gives the time of the first call. Run nothing else
on the machine meanwhile. ``docs/performance.md`` explains the method.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from harness import UnavailableError, all_cases, counties


def timed(work):
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def in_turns(*works, repeats):
    """The median time of each. Taking turns exposes all to the same drift of the machine."""
    rounds = [[timed(work)[0] for work in works] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def traced(work):
    """The result, the bytes that it keeps, and the peak on the way."""
    tracemalloc.start()
    result = work()
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return SimpleNamespace(result=result, kept=kept, peak=peak)


def unit_work():
    """T is the time of this: filling an existing 4,000 × 3,141 array with standard normals."""
    array, rng = np.ones((4000, 3141)), np.random.default_rng(0)
    return lambda: rng.standard_normal(out=array)


def answer(factory, draws=1000):
    import sae_pymc as sae

    made = factory()
    fit = made if isinstance(made, sae.Fit) else sae.fit(made, draws=draws, seed=1, progress=False)
    fit.estimates()
    return fit


def least_ess(posterior, names=()):
    """The smallest bulk ESS over every element that varies."""
    from arviz_stats.base import array_stats

    least = np.inf
    for name in names or [name for name in posterior.data_vars if not name.endswith("__")]:
        values = posterior[name].to_numpy()
        values = np.moveaxis(values.reshape(*values.shape[:2], -1), 2, 0)
        varies = values.std((1, 2)) > 1e-10 * np.abs(values.mean((1, 2)))
        least = min(least, array_stats.ess(values[varies]).min() if varies.any() else np.inf)
    return float(least)


def run_baseline(case):
    import nutpie

    compiled, rates = nutpie.compile_pymc_model(case.baseline()), []
    for seed in (1, 2, 3):
        options = {"draws": 1000, "chains": 4, "seed": seed, "progress_bar": False}
        seconds, trace = timed(
            lambda options=options: nutpie.sample(compiled, save_warmup=False, **options)
        )
        ess = least_ess(trace.posterior, case.baseline_names)
        rates.append((ess / seconds, ess, seconds, int(trace.sample_stats["diverging"].sum())))
        if seconds > 10:
            break
    return sorted(rates)[len(rates) // 2]


def measure_speed(case, started):
    factory = case.prepare(1)
    fit = answer(factory, case.draws)
    first = time.perf_counter() - started
    repeats = 9 if first < 5 else 3
    seconds, unit = in_turns(lambda: answer(factory, case.draws), unit_work(), repeats=repeats)
    figures = f"{seconds / unit:.1f} T"
    if case.baseline is None and case.most_time is None:
        target, met = "none", True
    elif case.baseline is None and case.least_ess is None:
        target, met = f"{case.most_time} T", seconds <= case.most_time * unit
    elif case.baseline is None:
        ess = least_ess(fit._record.posterior)
        target, figures = (
            f"ESS {case.least_ess} in {case.most_time} T",
            f"ESS {ess:,.0f} in {figures}",
        )
        has_converged = not any("Take more draws" in text for text in fit.warnings)
        met = seconds <= case.most_time * unit and ess >= case.least_ess and has_converged
    else:
        ess = least_ess(fit._record.posterior)
        rate, their_ess, their_seconds, diverged = run_baseline(case)
        target, met = f"{case.least_ratio} ×", ess / seconds >= case.least_ratio * rate
        theirs = f"baseline {their_ess:,.0f} in {their_seconds:.2f} s, {diverged} divergences"
        figures = f"{ess / seconds / rate:.0f} × (ESS {ess:,.0f}; {theirs})"
    return [
        target,
        figures,
        "yes" if met else "**no**",
        f"{seconds:.2f} s",
        f"{first:.1f} s",
        f"{unit:.3f} s",
    ]


def measure_growth(case):
    small, large = case.prepare(1), traced(lambda: case.prepare(10))
    answer(small)
    peaks = [traced(lambda each=each: answer(each)) for each in (small, large.result)]
    returned = peaks[1].result._record.posterior.nbytes
    peaks = [run.peak for run in peaks]
    times = in_turns(lambda: answer(small), lambda: answer(large.result), repeats=3)
    ratios = times[1] / times[0], peaks[1] / peaks[0], peaks[1] / (returned + large.kept)
    met = ratios[0] <= case.most_growth and ratios[1] <= 12 and ratios[2] <= 3
    return [
        *(f"{ratio:.1f} ×" for ratio in ratios),
        "yes" if met else "**no**",
        f"{times[1]:.1f} s",
    ]


def measure_command(target, *arguments):
    """A whole process, against one that only imports PyMC and ArviZ."""

    def process(*arguments):
        return lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True)

    command = process("-m", "sae_pymc", *arguments)
    first = timed(command)[0]
    seconds, importing = in_turns(command, process("-c", "import pymc, arviz"), repeats=5)
    ratio = seconds / importing
    met = "yes" if ratio <= target else "**no**"
    times = [f"{seconds:.2f} s", f"{first:.1f} s", ""]
    return [f"{target} × the import", f"{ratio:.1f} ×", met, *times]


def measure_demo():
    return measure_command(3, "demo")


def measure_fit_command():
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "counties.csv")
        try:
            counties().to_csv(data, index=False)
        except UnavailableError as error:
            return [f"skipped: {error}"]
        model = ["--formula", "poverty ~ food_stamps", "--area", "fips", "--variance", "variance"]
        out = ["--seed", "1", "--out", Path(folder, "results")]
        return measure_command(1.5, "fit", "fay-herriot", data, *model, *out)


COMMANDS = {
    "`sae-pymc demo`, whole process": measure_demo,
    "`sae-pymc fit` on 3,141 counties, whole process with all files": measure_fit_command,
}


def show(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def main():
    started = time.perf_counter()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", nargs="?", default="")
    parser.add_argument(
        "--growth", action="store_true", help="time and memory at ten times the size"
    )
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.child:
        (case,) = (case for case in all_cases() if case.name == options.name)
        try:
            print(
                json.dumps(measure_growth(case) if options.growth else measure_speed(case, started))
            )
        except UnavailableError as error:
            print(json.dumps([f"skipped: {error}"]))
        return
    header = ["Work", "Target", "Measured", "Met", "Warm", "First call", "T"]
    if options.growth:
        header = [
            "Work",
            "Time",
            "Peak memory",
            "Peak over arrays and input",
            "Met",
            "Time at ten times",
        ]
    show(*header)
    show(*["---"] * len(header))
    for case in all_cases():
        if options.name.lower() in case.name.lower() and (case.scales or not options.growth):
            command = [
                sys.executable,
                __file__,
                "--child",
                case.name,
                *["--growth"] * options.growth,
            ]
            output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
            show(case.name, *json.loads(output.splitlines()[-1]))
    for name, measure in COMMANDS.items():
        if options.name.lower() in name.lower() and not options.growth:
            show(name, *measure())


if __name__ == "__main__":
    main()
