"""Ways to use 70 real covariates: ``python benchmarks/real_populations/many_covariates.py``.

The truth is the share of smokers in 120 random area units of New Zealand's census of 2013. It is
observed with an error of 0.06, and the census's other columns are the covariates.
"""

import warnings

import numpy as np
from population import data_file

import sae_pymc as sae

SAMPLES, AREAS, ERROR = 20, 120, 0.06


def stepwise(table, names):
    """Forward selection by the AIC of a least-squares fit."""

    def aic(chosen):
        design = np.column_stack([np.ones(AREAS), table[chosen]])
        residual = table["y"] - design @ np.linalg.lstsq(design, table["y"])[0]
        return AREAS * np.log(residual @ residual) + 2 * len(chosen)

    chosen = []
    while rest := [name for name in names if name not in chosen]:
        best = min(rest, key=lambda name: aic([*chosen, name]))
        if aic([*chosen, best]) >= aic(chosen):
            break
        chosen.append(best)
    return chosen


def main():
    warnings.simplefilter("ignore", sae.FitWarning)
    census, found = data_file("nz_2013_area_units.csv").dropna(), {}
    for seed in range(1000, 1000 + SAMPLES):
        rng = np.random.default_rng(seed)
        table = census.sample(AREAS, random_state=rng)
        truth, names = table.pop("PropSmoker2013").to_numpy(), list(table.columns[1:])
        table = table.assign(y=rng.normal(truth, ERROR), se=ERROR)
        formulas = {
            "None": "1",
            "All, with flat priors": " + ".join(names),
            "Stepwise by AIC": " + ".join(stepwise(table, names)) or "1",
            "Horseshoe": f"horseshoe({' + '.join(names)})",
        }
        for name, formula in formulas.items():
            model = sae.fay_herriot(f"y ~ {formula}", table, area="area_unit", se="se")
            rows = sae.fit(model, draws=250, seed=seed, progress=False).estimates()
            covered = (rows["lower"] <= truth) & (truth <= rows["upper"])
            found.setdefault(name, []).append(
                [np.mean((rows["estimate"] - truth) ** 2), covered.mean()]
            )
    for name, rows in found.items():
        square, covered = np.mean(rows, axis=0)
        print(f"| {name} | {np.sqrt(square):.4f} | {covered:.1%} |")


if __name__ == "__main__":
    main()
