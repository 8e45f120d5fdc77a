"""What ``sae-pymc direct`` is to estimate, and under which design."""

from dataclasses import dataclass
from typing import Annotated, Literal

from sae_pymc.cli.declaring import column, option

ESTIMATE, _DESIGN = "Estimate", "Design"
_Repeated = list[str] | None
_Outcomes = Annotated[
    list[str], column("What to average; several, as in a,b; or a column of categories.", ESTIMATE)
]
_Strata = Annotated[_Repeated, column("Strata.", _DESIGN)]


@dataclass(frozen=True)
class Question:
    y: _Outcomes
    area: Annotated[
        _Repeated,
        column(
            "The area's code or name, or several as in county,year. Without it, the whole survey.",
            ESTIMATE,
        ),
    ] = None
    members: Annotated[
        str | None, column("Household sizes, to count people and not households.", ESTIMATE)
    ] = None
    equals: Annotated[
        str | None,
        option("Estimate the share of units with this code or label in --y.", "VALUE", ESTIMATE),
    ] = None
    statistic: Annotated[
        Literal["mean", "total"], option("The mean of --y, or its total.", panel=ESTIMATE)
    ] = "mean"
    denominator: Annotated[
        str | None, column("Divide the total of --y by this column's.", ESTIMATE)
    ] = None
    where: Annotated[
        _Repeated,
        column(
            "A subpopulation: a column of 1 and 0, or as in sex=female or age=16..64.", ESTIMATE
        ),
    ] = None
    incomplete: Annotated[
        Literal["refuse", "drop"],
        option("For missing answers. Dropped rows stay in the design.", panel=ESTIMATE),
    ] = "refuse"


@dataclass(frozen=True)
class SurveyDesign:
    weights: Annotated[str, column("Survey weights.", _DESIGN)]
    strata: _Strata = None
    clusters: Annotated[
        _Repeated, column("First-stage clusters, or a column for each stage.", _DESIGN)
    ] = None
    fpc: Annotated[
        _Repeated, column("Each stratum's size in the population, or a column per stage.", _DESIGN)
    ] = None
    lonely_cluster: Annotated[
        Literal["refuse", "certainty", "adjust", "average"],
        option("For a stratum with one cluster, as R's survey.lonely.psu.", panel=_DESIGN),
    ] = "refuse"


@dataclass(frozen=True)
class Correlated:
    y: _Outcomes
    area: Annotated[list[str], column("The area's code or name.", ESTIMATE)]
    over: Annotated[str | None, column("The time, in a panel.", ESTIMATE)] = None
    weights: Annotated[str | None, column("Survey weights.", _DESIGN)] = None
    strata: _Strata = None
    clusters: Annotated[
        _Repeated, column("First-stage clusters, or else the units that return.", _DESIGN)
    ] = None
