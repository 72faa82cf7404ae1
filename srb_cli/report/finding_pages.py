"""Effects, totals and a validation, for people."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from srb_cli.common.deferred import pl
from srb_cli.report.fit_tables import p_value
from srb_cli.report.page import Page, number, percent
from srb_cli.report.terms import digits_apart
from srb_cli.results.findings import Effect, EffectsDocument, ModelUsed, RowsUsed, ValidationDocument

LOSSES = {
    "missing": "with a missing value",
    "undefined": "with an undefined value",
    "unseen": "with a level that has no estimate",
    "undetermined": "without a prediction",
    "zero_weight": "with no weight",
    "where": "left out by --where",
}
METRIC_NAMES = {
    "mean_deviance": "Mean deviance",
    "deviance_explained": "Deviance explained",
    "actual_over_expected": "Actual / expected",
    "rmse": "Root mean square error",
    "gini": "Gini",
    "auc": "AUC",
    "brier": "Brier score",
}


def response_name(model: ModelUsed) -> str:
    return model.response if model.event is None else f"{model.response} = {model.event}"


def effects_title(found: EffectsDocument) -> str:
    subject = f"the {'mean' if found.model.event is None else 'chance'} of {response_name(found.model)}"
    if found.model.event is None and "binomial" in found.model.family:
        subject = f"the share of {found.model.response}"
    subject += ", for a unit of exposure" * found.rate
    if found.means:
        return f"Standardized {subject.removeprefix('the ')}"
    return f"{'Ratios of' if found.ratio else 'Average effects on'} {subject}"


def effect_name(effect: Effect, ratio: bool) -> str:
    if effect.level is None:
        return f"{effect.variable}, {'one more' if ratio else 'slope'}"
    return f"{effect.variable}: {effect.level} vs {effect.reference}"


def settings_name(values: Mapping[str, str | float | None]) -> str:
    return ", ".join(f"{name} = {value_name(value)}" for name, value in values.items())


def value_name(value: object) -> str:
    return "(missing)" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)


def _describe_rows(page: Page, data: RowsUsed) -> None:
    page.name_files(data.files)
    dropped = [f"{count:,} {LOSSES[reason]}" for reason, count in data.rows_dropped.items()]
    page.say("; ".join([f"{data.rows_used:,} used of {data.rows_read:,}", *dropped]), label="Rows")
    if data.where:
        page.say(data.where, label="Where")


def _headings(level: float) -> list[str]:
    return ["Estimate", "Std. error", f"{percent(level)} low", f"{percent(level)} high"]


def _cells(estimate: float | None, error: float | None, low: float | None, high: float | None) -> list[str]:
    digits = digits_apart(estimate, error)
    figures = zip((estimate, error, low, high), (digits, 3, digits, digits), strict=True)
    return [
        f"{value:,.0f}" if value and 10 ** (places - 1) <= abs(value) < 1e13 else number(value, places)
        for value, places in figures
    ]


def _answer(answer: Any) -> list[str]:
    return _cells(answer.estimate, answer.std_error, answer.ci_low, answer.ci_high)


def write_effects(page: Page, found: EffectsDocument) -> None:
    page.say(effects_title(found), "bold")
    _describe_rows(page, found.data)
    page.gap()
    if found.means:
        rows = [
            [" | ".join(filter(None, (settings_name(each.at), settings_name(each.by)))), *_answer(each)]
            for each in found.means
        ]
        page.table(["Every row set to" + " | within" * bool(found.means[0].by), *_headings(found.level)], rows)
        return
    rows = [
        [
            " | ".join(filter(None, (effect_name(each, found.ratio), settings_name(each.by)))),
            *_answer(each),
            p_value(each.p_value, found.resamples),
        ]
        for each in found.effects
    ]
    page.table(["Effect" + " | within" * bool(found.effects[0].by), *_headings(found.level), "p-value"], rows)


def write_totals(page: Page, totals: pl.DataFrame, level: float, *, rates: bool) -> None:
    rows = [
        [", ".join(map(value_name, row[:-5])) or "All", f"{row[-5]:,}", *_cells(*row[-4:])] for row in totals.rows()
    ]
    page.table([", ".join(totals.columns[:-5]), "Rows", "Rate" if rates else "Total", *_headings(level)[1:]], rows)


def write_validation(page: Page, found: ValidationDocument, heading: str = "Validation") -> None:
    page.say(f"{heading} of the {found.model.family} model of {response_name(found.model)}", "bold")
    _describe_rows(page, found.data)
    if found.clusters:
        page.say(f"The intervals allow for {', '.join(found.clusters)}", label="Clusters")
    page.gap()
    page.table(
        ["Metric", *_headings(found.level)], [[METRIC_NAMES[each.metric], *_answer(each)] for each in found.metrics]
    )
    page.gap()
    rows = [
        [
            str(place),
            f"{each.rows:,}",
            number(each.actual),
            number(each.expected),
            number(each.actual / each.expected, 3) if each.expected else "-",
        ]
        for place, each in enumerate(found.calibration, start=1)
    ]
    page.table(["Bin, by prediction", "Rows", "Actual", "Expected", "Ratio"], rows)
    if table := found.confusion:
        page.gap()
        sides = {
            f"{table.threshold:g} or more": (table.true_positives, table.false_positives),
            f"Under {table.threshold:g}": (table.false_negatives, table.true_negatives),
        }
        page.table(
            ["Predicted chance", "Events", "Others"],
            [[name, *(f"{each:,.10g}" for each in pair)] for name, pair in sides.items()],
        )
