"""The side-by-side table of several models, as journals print it."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

from srb_cli.common.errors import counted
from srb_cli.design.selection import term_of
from srb_cli.glm.families import FAMILIES
from srb_cli.report.formats.page import Page, number, percent
from srb_cli.report.text.fit_tables import p_value
from srb_cli.report.text.model_grid import FIT_FIGURES, INTERCEPT, MOST_COLUMNS, REFERENCE, Column, Grid, statistic_rows
from srb_cli.report.text.terms import kind_of_model, response_of
from srb_cli.results.models import LabelledFit, NestedTest

STARS = {"***": 0.001, "**": 0.01, "*": 0.05}
ERRORS = {"cluster": "", "model": "model-based", "survey": "design-based"}
# An interval stands beside its estimate in a table of up to so many columns, and else under it.
MOST_WITH_INTERVALS = 3
# Where each group has a row.
MOST_TERMS = 3
MOST_DECIMALS = 7


def _errors(fit: LabelledFit) -> str:
    bootstrap = fit.bootstrap
    name = ERRORS.get(bootstrap.errors, bootstrap.errors.replace("hc", "HC"))
    clusters = " and ".join(bootstrap.cluster_counts) or bootstrap.cluster
    return ", ".join(filter(None, [name, clusters and f"clustered by {clusters}"]))


def _kind(fit: LabelledFit) -> str:
    """Short enough for a column. A model of counts is taken to have the log link."""
    return (
        kind_of_model(fit.model)
        .replace(", log link" * FAMILIES[fit.model.family].counts, "")
        .replace("by two-stage least squares", "2SLS")
    )


# What is said of every model: in a row of its own if the models differ in it, and else once.
FACTS: dict[str, Callable[[LabelledFit], str | None]] = {
    "Response": lambda fit: response_of(fit.model),
    "Model": _kind,
    "Penalty": lambda fit: fit.penalty.kind if fit.penalty else None,
    "Weights": lambda fit: fit.model.weights,
    "Offset": lambda fit: " + ".join(fit.model.offsets) or None,
    "Where": lambda fit: fit.model.where,
    "Standard errors": _errors,
    "Level": lambda fit: percent(fit.bootstrap.level) + " simultaneous" * fit.bootstrap.simultaneous,
}


def grid_title(grid: Grid) -> str:
    kind, response = (_shared(grid, FACTS[name]) for name in ("Model", "Response"))
    kind, comma, link = (kind or "").partition(",")
    name = f"{kind} regressions" if kind else "Models"
    return name + (f" of {response}" if response else "") + comma + link


def _shared(grid: Grid, of: Callable[[LabelledFit], str | None]) -> str | None:
    return values.pop() if len(values := set(map(of, grid.fits))) == 1 else None


def _decimals(columns: Sequence[Column], name: str) -> int:
    """For a whole row: enough for two or three digits of its least standard error, or for one of a ratio's."""
    places = []
    for column in columns:
        estimate, error, *_ = column.figures(name)
        if estimate is not None and 0 < (size := error or abs(estimate) / 10) < math.inf:
            needed = -math.floor(math.log10(size))
            places.append(
                max(needed, 2) if column.is_ratio(name) else max(needed + 1, 3) if size < 1 else max(needed + 2, 0)
            )
    return max(places, default=3)


def _figure(value: float | None, decimals: int) -> str:
    if value is None or decimals > MOST_DECIMALS or abs(value) >= 1e9:
        return number(value, 3)
    return f"{round(value, decimals) + 0:.{decimals}f}"


def _cell(grid: Grid, column: Column, name: str, decimals: int) -> dict[str, str]:
    """The texts of a cell: the estimate, and each of `grid.cells` but the stars."""
    texts = dict.fromkeys(["estimate", *(each for each in ("errors", "intervals", "p") if each in grid.cells)], "")
    estimate, error, low, high, significance = column.figures(name)
    if estimate is None:
        status = column.cells[name].status if name in column.cells else ""
        return texts | {"estimate": "1 (reference)" if status == REFERENCE and column.ratio else status}
    stars = [mark for mark, bound in STARS.items() if significance is not None and significance < bound]
    every = {
        "estimate": _figure(estimate, decimals) + (stars[0] if stars and "stars" in grid.cells else ""),
        "errors": f"({_figure(error, decimals)})",
        "intervals": "(-)" if low is high is None else f"({_figure(low, decimals)} to {_figure(high, decimals)})",
        "p": p_value(significance, column.fits[0].bootstrap.resamples),
    }
    # A lasso has estimates alone.
    return {key: every[key] if key == "estimate" or column.fits[0].bootstrap.resamples else "" for key in texts}


