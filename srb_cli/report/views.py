"""A result as Python shows it: printed, in a notebook, and as a frame or an array."""

import warnings
from dataclasses import fields
from typing import Any

from srb_cli.common.arrays import Array
from srb_cli.common.deferred import pl, require_pandas
from srb_cli.common.errors import InputError, listed, quoted, suggestion
from srb_cli.report.fit_page import write_fit
from srb_cli.report.html_page import HtmlPage
from srb_cli.report.page import Page
from srb_cli.report.terms import model_terms
from srb_cli.results.fit import Coefficient, Result
from srb_cli.tables.names import matches

TEXT_COLUMNS = ("term", "status", "interval")


def _render(page: Page, result: Result) -> str:
    """With the notes too, since Python has no other place where they would be seen."""
    write_fit(page, result)
    page.notices(result.warnings, result.notes)
    return page.render().decode().rstrip("\n")


def as_text(result: Result) -> str:
    return _render(Page(), result)


def as_html(result: Result) -> str:
    return _render(HtmlPage(), result)


def find_coefficient(result: Result, name: str) -> Coefficient:
    name, names = str(name), [each.term for each in result.coefficients]
    meant = matches(name, names)
    found = [each for each in result.coefficients if each.term in meant]
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(f"{quoted(name)} could be {listed(each.term for each in found)}. Pick one from coefficients.")
    if any(each.term == name for each in result.model.pruned):
        raise InputError(f"{quoted(name)} has no coefficient, as max_vif dropped it. Raise max_vif to keep it.")
    if columns := [column for column, term in model_terms(result).items() if term.name == name]:
        raise InputError(f"The coefficients of {quoted(name)} have names of their own. Give one: {listed(columns)}.")
    if name in [f"{factor}[{level}]" for factor, level in result.model.references.items()]:
        raise InputError(f"{quoted(name)} is the reference level, and so has no coefficient. Name another level.")
    raise InputError(f"There is no coefficient {quoted(name)}. {suggestion(name, names)}")


def coefficient_frame(result: Result, for_pandas: bool) -> Any:
    """The types are stated, so that a column with no value at all has its usual one."""
    names = [each.name for each in fields(Coefficient) if result._exponentiated or not each.name.startswith("exp_")]
    columns = {name: [getattr(each, name) for each in result.coefficients] for name in names}
    if not for_pandas:
        return pl.DataFrame(columns, {name: pl.String if name in TEXT_COLUMNS else pl.Float64 for name in names})
    require_pandas()
    import pandas  # type: ignore[import-untyped]

    return pandas.DataFrame(columns).astype({name: float for name in names if name not in TEXT_COLUMNS})


def covariance(result: Result) -> Array:
    if unseen := [each.term for each in result.coefficients if each.status == "ok" and each.interval is None]:
        warnings.warn(
            f"The variances of {listed(unseen)} are too small: each rests on a single row or cluster.", stacklevel=3
        )
    return result._covariance_factor @ result._covariance_factor.T
