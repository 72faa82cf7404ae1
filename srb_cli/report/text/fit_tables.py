"""A fit's tables: the coefficients, and the results of --estimate, --test and --anova."""

import math
from collections.abc import Sequence

from srb_cli.common.errors import counted
from srb_cli.report.formats.page import Page, number, percent
from srb_cli.report.text.penalties import write_selected, write_smooths
from srb_cli.report.text.terms import (
    GEOMETRIC,
    NO_RATIO,
    figures,
    ratio_figures,
    ratio_name,
    shown_coefficients,
)
from srb_cli.results.fit import Coefficient, Estimate, FitDocument

MARKS = {"student": "t", "likelihood": "L", "anderson-rubin": "A", None: "!"}
STATISTICS = {"likelihood ratio": "Chi-square", "Wald": "Statistic"}
# A p-value from a formula is shown as finely as one from this many resamples.
USUAL_RESAMPLES = 1000
NOTABLE_GUARD = 1.25


def p_value(value: float | None, resamples: int = USUAL_RESAMPLES) -> str:
    if value is None:
        return "-"
    places = max(math.ceil(math.log10(resamples)), 3)
    if value * (resamples + 1) < 1.0005:
        return f"< {math.ceil(10**places / (resamples + 1)) / 10**places:.{places}f}"
    return f"{value:.{places}f}"


def _format_df(value: float | None) -> str:
    return "-" if value is None else f"{value:.3g}" if value < 100 else f"{value:,.0f}"


def _cells(estimand: Coefficient | Estimate) -> list[str]:
    estimate, *ends = figures(estimand)
    return [estimate, number(estimand.std_error, 3), *ends]


def _marked_table(
    page: Page, header: list[str], rows: list[list[str]], estimands: Sequence[Coefficient | Estimate], lacking: str
) -> None:
    """With a mark and a footnote for each interval that is not the bootstrap's, or is `lacking`."""
    kinds = {index: each.interval for index, each in enumerate(estimands) if each.estimate is not None}
    found = set(kinds.values())
    marked = bool(found - {"bootstrap"}) and found != {"student"}
    guarded = [isinstance(each, Coefficient) and (each.guard_ratio or 1) > NOTABLE_GUARD for each in estimands]
    marks = [MARKS.get(kinds.get(index, ""), "") * marked + "R" * guarded[index] for index in range(len(rows))]
    page.table(header, rows, [index for index in range(len(rows)) if index not in kinds], marks if any(marks) else ())
    dfs = sorted(each.df for each in estimands if each.interval == "student" and each.df)
    span = " to ".join(dict.fromkeys(map(_format_df, dfs[:1] + dfs[-1:])))
    meanings = {
        "student": "The intervals use " * (not marked) + f"Student's t, on {span} degrees of freedom.",
        "likelihood": "The interval comes from the likelihood, since rare events or a few extreme values of a "
        "predictor can skew this estimate.",
        "anderson-rubin": "The instruments are too weak for Wald's interval, so this spans Anderson and Rubin's.",
        None: lacking,
    }
    for kind, meaning in meanings.items():
        if kind in found:
            page.footnote(meaning, MARKS[kind] * marked)
    if any(guarded):
        page.footnote("The robust error is used, and is over a quarter larger than the pooled one.", "R")


def _coefficients(page: Page, result: FitDocument, shown: list[Coefficient], bounds: list[str]) -> None:
    ratio = ratio_name(result) if result._exponentiated else None
    rows = []
    for each in shown:
        first, *rest = ratio_figures(each) if ratio else _cells(each)
        significance = p_value(each.p_value, result.bootstrap.resamples)
        rows.append([each.term, each.status if each.estimate is None else first, *rest, significance])
    headings = ["Ratio" if ratio == GEOMETRIC else ratio] if ratio else ["Estimate", "Std. error"]
    lacking = "The term rests on a single row or cluster, so no interval can hold."
    _marked_table(page, ["Term", *headings, *bounds, "p-value"], rows, shown, lacking)
    if ratio == GEOMETRIC:
        page.footnote("The response is a logarithm, so these are ratios of geometric means.")
    if ratio and ratio != NO_RATIO:
        terms = result._terms
        for name in dict.fromkeys(terms[each.term].name for each in shown if terms[each.term].is_baseline):
            page.footnote(f"For {name}, the figure is the baseline itself, not a ratio.")
    if result.bootstrap.simultaneous:
        page.footnote("These intervals and p-values hold for all terms at once.")
    if result._shown is not None and len(shown) < len(result.coefficients):
        page.footnote(_hidden(result, {each.term for each in shown}))


def _hidden(result: FitDocument, shown: set[str]) -> str:
    """A main effect means something else beside its interaction, so the reader must know of that."""
    terms = result._terms
    seen = {terms[name].variables for name in shown} - {frozenset()}
    hidden = [terms[each.term] for each in result.coefficients if each.term not in shown]
    crossed = [term.name for term in dict.fromkeys(hidden) if any(each < term.variables for each in seen)]
    among = f", among them the interaction {crossed[0]}" if crossed else ""
    return f"Not shown: {counted(len(hidden), 'other term')}{among}."


def _estimates(page: Page, estimates: list[Estimate], bounds: list[str]) -> None:
    rows = [[each.name or each.expression, *_cells(each)] for each in estimates]
    header = ["Quantity" if any(each.name for each in estimates) else "Expression", "Estimate", "Std. error", *bounds]
    lacking = "No interval can hold: it rests on a single row or cluster, or is undefined in some resamples."
    _marked_table(page, header, rows, estimates, lacking)
    for each in estimates:
        if each.name:
            page.footnote(f"{each.name} = {each.expression}")


def _tests(page: Page, result: FitDocument) -> None:
    with_f = any(each.f_statistic is not None for each in result.tests)
    rows = [
        [
            each.hypothesis,
            str(each.constraints),
            number(each.statistic),
            number(each.critical_value),
            *[number(each.f_statistic), _format_df(each.df)] * with_f,
            p_value(each.p_value, result.bootstrap.resamples),
        ]
        for each in result.tests
    ]
    page.table(["Hypothesis", "Constraints", "Statistic", "Critical value", *["F", "df"] * with_f, "p-value"], rows)
    if with_f:
        page.footnote("A test with few effective degrees of freedom draws on F, with df as its denominator's.")


def _anova(page: Page, result: FitDocument, shown: list[Coefficient]) -> None:
    terms = result._terms
    names = {terms[each.term].name for each in shown}
    if not (tests := [each for each in result.anova or () if result._shown is None or each.term in names]):
        return
    kind = tests[0].test
    resamples = result.bootstrap.resamples if kind == "Wald" else USUAL_RESAMPLES
    rows = [
        [each.term, _format_df(each.df), number(each.statistic), p_value(each.p_value, resamples)] for each in tests
    ]
    page.gap()
    page.table(["Term", "df", STATISTICS.get(kind, kind), "p-value"], rows)
    page.footnote(f"{kind[0].upper()}{kind[1:]} tests of each term, given all others that do not contain it.")


def write_tables(page: Page, result: FitDocument) -> None:
    bounds = [f"{percent(result.bootstrap.level)} {end}" for end in ("low", "high")]
    shown = shown_coefficients(result)
    if result.penalty and result.penalty.alpha:
        write_selected(page, result)
        return
    page.gap()
    _coefficients(page, result, shown, bounds)
    if result.smooths:
        write_smooths(page, result, p_value)
    if result.estimates:
        page.gap()
        _estimates(page, result.estimates, bounds)
    if result.tests:
        page.gap()
        _tests(page, result)
    _anova(page, result, shown)
