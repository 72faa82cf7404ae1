"""The first stage, and the other tests of a fit's instruments."""

from srb_cli.report.formats.page import Page, number, percent
from srb_cli.report.text.fit_tables import p_value
from srb_cli.results.fit import FitDocument
from srb_cli.results.instruments import AndersonRubin

MOST_SLOPES = 12


def _in_words(found: AndersonRubin) -> str:
    if not found.ranges:
        return "empty, as the instruments disagree with each other at every value"
    return " or ".join(f"{number(each.ci_low)} to {number(each.ci_high)}" for each in found.ranges)


def write_instruments(page: Page, result: FitDocument) -> None:
    stages, several = result.first_stage, len(result.first_stage) > 1
    slopes = [
        [f"{stage.term} on {each.term}", number(each.estimate), number(each.std_error, 3)]
        for stage in stages
        for each in stage.instruments
    ]
    if len(slopes) <= MOST_SLOPES:
        page.gap()
        page.table(["First stage", "Estimate", "Std. error"], slopes)
    rows = [
        [
            each.term,
            f"{len(each.instruments):,}",
            "exact fit" if each.statistic is None and each.p_value == 0 else number(each.statistic),
            *[number(each.conditional_statistic)] * several,
            p_value(each.p_value),
        ]
        for each in stages
    ]
    page.gap()
    page.table(["Endogenous term", "Instruments", "First-stage F", *["Conditional F"] * several, "p-value"], rows)
    if test := result.overidentification:
        page.footnote(
            f"Overidentification, the test that the instruments agree: chi-square {number(test.statistic)} on "
            f"{test.df:,} df, p-value {p_value(test.p_value)}."
        )
    if found := result.anderson_rubin:
        page.footnote(
            f"The {percent(result.bootstrap.level)} Anderson-Rubin interval for {found.term}, which holds however weak "
            f"the instruments are: {_in_words(found)}; p-value {p_value(found.p_value)}."
        )
