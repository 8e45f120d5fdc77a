"""What to write here, in place of the formulas that R users know."""

import re

FROM_R = {
    **dict.fromkeys(("factor", "as_factor", "ordered", "as_character"), "C({})"),
    "ns": "cr({}, df=4, constraints='center')",
    "ln": "log({})",
    "qlogis": "logit({})",
    "as_numeric": "{}",
}
WORDS_OF_R = {"TRUE": "True", "FALSE": "False", "contr.sum": "Sum", "contr.treatment": "Treatment"}
_COLUMN = r"\s*`?([^`(),|/+*-]+?)`?\s*"


def for_response(left: str) -> str:
    """Advice on a left side that is no column."""
    if found := re.fullmatch(rf"cbind\s*\({_COLUMN},(.*)\)", left):
        if trials := re.fullmatch(rf"{_COLUMN}-\s*`?{re.escape(found[1])}`?\s*", found[2]):
            return _with_trials(found[1], trials[1])
        return (
            f"Write '{found[1]} ~ ...' in sae.binomial, add a column for the successes plus the "
            "failures, and name that with trials=. For more than two outcomes, use "
            "sae.dirichlet_multinomial."
        )
    if found := re.fullmatch(rf"{_COLUMN}\|\s*trials\s*\({_COLUMN}\)", left):
        return _with_trials(found[1], found[2])
    if found := re.fullmatch(rf"(?:I\()?{_COLUMN}/{_COLUMN}\)?", left):
        return (
            f"For a count out of trials: {_with_trials(found[1], found[2])} For a rate, give "
            f"sae.poisson exposure='{found[2]}'. Otherwise add the ratio as a column."
        )
    if found := re.fullmatch(rf"{_COLUMN}\|\s*(se|weights)\s*\({_COLUMN}\)", left):
        return f"Write '{found[1]} ~ ...', and give {found[2]}='{found[3]}'."
    return (
        "sae.fay_herriot and sae.robust_fay_herriot take transform='log', 'logit' or 'arcsine', "
        "which carries the variances along, and sae.poverty_map transforms incomes itself. "
        "Otherwise add it as a column."
    )


def _with_trials(successes: str, trials: str) -> str:
    return f"Write '{successes} ~ ...', and give sae.binomial trials='{trials}'."


def for_offset(inside: str) -> str:
    """Advice on ``offset(inside)``."""
    how = f"add exp({inside}) as a column, and name that with exposure="
    if found := re.fullmatch(r"(?:np\.)?log\(([^()]+?)\)", inside):
        is_column = not re.search(r" [*/+-] ", found[1])
        how = (
            f"give exposure='{found[1]}'"
            if is_column
            else f"add {found[1]} as a column, and name that with exposure="
        )
    return (
        f"A formula takes no offset({inside}). In sae.poisson, leave it out and {how}. In other "
        f"models, write {inside} as a covariate, whose coefficient is then estimated."
    )
