"""The table of results, as text and as HTML."""

import textwrap
from dataclasses import dataclass
from html import escape
from itertools import zip_longest

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from daskhet._families.tweedie import POWERS
from daskhet._inference.hypotheses import table_of_tests
from daskhet._inference.prediction import check_level
from daskhet._inference.result import FEW_CLUSTERS, Result
from daskhet._types import Floats

_TITLE = "Heteroscedastic Regression Results"
_METHODS = {"ml": "Maximum likelihood", "reml": "REML", "twostep": "Harvey's two-step"}
_TEST_NAMES = {"lr": "Likelihood ratio", "wald": "Wald", "breusch_pagan": "Breusch-Pagan"}
_LOGLIKS = (
    "The marginal log-likelihood has the effects integrated out: compare models by that, with lr_test. The conditional "
    "one, loglik_, is at the fitted effects, and gives the AIC and BIC."
)
_MOST_TERMS = 1000
_LEAST_WIDTH = 78

Table = list[list[str]]  # the header comes first


def coefficient_table(result: Result, level: float) -> pd.DataFrame:
    params, bse, tail, dfs = result.params, result.bse, check_level(level), _dfs(result)
    with np.errstate(divide="ignore", invalid="ignore"):
        z = params / bse
    width = np.where(np.isinf(dfs), -ndtri(tail), -stdtrit(dfs, tail))
    tails = np.where(np.isinf(dfs), ndtr(-np.abs(z)), stdtr(dfs, -np.abs(z)))
    columns = {"estimate": params, "std_error": bse, "z": z, "pvalue": 2 * tails}
    columns |= {"lower": params - width * bse, "upper": params + width * bse}
    return pd.DataFrame(columns, result.structure.param_names)


def _dfs(result: Result) -> Floats:
    dfs, n = np.full(result.params.size, np.inf), result.structure.n_mean
    dfs[:n] = np.inf if result.dfs is None else result.dfs[:n]
    return dfs


@dataclass(frozen=True, repr=False)
class Summary:
    _facts: Table
    _tables: list[Table]
    _notes: list[str]

    def as_text(self) -> str:
        coefficients = _aligned([row for table in self._tables for row in table])
        facts = _aligned(self._facts, left=(0, 2))
        width = max(_LEAST_WIDTH, *map(len, coefficients + facts))
        lines = [_TITLE.center(width).rstrip(), "=" * width, *_aligned(self._facts, width, left=(0, 2))]
        rows = iter(_aligned([row for table in self._tables for row in table], width))
        for table in self._tables:
            lines += ["=" * width, next(rows), "-" * width, *(next(rows) for _ in table[1:])]
        lines.append("=" * width)
        return "\n".join([*lines, *(textwrap.fill(note, width) for note in self._notes)])

    def as_html(self) -> str:
        def row(cells: list[str], headers: range) -> str:
            tags = ["th" if k in headers else "td" for k in range(len(cells))]
            tagged = (f"<{tag}>{escape(cell)}</{tag}>" for tag, cell in zip(tags, cells, strict=True))
            return f"<tr>{''.join(tagged)}</tr>"

        parts = [f"<table><caption>{_TITLE}</caption>{''.join(row(r, range(0, 4, 2)) for r in self._facts)}</table>"]
        for header, *body in self._tables:
            parts.append(f"<table>{row(header, range(len(header)))}{''.join(row(r, range(1)) for r in body)}</table>")
        # The classes stop Jupyter from reading dollar signs in names as mathematics.
        notes = "".join(f"<p>{escape(note)}</p>" for note in self._notes)
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}{notes}</div>'

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def summarize(
    result: Result,
    level: float,
    notes: list[str],
    components: pd.DataFrame | None = None,
    correlations: pd.DataFrame | None = None,
) -> Summary:
    left = [
        ("Dep. Variable:", printable(result.structure.response_name)),
        ("Method:", _METHODS[result.method]),
        ("Status:", result.status),
        ("Cycles, reads:", f"{result.n_iter}, {result.n_reads}"),
        ("Covariance Type:", result.cov_type or "none"),
    ]
    size = ("Effective df:", f"{result.edf:.1f}") if result.edf is not None else None
    right = [("No. Observations:", f"{result.n_obs:.12g}"), size or ("No. Parameters:", str(result.degrees_of_freedom))]
    logliks = [("Log-Likelihood:", result.loglik)]
    if has_spreads := components is not None and len(components) > 0:
        logliks = [("Marginal Log-Lik.:", result.marginal_loglik), ("Conditional Log-Lik.:", result.loglik)]
    right += [(name, f"{value:.3f}") for name, value in (*logliks, ("AIC:", result.aic), ("BIC:", result.bic))]
    if result.weight_type == "sampling":
        left.append(("Weights:", "sampling"))
    if result.family != "normal":
        left.append(("Family:", result.family))
    for name, value, error in (("df", result.df, result.df_error), ("Power", result.power, result.shape_error)):
        if value is not None:
            right.append(
                (f"{name} (std err):", f"{value:.4g} ({error:.3g})") if error > 0 else (f"{name}:", f"{value:.4g}")
            )
    if result.n_clusters:
        left.append(("No. Clusters:", str(result.n_clusters)))
    facts = [[*a, *b] for a, b in zip_longest(left, right, fillvalue=("", ""))]
    tables = [*_coefficient_tables(result, level), *_test_tables(result)]
    if components is not None and has_spreads:
        tail, blank = check_level(level), ["", ""]
        rows = (
            [printable(name), number(sd), f"{edf:.2f}", *blank, *map(number, ends)]
            for name, sd, edf, *ends in components.itertuples()
        )
        tables.append([["Random and smooth", "sd", "edf", *blank, f"[{tail:.4g}", f"{1 - tail:.4g}]"], *rows])
        notes = [*notes, _LOGLIKS]
    if correlations is not None and len(correlations):
        rows = (
            [printable(" with ".join(pair)), f"{value:.3f}", *[""] * 5] for pair, value in correlations.itertuples()
        )
        tables.append([["Correlations", "corr", *[""] * 5], *rows])
    return Summary(facts, tables, [*map(printable, notes), *_notes(result), *map(printable, result.notes)])


