"""What a penalty adds to a fit's page: a line for each smooth, the strength, and a lasso's estimates."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from srb_cli.common.errors import counted
from srb_cli.report.formats.page import Page, number
from srb_cli.report.text.terms import ratio_figures, ratio_name, shown_coefficients
from srb_cli.results.fit import FitDocument

if TYPE_CHECKING:
    from srb_cli.results.penalties import PenaltySummary

RULES = {"min": "the best", "1se": "the largest within a standard error of the best"}
SCALED = {"numbers": "numbers are standardized", "all": "all columns are standardized", "none": "none is standardized"}


def write_smooths(page: Page, result: FitDocument, p_value: Callable[[float | None], str]) -> None:
    random = [each for each in result.smooths if each.std_dev is not None]
    rows = [
        [each.term, f"{each.edf:,.2f}", f"{each.size:,}", *[number(each.std_dev)] * bool(random), p_value(each.p_value)]
        for each in result.smooths
    ]
    page.gap()
    page.table(["Penalized term", "Effective df", "Out of", *["Std. dev."] * bool(random), "p-value"], rows)
    if len(random) < len(result.smooths):
        page.footnote("A smooth's p-value tests whether it is flat. --plot draws it.")
    if random:
        page.footnote(
            "Std. dev. is that between the levels, on the scale of the link, and the p-value tests whether it is 0. "
            f"--show '{random[0]._variables[0]}' lists each level's effect, as do JSON and CSV."
        )


def write_selected(page: Page, result: FitDocument) -> None:
    """The coefficients of a lasso or an elastic net. Those that are 0 are listed only if --show names them."""
    shown = [each for each in shown_coefficients(result) if each.estimate != 0 or result._shown is not None]
    cells = [ratio_figures(each)[0] if result._exponentiated else number(each.estimate) for each in shown]
    rows = [[each.term, cell if each.status == "ok" else each.status] for each, cell in zip(shown, cells, strict=True)]
    page.gap()
    page.table(["Term", ratio_name(result) if result._exponentiated else "Estimate"], rows)
    if hidden := len(result.coefficients) - len(shown):
        page.footnote(
            f"Not shown: {counted(hidden, 'other term')}{', all with a coefficient of 0' * (not result._shown)}."
        )


def describe_penalty(page: Page, penalty: "PenaltySummary") -> None:
    kind = penalty.kind.replace("-", " ").capitalize() + f" with alpha {penalty.alpha:g}" * (
        penalty.kind == "elastic-net"
    )
    kept = f"{penalty.nonzero:,} of {counted(penalty.penalized, 'term')} kept" if penalty.alpha else None
    parts = [f"{kind}, lambda {number(penalty.strength)}", kept, SCALED[penalty.standardize]]
    page.say("; ".join(filter(None, parts)), label="Penalty")
    for point in (each for each in penalty.path if each.strength == penalty.strength and each.cv_deviance is not None):
        other = "lambda_1se" if penalty.rule == "min" else "lambda_min"
        page.say(
            f"{penalty.folds} folds: mean deviance {number(point.cv_deviance, 6)} (standard error "
            f"{number(point.cv_std_error, 2)})"
            + (f". Of {len(penalty.path)} strengths, this is {RULES[penalty.rule]}" if penalty.rule else "")
            + f". --lambda {other.removeprefix('lambda_')} gives {number(getattr(penalty, other))}",
            label="CV",
        )
