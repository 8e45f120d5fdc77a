import sae_pymc as sae
from cases.terms import public
from harness import Case

CATEGORIES = ["inactive", "employed", "unemployed"]


def clusters():
    table = public("chile_2020_labour_clusters.csv")
    return table.assign(area=table["area"].map("{:05}".format))


def correlated(scale):
    table, names = clusters(), ["employed", "unemployed", "poor"]
    table = table.assign(**{name: table[f"w_{name}"] / table["w"] for name in names})
    table = sae.direct(
        table, names, area="area", weights="w", strata="stratum", clusters="cluster",
        lonely_cluster="adjust",
    )  # fmt: skip
    table, formula = (
        sae.smooth_variances(table, area="area"),
        "direct ~ correlated(outcome, by=area)",
    )
    return lambda: sae.fay_herriot(formula, table, area=["area", "outcome"], se="smoothed_se")


def categories(scale):
    counts, pairs = [f"n_{name}" for name in CATEGORIES], public("neighbours/chile_2020.csv")
    table = clusters().groupby("area", as_index=False)[counts].sum()
    return lambda: sae.multinomial(
        "~ bym2(area)", table, area="area", counts=counts, neighbours=pairs
    )


CASES = [
    Case("Three correlated outcomes in 324 comunas", correlated, 15, least_ess=400, scales=False),
    Case("Multinomial with `bym2`, 324 comunas", categories, 30, least_ess=400, scales=False),
]