def _statistic(name: str, value: float | None) -> str:
    if value is None or isinstance(value, int):
        return "" if value is None else f"{value:,}"
    if name in ("Log-likelihood", "AIC", "BIC"):
        return f"{value:,.1f}" if abs(value) < 1e9 else number(value)
    return f"{value:.3f}" if name in FIT_FIGURES else number(value, 3)


def _facts(grid: Grid, names: Sequence[str]) -> list[list[str]]:
    """A row for each of these facts in which the models differ."""
    differing = [name for name in names if len(set(map(FACTS[name], grid.fits))) > 1]
    rows = [[name, *(column.common(FACTS[name]) or "" for column in grid.columns)] for name in differing]
    return [row for row in rows if row[1:] != [column.heading for column in grid.columns]]


def _foot(grid: Grid) -> list[list[str]]:
    """The rows under the terms: the absorbed factors, the kind of errors and the like, and the figures of the fit."""
    absorbed = [{each.term for fit in column.fits for each in fit.model.absorbed} for column in grid.columns]
    factors = dict.fromkeys(each.term for fit in grid.fits for each in fit.model.absorbed)
    rows = [[f"Absorbed: {name}", *("Yes" if name in own else "No" for own in absorbed)] for name in factors]
    rows += _facts(grid, ["Penalty", "Weights", "Offset", "Where", "Standard errors", "Level"])
    for name, values in statistic_rows(grid).items():
        rows.append([name, *(_statistic(name, value) for value in values)])
        for index, column in enumerate(grid.columns if name == "Rows used" else ()):
            counts = [fit.data.rows_used for fit in column.fits]
            rows[-1][index + 1] = rows[-1][index + 1] or f"{min(counts):,} to {max(counts):,}"
    return rows


def _head(grid: Grid) -> list[list[str]]:
    rows, kinds = _facts(grid, ["Response", "Model"]), [column.ratio or "Coefficient" for column in grid.columns]
    return rows + [["Figures", *kinds]] * (len(set(kinds)) > 1)


def _write_columns(page: Page, grid: Grid) -> None:
    """A column for each model. More than a page holds go on in further tables."""
    beside, with_p = len(grid.columns) <= MOST_WITH_INTERVALS and "errors" not in grid.cells, "p" in grid.cells
    body: list[list[list[str]]] = []
    for name in grid.shown:
        decimals = _decimals(grid.columns, name)
        cells = [_cell(grid, column, name, decimals) for column in grid.columns]
        if beside:
            cells = [each | {"estimate": f"{each['estimate']} {each['intervals']}".strip()} for each in cells]
        body.append([[name], *([each["estimate"], each.get("p", "")] for each in cells)])
        for kind in () if beside else ("errors", "intervals"):
            if any(each.get(kind) for each in cells):
                body.append([[""], *([each[kind], ""] for each in cells)])
    head, foot = ([[[cell, ""] for cell in row] for row in rows] for rows in (_head(grid), _foot(grid)))
    header = [[""], *([column.heading, "p-value"] for column in grid.columns)]
    step = math.ceil(len(grid.columns) / math.ceil(len(grid.columns) / MOST_COLUMNS))
    for start in range(1, len(header), step):
        first, *rows = (
            [row[0][0], *(text for pair in row[start : start + step] for text in pair[: 1 + with_p])]
            for row in (header, *head, *body, *foot)
        )
        page.gap()
        page.table(first, rows, rules=[len(head), len(head) + len(body)][not head :])


def terms_of_groups(grid: Grid, most: int) -> list[str]:
    """Those that --show picks, or else the first few. The intercept and the reference levels give way."""
    estimated = [name for name in grid.shown if name in grid.terms]
    return estimated if grid.picked else ([name for name in estimated if name != INTERCEPT] or estimated)[:most]


