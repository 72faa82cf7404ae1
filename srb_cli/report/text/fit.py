"""A fit, for people."""

from srb_cli.common.errors import counted
from srb_cli.common.options.bootstrap import POOLED_ERRORS
from srb_cli.diagnostics.residuals import NOTABLE_DIFFERENCE
from srb_cli.glm.families import FAMILIES
from srb_cli.report.formats.page import Page, number, percent
from srb_cli.report.text.fit_tables import write_tables
from srb_cli.report.text.penalties import describe_penalty
from srb_cli.report.text.terms import kind_of_model, response_of
from srb_cli.results.fit import AbsorbedFactor, BootstrapSummary, DataSummary, FitDocument, ModelSummary

ROOT_MEANINGS = {
    "l2": "the estimates, taken together, lie within {} of the true coefficients",
    "max": "no estimate is further than {} from its true coefficient",
    "max-t": "no estimate is further than {} of its standard errors from the truth",
    "pivot": "the estimates lie within {} of the truth, measured by the information",
}
ERRORS = {
    "guarded": "Guarded: for each term, the larger of the pooled and the robust error",
    "pooled": "Pooled: one variance for all standardized residuals",
    "robust": "Robust to unequal variances (HC2)",
    "model": "The model's own, as R's summary.glm",
}
CLUSTERED_ERRORS = {"hc0": " (HC0, as R's vcovCL)", "hc1": " (HC1, as Stata and fixest)"}
DROP_REASONS = {
    "missing": "with a missing value",
    "where": "left out by --where",
    "zero_weight": "with no weight",
    "separated": "set aside as separated",
    "holdout": "held out",
    "same_rows": "left out by --same-rows",
}
MOST_LISTED = 12


def _some(items: list[str]) -> str:
    return ", ".join(items[:MOST_LISTED]) + (f" and {len(items) - MOST_LISTED:,} more" if items[MOST_LISTED:] else "")


def title(model: ModelSummary) -> str:
    name, comma, rest = kind_of_model(model).partition(",")
    return f"{name} regression of {response_of(model)}{comma}{rest}"


def _absorbed(factor: AbsorbedFactor) -> str:
    aside = f", {factor.levels_set_aside:,} set aside" if factor.levels_set_aside else ""
    return f"{factor.term} ({counted(factor.levels, 'level')}{aside})"


def describe_model(page: Page, data: DataSummary, model: ModelSummary) -> None:
    page.say(title(model), "bold")
    page.name_files(data.files)
    dropped = [
        f"{count:,} " + DROP_REASONS.get(reason, f"left out ({reason.replace('_', ' ')})")
        for reason, count in data.rows_dropped.items()
        if count
    ]
    page.say("; ".join([f"{data.rows_used:,} used of {data.rows_read:,}", *dropped]), label="Rows")
    details = {
        "Where": model.where,
        "Endogenous": _some(model.endogenous),
        "Weights": model.weights,
        "Trials": model.trials,
        "Counts": model.counts and f"{model.counts}, for {model.observations:,} rows in all",
        "Offset": " + ".join(model.offsets),
        "Absorbed": _some([_absorbed(factor) for factor in model.absorbed]),
        "Reference": _some([f"{name} = {level}" for name, level in model.references.items()]),
        "Pruned": _some(
            [f"{each.term} ({f'VIF {each.vif:.4g}' if each.vif else each.reason})" for each in model.pruned]
        ),
    }
    for label, text in details.items():
        if text:
            page.say(text, label=label)


def describe_errors(bootstrap: BootstrapSummary) -> str:
    """The kind of standard errors, in a few plain words."""
    counts = bootstrap.cluster_counts or ({bootstrap.cluster: bootstrap.clusters or 0} if bootstrap.cluster else {})
    if bootstrap.errors == "survey":
        return "The survey design's, as R's svyglm"
    if not counts:
        return ERRORS.get(bootstrap.errors, f"{bootstrap.errors.upper()}, as R's vcovHC")
    clusters = " and ".join(f"{count:,} clusters of {name}" for name, count in counts.items())
    return f"Clustered, on {clusters}" + CLUSTERED_ERRORS.get(bootstrap.errors, "")


def _bootstrap(page: Page, bootstrap: BootstrapSummary) -> None:
    method = "Classical (RB)" if bootstrap.method == "rb" else f"Subsampled (SRB), {bootstrap.fold} fold"
    pool = f", {bootstrap.pool} pool" * (bootstrap.errors in POOLED_ERRORS)
    page.say(f"{method}{pool}; {bootstrap.resamples:,} resamples, seed {bootstrap.seed}", label="Method")
    page.say(
        f"b = {bootstrap.subsample_size:,} (gamma {bootstrap.gamma:.3g}): {bootstrap.subsample_reason}",
        label="Subsample",
    )