def _coefficient_tables(result: Result, level: float) -> list[Table]:
    rows, tail = coefficient_table(result, level).to_numpy(), check_level(level)
    tables, start = [], 0
    for title, names in zip(result.titles, (part.names for part in result.structure.parts), strict=True):
        is_t = result.dfs is not None and start < result.structure.n_mean
        table = [
            [
                title,
                "coef",
                "std err",
                *(["t (df)", "P>|t|"] if is_t else ["z", "P>|z|"]),
                f"[{tail:.4g}",
                f"{1 - tail:.4g}]",
            ]
        ]
        for name, row, df in zip(names[:_MOST_TERMS], rows[start:], _dfs(result)[start:], strict=False):
            ratio = f"{row[2]:.3f}" + f" ({df:.{int(df < 100)}f})" * is_t
            cells = [*map(number, row[:2]), ratio, f"{row[3]:.3f}", *map(number, row[4:])]
            table.append([printable(name), *cells])
        if len(names) > _MOST_TERMS:
            table.append([f"({len(names) - _MOST_TERMS} more)", *[""] * 6])
        tables += [table] * bool(names or result.distribution.has_variance_level)
        start += len(names)
    return tables


def _test_tables(result: Result) -> list[Table]:
    if result.why_no_tests:
        return []
    table = [["Constant variance", "chi2", "df", "", "P>chi2", "", ""]]
    for name, statistic, df, pvalue in table_of_tests(result).dropna().itertuples():
        table.append([_TEST_NAMES[name], f"{statistic:.3f}", str(df), "", f"{pvalue:.3f}", "", ""])
    return [table]


def _notes(result: Result) -> list[str]:
    notes = []
    if result.status != "converged":
        notes.append(f'The fit did not converge (status "{result.status}"): these are not the final estimates.')
    if result.censored:
        kinds = zip(result.censored, ("on the left", "on the right", "in an interval"), strict=True)
        texts = result.structure.limits.items()
        limits = ", ".join(f"{name}={float(text):g}" if text else f"{name} by row" for name, text in texts)
        notes.append(f"Censored rows ({limits}): {', '.join(f'{n:,} {kind}' for n, kind in kinds if n) or 'none'}.")
    if outcomes := result.structure.outcomes:
        notes.append(f"The response is 1 for {outcomes[1]!r}, and 0 for {outcomes[0]!r}.")
    if result.family != "normal" and result.titles[1] == "Log-variance":
        notes.append("The log-variance is the log of the squared scale.")
    if result.estimates_shape and result.power in POWERS:
        nearest = "gamma amounts" if result.power > 1.5 else 'counts, for which there is family="negative-binomial"'
        notes.append(f"The power is at the end of its range, where the responses are nearly {nearest}.")
    if not result.tally and (result.df == np.inf or (result.df and result.df > 30 and result.df_error > result.df / 2)):
        simpler = "box-cox" if result.family == "box-cox-t" else "normal"
        how = "" if result.df == np.inf else " as far as the data can tell"
        notes.append(f'The tails are normal{how}, so family="{simpler}" fits as well.')
    if result.why_no_cov:
        notes.append(f"No standard errors. {result.why_no_cov}")
    if (dropped := result.params.size - result.n_estimated) > 0:
        notes.append(f"Left out as constant or collinear, and shown as 0: {dropped} of the terms.")
    if result.n_clusters and result.n_clusters < FEW_CLUSTERS:
        notes.append("With so few clusters, the standard errors are unreliable and usually too small.")
    if result.cov_rank not in (None, result.n_estimated):
        notes.append("The sandwich is singular. Standard errors and tests that it cannot support are left out.")
    if result.weight_type == "sampling":
        notes.append(
            "The weights are scaled to a mean of 1. Under them the log-likelihood, AIC and BIC compare nothing."
        )
    elif result.cov_type in ("robust", "cluster") and not result.why_no_tests:
        notes.append(f"Only the Wald test uses the sandwich; the others assume independent {result.family} errors.")
    return notes


def number(value: float) -> str:
    return f"{value:.3e}" if value and not 1e-3 <= abs(value) < 1e6 else f"{value:.4f}"


def printable(name: str) -> str:
    """A name that cannot break a line or steer a terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in name)


def _aligned(rows: Table, width: int = 0, left: tuple[int, ...] = (0,)) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    spare = max(width - sum(widths) - 2 * (len(widths) - 1), 0)
    for k in range(spare):
        widths[1 + k % (len(widths) - 1)] += 1
    pads = [str.ljust if k in left else str.rjust for k in range(len(widths))]
    padded = ([pad(cell, size) for pad, cell, size in zip(pads, row, widths, strict=True)] for row in rows)
    return ["  ".join(cells).rstrip() for cells in padded]
