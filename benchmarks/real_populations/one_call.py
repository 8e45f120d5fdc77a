"""`sae.estimate` and its validation on real populations, from a table of areas and from a census.

    python benchmarks/real_populations/one_call.py [--samples N] [--population forest] [--keep DIR]

``estimate`` should have a bias under 5% (15% for a share under a tenth), cover 90% of areas and 85%
of regions, and have an RMSE within 20% of the best of `run`'s routes that needs no more input. The
route that its validation puts first should be within 12% of the best that it compared.
"""

import argparse
import pickle
from concurrent.futures import ProcessPoolExecutor
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from population import UnavailableError
from routes import ROUTES
from run import DRAWS, POPULATIONS, drawn, heard, judged, scores

import sae_pymc as sae
from sae_pymc.choosing.routes import Routes
from sae_pymc.choosing.situation import situation_of

INPUTS = ("table", "census")
_NEED_A_CENSUS = ("poverty_map", "binomial by unit")
_AS_GOOD = 1.03  # two routes whose RMSEs over all samples are within this ratio


def one_call(name, given, design, seed):
    """The figures of one sample, with each compared route's verdict and its true squared error."""
    population = POPULATIONS[name]()
    sample, clusters = drawn(population, design, seed)
    table, size = (population.areas, "units") if given == "table" else (population.census, None)
    arguments = {
        "area": "area", "population": table, "size": size, "covariates": population.covariates,
        "regions": "region", "weights": "weight", "strata": clusters and "region",
        "clusters": clusters,
    }  # fmt: skip
    options = {"seed": seed, "draws": DRAWS, "progress": False}
    fit, regions, said = heard(lambda: sae.estimate(sample, "y", **arguments, **options))
    found = judged(population, fit, regions, said)
    found |= {"verdicts": fit.validation["verdict"].to_dict(), "squares": {}}
    scripts = Routes(situation_of(sample, "y", **arguments, has_neighbours=False)).scripts()
    for route in found["verdicts"]:
        if fit.calls.startswith(str(scripts[route])):
            found["route"], found["squares"][route] = route, found["square"]
            continue
        other = heard(
            lambda route=route: sae.fit(
                scripts[route].run(sae=sae, data=sample, population=table), **options
            )
        )
        found["squares"][route] = judged(population, *other)["square"]
    return found


def kept(folder, work, *arguments):
    path = folder and Path(folder, " ".join(map(str, arguments)) + ".pickle")
    if path and path.exists():
        return pickle.loads(path.read_bytes())
    result = work(*arguments)
    if path:
        path.write_bytes(pickle.dumps(result))
    return result


def rivals(name, design):
    """The routes of `run` that estimate means, and are given all that the survey has."""
    population = POPULATIONS[name]()
    return [
        route.name
        for route in ROUTES
        if route.is_for(name, population, design) and not route.only and ", no " not in route.name
    ]


def equal_pairs(rows):
    """For each pair of equally good routes and each sample: is one of them called worse?"""
    rmse = np.sqrt(pd.DataFrame(list(rows["squares"])).mean())
    return [
        "worse" in (verdicts[a], verdicts[b]) and "best" in (verdicts[a], verdicts[b])
        for a, b in combinations(rmse.index, 2)
        if max(rmse[a], rmse[b]) < _AS_GOOD * min(rmse[a], rmse[b])
        for verdicts in rows["verdicts"]
        if a in verdicts and b in verdicts
    ]


def line(population, rows, best):
    means = rows[["bias", "square", "areas", "regions"]].mean()
    ratio = np.sqrt(means["square"] / best.min())
    squares = pd.DataFrame(list(rows["squares"]))
    first = np.mean([row.squares[next(iter(row.verdicts))] for row in rows.itertuples()])
    # A route that some samples did not suit is not among those to beat.
    of_first = np.sqrt(first / squares.mean(skipna=False).min())
    misses = {
        "bias": abs(means["bias"]) >= (0.15 if population.is_rare else 0.05),
        "areas": means["areas"] < 0.9,
        "regions": means["regions"] < 0.85,
        "RMSE": ratio > 1.2,
        "first": of_first > 1.12,
    }
    return (
        f"{means['bias']:+7.3f} {np.sqrt(means['square']):6.3f} {ratio:7.2f} {means['areas']:6.2f} "
        f"{means['regions']:7.2f} {rows['warnings'].map(bool).mean():5.2f} {of_first:6.2f}  "
        f"{rows['route'].mode()[0]:<20} {best.idxmin():<24} "
        + " ".join(f"MISSES {name}" for name, missed in misses.items() if missed)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--population", choices=list(POPULATIONS), action="append")
    parser.add_argument("--keep", help="a folder for each sample's figures, to resume from")
    parser.add_argument("--workers", type=int)
    options, cases = parser.parse_args(), []
    if options.keep:
        Path(options.keep).mkdir(parents=True, exist_ok=True)
    for name in options.population or POPULATIONS:
        try:
            cases += [(name, design) for design in POPULATIONS[name]().designs]
        except UnavailableError as reason:
            print(f"{name}: skipped; {reason}")
    runs, alarms = {}, []
    with ProcessPoolExecutor(options.workers) as pool:
        for seed in range(options.first_seed, options.first_seed + options.samples):
            for name, design in cases:
                for route in (*INPUTS, *rivals(name, design)):
                    work = one_call if route in INPUTS else scores
                    future = pool.submit(kept, options.keep, work, name, route, design, seed)
                    runs.setdefault((name, route, design), []).append(future)
    results = {key: pd.DataFrame([x.result() for x in futures]) for key, futures in runs.items()}
    print(f"{'':<39}   bias   RMSE to best  areas regions  warn  first  {'route':<20} best rival")
    for name, design in cases:
        others = {x: results[name, x, design]["square"].mean() for x in rivals(name, design)}
        for given in INPUTS:
            rows, best = results[name, given, design], pd.Series(others)
            if given == "table":
                best = best[~best.index.str.startswith(_NEED_A_CENSUS)]
            print(f"{name:<19} {design:<12} {given:<6} {line(POPULATIONS[name](), rows, best)}")
            alarms += equal_pairs(rows)
    print(
        f"\nOf two equally good routes, one was called worse {sum(alarms)} in {len(alarms)} times."
    )


if __name__ == "__main__":
    main()
