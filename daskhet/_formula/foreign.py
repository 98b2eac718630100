"""What to write for the syntax of other programs: lme4, glmmTMB, brms, mgcv, gamlss, survival and fixest."""

_NO_SERIES = (
    "There is no equivalent: errors and effects have no correlation over time or space. Write s(time) for a common "
    "trend, (time | g) for each level's, or pass groups= for standard errors that allow for it."
)
_SURFACE = "Write s(a, b), a tensor product that includes the curve of each, with k= for both margins."
_SHIFTED = "There is no equivalent. Add the shifted column to the table, as with pandas's groupby and shift."

INSTEAD = {
    **dict.fromkeys(["factor", "as.factor", "as_factor", "ordered", "interaction"], "Write C(...) for a category."),
    "relevel": "Write C(g, Treatment('base')).",
    "ns": "Write cr(...) for a natural spline.",
    "day": "Write days(...) for a count of days, or weekday(...).",
    "quarter": "Write ceil(month(...) / 3).",
    "ln": "Write log(...).",
    "ifelse": "Write where(condition, a, b).",
    "offset": "Pass offset (--offset) or variance_offset (--variance-offset).",
    "mean": "Write center(x) or scale(x), which learn from the whole table.",
    "std": "Write scale(x), which learns from the whole table.",
    "dummy": "Write I(g == 'level').",
    "us": "Write (x | g), whose covariance is unstructured.",
    "diag": "Write (x || g).",
    **dict.fromkeys(
        ["cs", "homcs", "homdiag"],
        "For one spread among a category's slopes, write (1 | g) + (1 | g:category). For a smooth, write s(x).",
    ),
    **dict.fromkeys(["ar1", "hetar1", "ou", "toep", "homtoep", "ar", "ma", "arma", "car", "sar", "cosy"], _NO_SERIES),
    **dict.fromkeys(["mat", "gau", "gp"], "There is no equivalent. For a surface over space, write s(lat, long)."),
    **dict.fromkeys(["rr", "propto", "equalto", "mm"], "There is no equivalent. A random term is (x | g) or (x || g)."),
    "gr": "Write the category itself. For a spread in each group, write (0 + group || g). cov= has no equivalent.",
    **dict.fromkeys(["te", "t2", "ti"], _SURFACE),
    **dict.fromkeys(["pb", "ps", "lo", "pspline", "rcs"], "Write s(x)."),
    **dict.fromkeys(["random", "re", "frailty"], "Write (1 | g)."),
    "cluster": "Pass groups= (--groups).",
    "strata": "For a scale in each stratum, pass variance='~ C(g)' (--variance).",
    "Surv": "Write log(time) as the response, and pass event='status' (--event). For intervals, pass upper=.",
    **dict.fromkeys(
        ["cbind", "mvbind"],
        "A model has one response. For successes and failures, give each a row, with its count as sample_weight.",
    ),
    "i": "Write C(g), or C(g):x for its slopes, with C(g, Treatment(2000)) for a reference level.",
    **dict.fromkeys(["l", "f", "d", "lag", "lead", "diff"], _SHIFTED),
    **dict.fromkeys(
        ["sw", "sw0", "csw", "csw0", "mvsw", "c"], "There is no equivalent. Fit one model for each formula."
    ),
    "sunab": "There is no equivalent. Write C(cohort):C(period), and combine its effects with wald_test.",
}

_BASES = {
    "re": "For a random effect, write (1 | g), or (0 + x | g) for a slope.",
    **dict.fromkeys(["fs", "sz"], "For a curve in each level, with one smoothness, write s(x, by=g)."),
    **dict.fromkeys(
        ["cc", "cp"], "A cyclic smooth has no equivalent. cc(x, df=6) is a cyclic spline without a penalty."
    ),
    **dict.fromkeys(["mrf", "so", "sos", "gp"], "That basis has no equivalent. For a surface, write s(lat, long)."),
}


def instead_of_smooth(keywords: dict[str, str]) -> str:
    """`keywords` has the text of each."""
    if "fx" in keywords:
        return "For a spline without a penalty, write bs(x, df=5)."
    return _BASES.get(keywords.get("bs", "").strip("'\""), "It is always a cubic P-spline, so leave the others out.")
