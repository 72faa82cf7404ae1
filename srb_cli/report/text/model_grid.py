"""Several fits as a grid of terms and columns, which the table, its CSV and the forest plot all show."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from srb_cli.common.errors import counted
from srb_cli.common.notices import Notices
from srb_cli.common.options import require
from srb_cli.common.options.several import TableOptions
from srb_cli.design.selection import select_among, term_of
from srb_cli.report.formats.data_files import flattened
from srb_cli.report.text.fit import fractions_explained
from srb_cli.report.text.terms import GEOMETRIC, LARGEST_EXPONENT, NO_RATIO, link_ratio
from srb_cli.results.fit import Coefficient, ModelSummary
from srb_cli.results.models import LabelledFit
from srb_cli.tables.names import distinct_names

INTERCEPT = "(Intercept)"
REFERENCE = "reference"
# With more columns than this, groups become rows.
MOST_COLUMNS = 6
FIT_FIGURES = ("R squared", "Within R squared", "Deviance explained", "Theta", "Log-likelihood", "AIC", "BIC")
FIGURES = ("estimate", "std_error", "ci_low", "ci_high", "p_value")


@dataclass
class Column:
    """One model, or the models of --each, which share a column as crude estimates do in a journal."""

    heading: str
    # What exp(coefficient) is, if the column shows that.
    ratio: str | None
    fits: list[LabelledFit] = field(default_factory=list)
    # By the row's name. A result of --estimate stands here as a coefficient does, and is never exponentiated.
    cells: dict[str, Coefficient] = field(default_factory=dict)
    quantities: set[str] = field(default_factory=set)

    def figures(self, name: str) -> list[float | None]:
        """The FIGURES of a cell, as they are shown. A ratio's standard error is the delta method's."""
        values = [getattr(self.cells.get(name), figure, None) for figure in FIGURES]
        if not self.is_ratio(name) or values[0] is None:
            return values
        ratio, low, high = (None if each is None else _exp(each) for each in (values[0], *values[2:4]))
        return [ratio, values[1] and values[1] * ratio, low, high, values[4]]

    def is_ratio(self, name: str) -> bool:
        return bool(self.ratio) and name not in self.quantities

    def common(self, of: Callable[[LabelledFit], Any]) -> Any:
        """What all the column's models agree on, or None."""
        return values.pop() if len(values := set(map(of, self.fits))) == 1 else None


def _exp(value: float) -> float:
    return math.inf if value > LARGEST_EXPONENT else math.exp(value)


class Grid(NamedTuple):
    fits: list[LabelledFit]
    columns: list[Column]
    # The rows: all, and those that --show picks, or else all but the baseline of ratios.
    terms: list[str]
    shown: list[str]
    picked: bool
    cells: tuple[str, ...]

    @property
    def grouped(self) -> bool:
        return all(fit.by for fit in self.fits)

    @property
    def one_row_a_group(self) -> bool:
        return self.grouped and len(self.columns) > MOST_COLUMNS


def arrange(fits: list[LabelledFit], look: TableOptions, exp: bool, show: Sequence[str]) -> Grid:
    columns: list[Column] = []
    for earlier, fit in zip([None, *fits], fits, strict=False):
        taken = [each.each for each in columns[-1].fits] if columns else []
        if not (earlier and earlier.each and fit.each and fit.each not in taken and _kind(earlier) == _kind(fit)):
            columns.append(Column(_heading(fit, len(columns) + 1), _ratio(fit.model) if exp else None))
        _add(columns[-1], fit)
    require(
        len(look.names) in (0, len(columns)),
        f"--name gives {counted(len(look.names), 'heading')} for {counted(len(columns), 'column')}. Give one for each.",
    )
    for column, name in zip(columns, look.names, strict=False):
        column.heading = str(name)
    # The levels of a term stay together, also where a later model has more of them. Estimates come last.
    quantities = list(dict.fromkeys(name for each in columns for name in each.cells if name in each.quantities))
    names = list(dict.fromkeys(name for each in columns for name in each.cells if name not in each.quantities))
    order = {term: index for index, term in enumerate(dict.fromkeys([INTERCEPT, *map(term_of, names)]))}
    terms = sorted(names, key=lambda name: order[term_of(name)])
    ratios = all(column.ratio for column in columns)
    if show:
        shown = select_among(show, terms)
    else:
        shown = [name for name in terms if name != INTERCEPT or not (ratios or any(fit.each for fit in fits))] or terms
    # A reference level gets a row beside ratios, as medical journals print it, and where it is not every model's.
    statuses = {name: {each.cells[name].status for each in columns if name in each.cells} for name in terms}
    shown = [name for name in shown if ratios or statuses[name] != {REFERENCE}]
    cells = (
        look.cells if {"errors", "intervals"} & {*look.cells} else (*look.cells, "intervals" if ratios else "errors")
    )
    terms = [name for name in terms if statuses[name] != {REFERENCE}]
    return Grid(fits, columns, [*terms, *quantities], [*shown, *quantities], bool(show), cells)


