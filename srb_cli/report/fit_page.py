"""A fit, for people."""

import math

from srb_cli.common.errors import counted
from srb_cli.common.result import BootstrapSummary, DataSummary, ModelSummary, Result
from srb_cli.diagnostics.residuals import NOTABLE_DIFFERENCE
from srb_cli.report.page import Page, number, percent

ROOT_MEANINGS = {
    "l2": "the estimates, taken together, lie within this distance of the true coefficients",
    "max": "no estimate is further than this from its true coefficient",
    "max-t": "no estimate is further than this many of its standard errors from the truth",
    "pivot": "the estimates lie within this distance of the truth, measured by the information",
}
DROP_REASONS = {
    "missing": "with a missing value",
    "where": "left out by --where",
    "zero_weight": "with no weight",
    "separated": "set aside as separated",
    "holdout": "held out",
}
MOST_LISTED = 12
MARKS = {"student": "t", "likelihood": "L", None: "!"}


def _some(items: list[str]) -> str:
    return ", ".join(items[:MOST_LISTED]) + (f" and {len(items) - MOST_LISTED:,} more" if items[MOST_LISTED:] else "")


def title(model: ModelSummary) -> str:
    name = {"logit": "logistic", "probit": "probit"}.get(model.link, model.family)
    link = (
        ""
        if model.link in ("logit", "probit") or (name, model.link) == ("linear", "identity")
        else f", {model.link} link"
    )
    event = "" if model.event is None else f" = {model.event}"
    return (
        f"{name.capitalize().replace('gaussian', 'Gaussian')} regression of {model.response}{event}{link}"
        + ", bias-reduced" * model.firth
    )


def describe_model(page: Page, data: DataSummary, model: ModelSummary) -> None:
    page.say(title(model), "bold")
    files = ["standard input" if file == "-" else file for file in data.files]
    page.say(", ".join(files) if len(files) <= 3 else f"{len(files):,} files, from {files[0]} on", label="Data")
    dropped = [f"{count:,} {DROP_REASONS[reason]}" for reason, count in data.rows_dropped.items() if count]
    page.say("; ".join([f"{data.rows_used:,} used of {data.rows_read:,}", *dropped]), label="Rows")
    details = {
        "Where": model.where,
        "Weights": model.weights,
        "Trials": model.trials,
        "Counts": model.counts and f"{model.counts}, for {model.observations:,} rows in all",
        "Offset": " + ".join(model.offsets),
        "Reference": _some([f"{name} = {level}" for name, level in model.references.items()]),
        "Pruned": _some(
            [f"{each.term} ({f'VIF {each.vif:.4g}' if each.vif else each.reason})" for each in model.pruned]
        ),
    }
    for label, text in details.items():
        if text:
            page.say(text, label=label)


def _p_value(value: float | None, resamples: int) -> str:
    if value is None:
        return "-"
    places = max(math.ceil(math.log10(resamples)), 3)
    if value * (resamples + 1) < 1.0005:
        return f"< {math.ceil(10**places / (resamples + 1)) / 10**places:.{places}f}"
    return f"{value:.{places}f}"


def _digits(estimate: float | None, error: float | None) -> int:
    """Enough to show an interval's ends apart."""
    if not estimate or not error:
        return 4
    return min(max(math.ceil(math.log10(abs(estimate) / error)) + 2, 4), 7)


def _interval_cells(estimate: float | None, error: float | None, low: float | None, high: float | None) -> list[str]:
    digits = _digits(estimate, error)
    return [number(estimate, digits), number(error, 3), number(low, digits), number(high, digits)]


def _coefficients(page: Page, result: Result, bounds: list[str]) -> None:
    rows, resamples = [], result.bootstrap.resamples
    kinds = {each.interval for each in result.coefficients if each.status == "ok"}
    marked = bool(kinds - {"bootstrap"}) and kinds != {"student"}
    for each in result.coefficients:
        cells = _interval_cells(each.estimate, each.std_error, each.ci_low, each.ci_high)
        rows.append(
            [each.term, cells[0] if each.status == "ok" else each.status, *cells[1:], _p_value(each.p_value, resamples)]
        )
        if marked:
            rows[-1].append(MARKS.get(each.interval, "") if each.status == "ok" else "")
    dim = [place for place, each in enumerate(result.coefficients) if each.status != "ok"]
    page.table(["Term", "Estimate", "Std. error", *bounds, "p-value", *[""] * marked], rows, dim)
    degrees = sorted(each.df for each in result.coefficients if each.interval == "student" and each.df)
    span = " to ".join(dict.fromkeys(f"{each:.3g}" for each in degrees[:1] + degrees[-1:]))
    meanings = {
        "student": f"Student's t, on {span} degrees of freedom.",
        "likelihood": "A thin term: the interval and p-value come from the likelihood.",
        None: "The term rests on a single row or cluster, so no interval can hold.",
    }
    for kind, meaning in meanings.items():
        if kind in kinds:
            page.say(f"{MARKS[kind]}: {meaning}" if marked else f"The intervals use {meaning}", "dim")
    if result.bootstrap.simultaneous:
        page.say("These intervals and p-values hold for all terms at once.", "dim")
    if result._exponentiated:
        page.gap()
        heading = {"logit": "Odds ratio", "log": "Rate ratio", "cloglog": "Hazard ratio"}.get(result.model.link, "exp")
        ratios = [
            [each.term, *(number(value, 5) for value in (each.exp_estimate, each.exp_ci_low, each.exp_ci_high))]
            for each in result.coefficients
            if each.status == "ok"
        ]
        page.table(["Term", heading, *bounds], ratios)