def _write_groups(page: Page, grid: Grid) -> list[str]:
    """A row for each group. Returns the terms that it shows."""
    names = terms_of_groups(grid, MOST_TERMS if "errors" in grid.cells else MOST_TERMS - 1)
    decimals = {
        name: sorted(_decimals([each], name) for each in grid.columns)[len(grid.columns) // 2] for name in names
    }
    facts = [*_head(grid), *(row for row in _foot(grid) if row[0] in (*FACTS, "Rows used", "R squared"))]
    keys, rows = ", ".join(grid.fits[0].by), []
    for index, column in enumerate(grid.columns, 1):
        cells = [_cell(grid, column, name, decimals[name]) for name in names]
        texts = [
            [" ".join(filter(None, (text for kind, text in each.items() if kind != "p"))), each.get("p")]
            for each in cells
        ]
        label = column.heading.removeprefix(f"{keys} = ")
        rows.append(
            [label, *(text for pair in texts for text in pair if text is not None), *(row[index] for row in facts)]
        )
    headings = [text for name in names for text in [name, *["p-value"] * ("p" in grid.cells)]]
    page.gap()
    page.table(["" if ", " in keys else keys, *headings, *(row[0] for row in facts)], rows)
    return names


def _write_notes(page: Page, grid: Grid, shown: list[str]) -> None:
    level = _shared(grid, FACTS["Level"])
    spread = [{"errors": "standard errors", "intervals": f"{level or ''} intervals".strip()}.get(k) for k in grid.cells]
    ratios = {column.ratio for column in grid.columns}
    figures = (next(iter(ratios)) or "Coefficient") if len(ratios) == 1 else "Estimate"
    figures = figures.replace("Ratio of", "Ratios of") if " of " in figures else f"{figures}s"
    brackets = f", with {' and '.join(filter(None, spread))} in brackets"
    sentences = [figures + brackets * any(fit.bootstrap.resamples for fit in grid.fits) + "."]
    for name in ("Standard errors", "Penalty", "Weights", "Offset", "Where"):
        sentences += [f"{name}: {value}."] if (value := _shared(grid, FACTS[name])) else []
    if any(fit.bootstrap.errors == "guarded" for fit in grid.fits):
        sentences.append("A guarded error is the larger of the pooled and the robust one.")
    if grid.one_row_a_group and (absorbed := _shared(grid, lambda fit: ", ".join(e.term for e in fit.model.absorbed))):
        sentences.append(f"Absorbed: {absorbed}.")
    for column in [column for column in grid.columns if column.heading.endswith("One at a time")][:1]:
        fit = column.fits[0]
        others = dict.fromkeys(term_of(each.term) for each in fit.coefficients if each.term not in column.cells)
        if others := {name: None for name in others if name != INTERCEPT}:
            sentences.append(f"One at a time: each term is adjusted for {', '.join(others)}.")
    if hidden := set(grid.terms) - {*shown, INTERCEPT}:
        advice = "" if grid.picked else "; --show picks terms, and CSV has all"
        sentences.append(f"Not shown: {counted(len(hidden), 'other term')}{advice}.")
    page.footnote(" ".join(sentences))
    if "stars" in grid.cells:
        page.footnote(", ".join(f"{mark} p < {bound:g}" for mark, bound in reversed(STARS.items())) + ".")


def write_models(page: Page, grid: Grid, nested: Sequence[NestedTest]) -> None:
    page.say(grid_title(grid), "bold")
    if grid.one_row_a_group:
        shown = _write_groups(page, grid)
    else:
        _write_columns(page, grid)
        shown = grid.shown
    _write_notes(page, grid, shown)
    # The tests are in the order of the models, whose labels may repeat where several results are set together.
    pairs, rows = pairwise((fit.label, column.heading) for column in grid.columns for fit in column.fits), []
    for each in nested:
        names = (
            f"{later[1]} against {own[1]}" for own, later in pairs if (own[0], later[0]) == (each.against, each.label)
        )
        if (name := next(names, None)) and each.statistic is not None:
            test = each.test[0].upper() + each.test[1:]
            rows.append([name, test, str(each.df), number(each.statistic), p_value(each.p_value)])
    if rows:
        page.gap()
        page.table(["Nested models", "Test", "df", "Statistic", "p-value"], rows)