def _kind(fit: LabelledFit) -> object:
    return fit.by, fit.model.response, fit.model.family, fit.model.link


def _heading(fit: LabelledFit, number: int) -> str:
    """A formula is too long for a heading, and the rows say what it holds. So it gives way to a number."""
    if fit.each:
        alone = {term_of(each.term) for each in fit.coefficients} <= {INTERCEPT, fit.each} and not fit.model.absorbed
        return fit.label.removesuffix(fit.each) + ("Crude" if alone else "One at a time")
    return (
        fit.label.replace(fit.model.formula or "~", f"({number})") if "~" in fit.label else fit.label or f"({number})"
    )


def _ratio(model: ModelSummary) -> str | None:
    if model.link == "identity" and re.fullmatch(r"log(1p)?\([^(),]*\)", model.response):
        return GEOMETRIC
    return None if (name := link_ratio(model)) == NO_RATIO else name


def _add(column: Column, fit: LabelledFit) -> None:
    column.fits.append(fit)
    # A smooth or a random intercept has rows among the statistics, in place of its many coefficients.
    smooths = {re.sub(r"^\(1 \| (.*)\)$", r"\1", each.term) for each in fit.smooths}
    for each in [each for each in fit.coefficients if term_of(each.term) not in smooths]:
        if fit.each and not (each.term == fit.each or each.term.startswith(f"{fit.each}[")):
            continue
        if (factor := term_of(each.term)) in fit.model.references:
            name = f"{factor}[{fit.model.references[factor]}]"
            column.cells.setdefault(name, Coefficient(name, REFERENCE))
        column.cells[each.term] = each
    for found in () if fit.each else fit.estimates:
        name = found.name or found.expression
        name += " (estimate)" * (name in column.cells)
        figures = found.estimate, found.std_error, found.ci_low, found.ci_high
        column.cells[name] = Coefficient(name, "ok", *figures)
        column.quantities.add(name)


def statistics(fit: LabelledFit) -> dict[str, float | None]:
    """The figures under a column's terms. Counts are whole numbers."""
    model = fit.model
    return {
        "Rows used": fit.data.rows_used,
        "Observations": model.observations if model.counts else None,
        **{f"Clusters of {name}": count for name, count in fit.bootstrap.cluster_counts.items()},
        **{f"Effective df of {each.term}": each.edf for each in fit.smooths},
        **{f"Std. dev. of {each.term}": each.std_dev for each in fit.smooths},
        **{f"First-stage F of {each.term}": each.statistic for each in fit.first_stage},
        "Lambda": fit.penalty.strength if fit.penalty else None,
        **fractions_explained(model),
        "Theta": model.theta,
        "Log-likelihood": model.log_likelihood,
        "AIC": model.aic,
        "BIC": model.bic,
    }


def statistic_rows(grid: Grid) -> dict[str, list[Any]]:
    """By name, each column's figure. Where the models of one column differ, it has none."""
    found = [list(map(statistics, column.fits)) for column in grid.columns]
    names = dict.fromkeys(name for own in found for each in own for name in each)
    # What only a later model has, such as its clusters, belongs before the figures of the fit too.
    ordered = sorted(names, key=lambda name: name in FIT_FIGURES)
    rows = {
        name: [own[0].get(name) if all(each.get(name) == own[0].get(name) for each in own) else None for own in found]
        for name in ordered
    }
    return {name: row for name, row in rows.items() if name == "Rows used" or any(each is not None for each in row)}


def csv_rows(grid: Grid) -> list[dict[str, Any]]:
    """The table at full precision, with every term and a field for each figure. Groups take a row each."""
    totals, suffixes = statistic_rows(grid), ["", *(f" {name}" for name in FIGURES[1:])]
    if grid.grouped:
        keys = dict.fromkeys(name for fit in grid.fits for name in fit.by)
        return [
            flattened(
                {"by": {name: column.fits[0].by.get(name) for name in keys}, "label": column.heading}
                | {name: row[index] for name, row in totals.items()}
                | {"term": {term + end: value for term in grid.terms
                            for end, value in zip(suffixes, column.figures(term), strict=True)}}
            )
            for index, column in enumerate(grid.columns)
        ]  # fmt: skip
    headings = distinct_names(["term", *(column.heading for column in grid.columns)], Notices())[1:]
    header = ["term", *(heading + end for heading in headings for end in suffixes)]
    lines: list[list[Any]] = [
        [term, *(each for own in grid.columns for each in own.figures(term))] for term in grid.terms
    ]
    lines += [[name, *(each for value in row for each in [value, *[None] * 4])] for name, row in totals.items()]
    return [dict(zip(header, line, strict=True)) for line in lines]