def _method(page: Page, result: FitDocument) -> None:
    """The bootstrap's own results: the root's quantile and the time. `--verbose` adds how they came about."""
    model, bootstrap, timing, verbose = result.model, result.bootstrap, result.timing, result._verbose
    if page.for_publication and not (result._root_asked or verbose):
        return
    for root in result.roots if result.coefficients else ():
        meaning = ROOT_MEANINGS[root.root].format(number(root.quantile))
        noise = f"; Monte Carlo error {number(root.mc_error, 2)}" * verbose
        page.say(f"In {percent(root.level)} of samples, {meaning} (root {root.root}{noise}).", label="Bootstrap")
    if not verbose:
        resamples = f"{bootstrap.resamples:,} resamples of size {bootstrap.subsample_size:,}"
        resampling = f", of which {timing.resample:.2f} s for {resamples}"
        page.say(f"{timing.total:.2f} s" + resampling * bool(bootstrap.resamples), label="Time")
        return
    if bootstrap.resamples:
        _bootstrap(page, bootstrap)
    if (sigma := bootstrap.sigma_star) and FAMILIES[model.family].constant_variance and model.link == "identity":
        page.say(
            f"{number(sigma.mean)}, from {number(sigma.low)} to {number(sigma.high)} in the resamples", label="sigma*"
        )
    page.say(f"Converged in {counted(model.iterations, 'iteration')}", label="Solver")
    if result._deviances[1:] and not result.first_stage:
        name = "penalized deviance" if result.penalty or result.smooths else "deviance"
        page.say(
            f"The {name} in the last steps: {', '.join(number(each, 10) for each in result._deviances)}", label=" "
        )
    page.say(
        f"{timing.total:.2f} s: read {timing.read:.2f}, fit {timing.fit:.2f}, prepare {timing.prepare:.2f}, "
        f"resample {timing.resample:.2f}",
        label="Time",
    )


def _against_r(page: Page, result: FitDocument) -> None:
    pairs = [(each.analytic_std_error, each.model_std_error) for each in result.coefficients if each.interval]
    ratios = sorted(ours / theirs for ours, theirs in pairs if ours and theirs)
    if any(abs(ratio - 1) > NOTABLE_DIFFERENCE for ratio in ratios):
        span = " to ".join(dict.fromkeys(number(ratio, 3) for ratio in (ratios[0], ratios[-1])))
        page.say(f"The standard errors are {span} times those of R's glm", label="Against R")


def fractions_explained(model: ModelSummary) -> dict[str, float | None]:
    """A linear model's deviance explained is its R squared, so it is given once."""
    other = model.deviance_explained if model.r_squared is None else None
    return {"R squared": model.r_squared, "Within R squared": model.within_r_squared, "Deviance explained": other}


def write_fit(page: Page, result: FitDocument) -> None:
    model, bootstrap = result.model, result.bootstrap
    describe_model(page, result.data, model)
    if survey := result.survey:
        units = f"sampling units of {bootstrap.cluster}" if bootstrap.cluster else "rows as sampling units"
        strata = f", in {survey.strata:,} strata of {survey.stratified_by}" * bool(survey.stratified_by)
        page.say(f"{survey.units:,} {units}{strata}; {survey.df:,} degrees of freedom", label="Design")
    if result.coefficients:
        write_tables(page, result)
    if result.first_stage:
        from srb_cli.report.text.instruments import write_instruments

        write_instruments(page, result)
    page.gap()
    if result.penalty:
        describe_penalty(page, result.penalty)
    if bootstrap.resamples and result.coefficients:
        page.say(describe_errors(bootstrap), label="Errors")
    if not (penalized := bool(result.penalty or result.smooths)) and not (result.survey or result.first_stage):
        _against_r(page, result)
    figures = {"deviance": model.deviance, "null": model.null_deviance, "AIC": model.aic, "BIC": model.bic}
    parts = [f"{name} {number(value, 7)}" for name, value in figures.items() if value is not None]
    extras = {
        "dispersion": None if model.dispersion == 1 else model.dispersion,
        "theta": model.theta,
        "power": model.power,
    }
    parts += [f"{name} {value:.5g}" for name, value in extras.items() if value is not None]
    degrees = [] if model.residual_df is None else [f"{model.residual_df:,.0f} residual df"]
    degrees = [f"{model.edf:,.1f} effective df"] * penalized + degrees if model.edf else degrees
    explained = [f"{name} {value:.4f}" for name, value in fractions_explained(model).items() if value is not None]
    page.say(", ".join(parts), label="Fit")
    page.say("; ".join(explained + degrees), label=" ")
    _method(page, result)
    if result.validation:
        from srb_cli.report.text.findings import write_validation

        page.gap()
        write_validation(
            page,
            result.validation,
            f"{folds}-fold cross-validation" if (folds := result.validation.folds) else "Holdout validation",
        )
