"""Accuracy on real populations: draw samples, fit each route, and compare with the truth.

    python benchmarks/real_populations/run.py [--samples N] [--population forest] [--route TEXT]

Errors are relative to the average of the areas' true values. A route is sound if its bias is under
5% of that (15% for a share under a tenth), and its 95% intervals cover 88% of areas and 85% of
regions. A sound route may warn in 1 sample of 10, and any other must warn in 8.
"""

import argparse
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import held_out
import numpy as np
import pandas as pd
import tuning
from designs import DESIGNS
from population import UnavailableError
from routes import ROUTES, regional_figures

import sae_pymc as sae
from sae_pymc.studies.calibration import built_in

POPULATIONS = {make.__name__: cache(make) for make in (*tuning.POPULATIONS, *held_out.POPULATIONS)}
SIMULATED = "simulated"
# So few draws add nothing to the error, but a chain may say that it wants more.
DRAWS = 250
_COVERED = ("areas", "sampled", "unsampled", "smallest", "regions")


def heard(make_fit, regions=True):
    """The fit, its regions, and every warning on the way but those about the chains' length."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        fit = make_fit()
        table = fit.aggregate("region") if regions else None
    said = {str(each.message) for each in seen if issubclass(each.category, sae.FitWarning)}
    return fit, table, sorted(text for text in said if "Take more draws" not in text)


def _fitted(make, seed, regions=True, figures=None):
    def make_fit():
        fit = sae.fit(make(), draws=DRAWS, seed=seed, progress=False)
        return fit if figures is None else fit.benchmarked(figures)

    return heard(make_fit, regions)


def drawn(population, design, seed):
    """A sample, and the name of its clusters if it has any."""
    sample = DESIGNS[design](population.units, population.sample_size, np.random.default_rng(seed))
    sample = sample.drop(columns="low")
    sample.attrs["design"] = design
    return sample, "cluster" if design == "clustered" else None


def _covered(table, truth):
    table = table.droplevel(1) if table.index.nlevels > 1 else table
    return table, truth.loc[table.index].between(table["lower"], table["upper"])


def scores(name, route, design, seed):
    """The figures of one sample. A refusal counts as a warning."""
    population, route = POPULATIONS[name](), next(x for x in ROUTES if x.name == route)
    sample, clusters = drawn(population, design, seed)
    try:
        is_known = route.benchmark == "factory"
        given = {"benchmark": regional_figures(sample, clusters)} if is_known else {}
        fit, regions, said = _fitted(
            lambda: route.model(sample, population, clusters, **given),
            seed,
            route.target != "gini",
            sae.Benchmark("sample", by="region") if route.benchmark == "afterwards" else None,
        )
    except sae.InputError as refusal:
        return {"warnings": [f"Refused: {refusal}"]}
    return judged(population, fit, regions, said, route.target)


def judged(population, fit, regions, said, target="mean"):
    """A fit against the truth."""
    truth = population.truth(target)
    table, covered = _covered(fit.estimates(), truth)
    error = (table["estimate"] - truth) / truth.mean()
    size = population.areas.set_index("area")["units"]
    found = {
        "bias": error.mean(),
        "square": (error**2).mean(),
        "areas": covered.mean(),
        "sampled": covered[table["n"] > 0].mean(),
        "unsampled": covered[~(table["n"] > 0)].mean(),
        "smallest": covered[size <= size.quantile(0.25)].mean(),
        "warnings": said,
    }
    if regions is not None:
        found["regions"] = _covered(regions, population.truth(target, "region"))[1].mean()
    return found


def summary(rows, is_rare):
    means = rows.reindex(columns=["bias", "square", *_COVERED]).mean()
    warned = rows["warnings"].map(bool).mean()
    sound = abs(means["bias"]) < (0.15 if is_rare else 0.05) and means["areas"] >= 0.88
    if sound and not means["regions"] < 0.85:
        verdict = "sound" if warned <= 0.1 else "sound, but warns"
    else:
        verdict = "off, and warns" if warned >= 0.8 else "OFF, AND TOO QUIET"
    covered = " ".join(f"{means[name]:9.2f}" for name in _COVERED)
    rmse = np.sqrt(means["square"])
    return f"{means['bias']:+7.3f} {rmse:6.3f} {covered} {warned:5.2f}  {verdict}"


def study(name, routes, options, pool):
    population = POPULATIONS[name]()
    print(f"\n{name}: {len(population.units):,} units in {len(population.areas)} areas")
    print(f"{'route':<30} {'design':<12}    bias   RMSE", *(f"{x:>9}" for x in _COVERED), " warn")
    seeds = range(options.first_seed, options.first_seed + options.samples)
    runs = {
        (route.name, design): [pool.submit(scores, name, route.name, design, x) for x in seeds]
        for design in population.designs
        for route in routes
        if route.is_for(name, population, design)
    }
    for (route, design), futures in runs.items():
        rows = pd.DataFrame([future.result() for future in futures])
        print(f"{route:<30} {design:<12} {summary(rows, population.is_rare)}", flush=True)
        texts = [text for said in rows["warnings"] for text in said] if options.verbose else []
        for end, count in Counter(text[-24:] for text in texts).items():
            print(f"    {count} x {next(text for text in texts if text.endswith(end))}")


def _false_alarm(design, seed):
    make = built_in()[design]
    return bool(_fitted(lambda: make(np.random.default_rng(seed))[0], seed, regions=False)[2])


def simulated(options, pool):
    """False alarms: how often a fit warns on data that were drawn from its own model."""
    print(f"\n{'simulated from':<72} warn")
    for name in built_in():
        if options.route in name and "benchmark" not in name:
            warned = pool.map(_false_alarm, [name] * options.samples, range(options.samples))
            print(f"{name:<72} {np.mean(list(warned)):4.2f}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=1000, help="tuning used those below")
    parser.add_argument("--population", choices=[*POPULATIONS, SIMULATED], action="append")
    parser.add_argument("--route", default="", help="only the routes whose names hold this")
    parser.add_argument("--verbose", action="store_true", help="print the warnings")
    options = parser.parse_args()
    routes = [route for route in ROUTES if options.route in route.name]
    with ProcessPoolExecutor() as pool:
        for name in options.population or [*POPULATIONS, SIMULATED]:
            if name == SIMULATED:
                simulated(options, pool)
                continue
            try:
                study(name, routes, options, pool)
            except UnavailableError as reason:
                print(f"\n{name}: skipped; {reason}")


if __name__ == "__main__":
    main()