def _questions(page: Page, result: Result, bounds: list[str]) -> None:
    if result.estimates:
        page.gap()
        rows = [
            [each.expression, *_interval_cells(each.estimate, each.std_error, each.ci_low, each.ci_high)]
            for each in result.estimates
        ]
        page.table(["Expression", "Estimate", "Std. error", *bounds], rows)
    if result.tests:
        page.gap()
        resamples = result.bootstrap.resamples
        rows = [
            [
                each.hypothesis,
                str(each.constraints),
                number(each.statistic),
                number(each.critical_value),
                _p_value(each.p_value, resamples),
            ]
            for each in result.tests
        ]
        page.table(["Hypothesis", "Constraints", "Statistic", "Critical value", "p-value"], rows)


def _bootstrap(page: Page, bootstrap: BootstrapSummary) -> None:
    method = "Classical (RB)" if bootstrap.method == "rb" else f"Subsampled (SRB), {bootstrap.fold} fold"
    errors = {
        "pooled": f"{bootstrap.pool} pool",
        "robust": "robust errors",
        "cluster": f"{bootstrap.clusters or 0:,} clusters of {bootstrap.cluster}",
    }
    page.say(
        f"{method}, {errors[bootstrap.errors]}; {bootstrap.resamples:,} resamples, seed {bootstrap.seed}",
        label="Bootstrap",
    )
    page.say(
        f"b = {bootstrap.subsample_size:,} (gamma {bootstrap.gamma:.3g}): {bootstrap.subsample_reason}",
        label="Subsample",
    )


def _against_r(page: Page, result: Result) -> None:
    pairs = [(each.analytic_std_error, each.model_std_error) for each in result.coefficients]
    ratios = sorted(ours / theirs for ours, theirs in pairs if ours and theirs)
    if any(abs(ratio - 1) > NOTABLE_DIFFERENCE for ratio in ratios):
        span = " to ".join(dict.fromkeys(number(ratio, 3) for ratio in (ratios[0], ratios[-1])))
        page.say(f"The standard errors are {span} times those of R's glm", label="Against R")


def write_fit(page: Page, result: Result) -> None:
    model, bootstrap, timing = result.model, result.bootstrap, result.timing
    describe_model(page, result.data, model)
    page.gap()
    bounds = [f"{percent(bootstrap.level)} low", f"{percent(bootstrap.level)} high"]
    _coefficients(page, result, bounds)
    _questions(page, result, bounds)
    page.gap()
    for root in result.roots:
        page.say(
            f"{percent(root.level)} quantile of {root.root}: {number(root.quantile)} "
            f"(Monte Carlo error {number(root.mc_error, 2)})",
            "bold",
            "Root",
        )
        page.say(f"In {percent(root.level)} of samples, {ROOT_MEANINGS[root.root]}.", "dim", " ")
    _bootstrap(page, bootstrap)
    _against_r(page, result)
    figures = {"deviance": model.deviance, "null": model.null_deviance, "AIC": model.aic}
    parts = [f"{name} {number(value, 7)}" for name, value in figures.items() if value is not None]
    extras = {
        "dispersion": None if model.dispersion == 1 else model.dispersion,
        "theta": model.theta,
        "power": model.power,
    }
    parts += [f"{name} {value:.5g}" for name, value in extras.items() if value is not None]
    page.say(f"{', '.join(parts)}; {counted(model.iterations, 'iteration')}", label="Fit")
    if (sigma := bootstrap.sigma_star) and (model.family, model.link) == ("linear", "identity"):
        page.say(
            f"{number(sigma.mean)}, from {number(sigma.low)} to {number(sigma.high)} in the resamples", label="sigma*"
        )
    page.say(
        f"{timing.total:.2f} s: read {timing.read:.2f}, fit {timing.fit:.2f}, prepare {timing.prepare:.2f}, "
        f"resample {timing.resample:.2f}",
        label="Time",
    )
    if result.validation:
        from srb_cli.report.finding_pages import write_validation

        page.gap()
        write_validation(page, result.validation, "Holdout validation")
