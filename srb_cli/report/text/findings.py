"""Effects, totals and a validation, for people."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import groupby
from operator import attrgetter
from typing import Any

from srb_cli.common.deferred import pl
from srb_cli.glm.families import FAMILIES
from srb_cli.report.formats.page import Page, number, percent
from srb_cli.report.text.fit_tables import p_value
from srb_cli.report.text.terms import digits_apart
from srb_cli.results.findings import Effect, EffectsDocument, Group, ModelUsed, RowsUsed, ValidationDocument

LOSSES = {
    "missing": "with a missing value",
    "undefined": "with an undefined value",
    "unseen": "with a level that has no estimate",
    "undetermined": "without a prediction",
    "zero_weight": "with no weight",
    "where": "left out by --where",
    "holdout": "left out by --rows",
}
METRIC_NAMES = {
    "mean_deviance": "Mean deviance",
    "deviance_explained": "Deviance explained",
    "actual_over_expected": "Actual / expected",
    "rmse": "Root mean square error",
    "gini": "Gini",
    "auc": "AUC",
    "brier": "Brier score",
    "ks": "Kolmogorov-Smirnov",
    "accuracy": "Accuracy",
    "precision": "Precision",
    "recall": "Recall",
}


def response_name(model: ModelUsed) -> str:
    return model.response if model.event is None else f"{model.response} = {model.event}"


def effects_title(found: EffectsDocument) -> str:
    subject = f"the {'mean' if found.model.event is None else 'probability'} of {response_name(found.model)}"
    if found.model.event is None and FAMILIES[found.model.family].has_trials:
        subject = f"the proportion of {found.model.response}"
    subject += ", for a unit of exposure" * found.rate
    if found.means:
        return f"Standardized {subject.removeprefix('the ')}"
    return f"{'Ratios of' if found.ratio else 'Average effects on'} {subject}"


def effect_name(effect: Effect, ratio: bool) -> str:
    if effect.level is None:
        return f"{effect.variable}, {'one more' if ratio else 'slope'}"
    if effect.reference is None:
        return f"{effect.variable}, {'raised' if effect.level[0] == '+' else 'lowered'} by {effect.level[1:]}"
    return f"{effect.variable}: {effect.level} vs {effect.reference}"


def baseline_name(found: EffectsDocument) -> str:
    """What the differences are taken from."""
    first = found.effects[0]
    return f"within {settings_name(first.by)}" if first.by else f"at {settings_name(first.at)}"


def settings_name(values: Mapping[str, str | float | None]) -> str:
    return ", ".join(f"{name} = {value_name(value)}" for name, value in values.items())


def value_name(value: object) -> str:
    return "(missing)" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)


def describe_rows(page: Page, data: RowsUsed) -> None:
    page.name_files(data.files)
    dropped = [f"{count:,} {LOSSES[reason]}" for reason, count in data.rows_dropped.items()]
    page.say("; ".join([f"{data.rows_used:,} used of {data.rows_read:,}", *dropped]), label="Rows")
    if data.where:
        page.say(data.where, label="Where")


def headings(level: float) -> list[str]:
    return ["Estimate", "Std. error", f"{percent(level)} low", f"{percent(level)} high"]


def _cells(estimate: float | None, error: float | None, low: float | None, high: float | None) -> list[str]:
    digits = digits_apart(estimate, error)
    figures = zip((estimate, error, low, high), (digits, 3, digits, digits), strict=True)
    return [
        f"{value:,.0f}" if value and 10 ** (places - 1) <= abs(value) < 1e13 else number(value, places)
        for value, places in figures
    ]


def _estimate(found: Any) -> list[str]:
    return _cells(found.estimate, found.std_error, found.ci_low, found.ci_high)


def write_effects(page: Page, found: EffectsDocument) -> None:
    page.say(effects_title(found), "bold")
    describe_rows(page, found.data)
    if found.weights:
        page.say(found.weights, label="Weights")
    page.gap()
    if found.means:
        rows = [
            [" | ".join(filter(None, (settings_name(each.at), settings_name(each.by)))), *_estimate(each)]
            for each in found.means
        ]
        page.table(["Every row set to" + " | within" * bool(found.means[0].by), *headings(found.level)], rows)
        return
    _write_effect_table(page, found, found.effects, "Effect")
    if found.differences:
        page.gap()
        page.say(f"Each {'ratio' if found.ratio else 'effect'} less that {baseline_name(found)}", "bold")
        _write_effect_table(page, found, found.differences, "Difference")


def _write_effect_table(page: Page, found: EffectsDocument, effects: Sequence[Effect], heading: str) -> None:
    rows = [
        [
            " | ".join(filter(None, (effect_name(each, found.ratio), settings_name(each.at), settings_name(each.by)))),
            *_estimate(each),
            p_value(each.p_value, found.resamples),
        ]
        for each in effects
    ]
    heading += " | at" * bool(effects[0].at) + " | within" * bool(effects[0].by)
    page.table([heading, *headings(found.level), "p-value"], rows)


def write_totals(page: Page, totals: pl.DataFrame, level: float, *, rates: bool) -> None:
    rows = [
        [", ".join(map(value_name, row[:-5])) or "All", f"{row[-5]:,}", *_cells(*row[-4:])] for row in totals.rows()
    ]
    page.table([", ".join(totals.columns[:-5]), "Rows", "Rate" if rates else "Total", *headings(level)[1:]], rows)


def write_validation(page: Page, found: ValidationDocument, heading: str = "Validation") -> None:
    page.say(f"{heading} of the {found.model.family} model of {response_name(found.model)}", "bold")
    describe_rows(page, found.data)
    if found.clusters:
        page.say(f"The intervals allow for {', '.join(found.clusters)}", label="Clusters")
    page.gap()
    page.table(
        ["Metric", *headings(found.level)], [[METRIC_NAMES[each.metric], *_estimate(each)] for each in found.metrics]
    )
    page.gap()
    rows = [
        [
            str(index),
            f"{each.rows:,}",
            number(each.actual),
            number(each.expected),
            number(each.actual / each.expected, 3) if each.expected else "-",
        ]
        for index, each in enumerate(found.calibration, start=1)
    ]
    page.table(["Bin, by prediction", "Rows", "Actual", "Expected", "Ratio"], rows)
    if table := found.confusion:
        page.gap()
        sides = {
            f"{table.threshold:g} or more": (table.true_positives, table.false_positives),
            f"Under {table.threshold:g}": (table.false_negatives, table.true_negatives),
        }
        page.table(
            ["Predicted probability", "Events", "Others"],
            [[name, *(f"{each:,.10g}" for each in pair)] for name, pair in sides.items()],
        )
    if found.against:
        _write_comparison(page, found)
    for name, groups in groupby(found.groups, attrgetter("variable")):
        page.gap()
        _write_groups(page, found, name, list(groups))


def _write_comparison(page: Page, found: ValidationDocument) -> None:
    page.gap()
    page.say(f"Against {found.against}, on the same rows", "bold")
    rows = [
        [
            METRIC_NAMES[gap.metric],
            number(other.estimate),
            *map(number, (gap.estimate, gap.ci_low, gap.ci_high), [3] * 3),
        ]
        for other, gap in zip(found.against_metrics, found.comparison, strict=True)
    ]
    page.table(["Metric", "Challenger", "Model less it", *headings(found.level)[2:]], rows)
    page.gap()
    rows = [
        [str(index), f"{each.rows:,}", *map(number, (each.actual, each.expected, each.against))]
        for index, each in enumerate(found.double_lift, start=1)
    ]
    page.table(["Bin, by model over challenger", "Rows", "Actual", "Model", "Challenger"], rows)


def _write_groups(page: Page, found: ValidationDocument, name: str, groups: list[Group]) -> None:
    def row(label: str, totals: Sequence[float], ratio: Sequence[float | None]) -> list[str]:
        return [label, *map(amount, totals), *("-" if each is None else f"{each:.3f}" for each in ratio)]

    totals, whole = [(each.exposure, each.actual, each.expected) for each in groups], found.metrics[2]
    rows = [
        row(value_name(each.level), own, (each.ratio, each.ci_low, each.ci_high))
        for each, own in zip(groups, totals, strict=True)
    ]
    rows.append(row("All", [*map(sum, zip(*totals, strict=True))], (whole.estimate, whole.ci_low, whole.ci_high)))
    page.table([name, "Exposure", "Actual", "Expected", "Ratio", *headings(found.level)[2:]], rows)


def amount(value: float) -> str:
    """A total, to a unit if it is large or whole."""
    return f"{value:,.0f}" if abs(value) < 1e13 and (abs(value) >= 1000 or value == round(value)) else number(value)
