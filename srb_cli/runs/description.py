"""A fitted model as the result describes it, and what its user should be told of it."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from srb_cli.common.errors import counted, listed, quoted
from srb_cli.common.notices import Notices
from srb_cli.common.options import ModelOptions
from srb_cli.design.dataset import Dataset
from srb_cli.design.layout import Layout
from srb_cli.design.selection import terms_by_column
from srb_cli.glm.collinearity import Pruned
from srb_cli.glm.families import Family
from srb_cli.glm.fit import Fit
from srb_cli.glm.fitting import firth_advice
from srb_cli.glm.power import LEAST_POWER, MOST_POWER
from srb_cli.glm.statistics import Statistics
from srb_cli.results.fit import AbsorbedFactor, FormulaTerm, ModelSummary, PrunedPredictor, existing


def describe_model(
    dataset: Dataset,
    fit: Fit,
    statistics: Statistics,
    options: ModelOptions,
    family: Family,
    event: str | None,
    pruned: list[Pruned],
    absorbed: list[AbsorbedFactor],
) -> ModelSummary:
    """`family` is the one asked for: a negative binomial may have ended as Poisson's."""
    specification, basis = dataset.specification, fit.data.basis
    predictors = specification.predictors
    return ModelSummary(
        family=family.name,
        link=fit.model.link.name,
        response=dataset.response.name,
        event=event,
        deviance=statistics.deviance,
        null_deviance=existing(statistics.null_deviance),
        log_likelihood=existing(statistics.log_likelihood),
        aic=existing(statistics.aic),
        dispersion=statistics.dispersion,
        iterations=fit.solution.iterations,
        power=fit.model.family.variance_power if family.option == "power" else None,
        theta=existing(fit.model.family.theta),
        boundary=fit.solution.on_boundary,
        weights=specification.weights.label if specification.weights else None,
        trials=specification.trials.label if specification.trials else None,
        offsets=[offset.label for offset in predictors.offsets],
        where=options.condition,
        references=_references(basis.layout),
        pruned=[_describe_pruned(each, basis.layout) for each in pruned],
        formula=options.formula or _formula(dataset, basis.layout, pruned),
        residual_df=fit.residual_df,
        bic=existing(statistics.bic),
        counts=specification.counts.label if specification.counts else None,
        observations=fit.data.observations,
        firth=options.firth,
        absorbed=absorbed,
        rank=statistics.rank,
        edf=statistics.rank if fit.edf is None else fit.edf,
        r_squared=existing(statistics.deviance_explained) if fit.model.linear else None,
        within_r_squared=existing(statistics.within_r_squared),
        deviance_explained=existing(statistics.deviance_explained),
    )


def _references(layout: Layout) -> dict[str, str]:
    """With i(), a factor may have several."""
    found: dict[str, list[str]] = {factor.name: [] for factor in layout.levels}
    for factor, label in layout.references:
        found[factor.name].append(label)
    return {name: " and ".join(labels) for name, labels in found.items() if labels}


def _formula(dataset: Dataset, layout: Layout, pruned: list[Pruned]) -> str:
    """What -y and -x amount to."""
    declared, left_out = dataset.specification.declared, {each.term for each in pruned}
    names = [
        f"factor({variable.expression.text})" if variable.name in declared else variable.expression.text
        for number, term in enumerate(layout.predictors.terms)
        for variable in term.variables
        if number not in left_out
    ]
    absorbed = " + ".join("^".join(part.text for part in each) for each in layout.predictors.absorbed)
    right = " + ".join(names if layout.predictors.intercept else ["0", *names])
    return f"{dataset.response.expression.text} ~ {right or 1}" + (f" | {absorbed}" if absorbed else "")


def _describe_pruned(pruned: Pruned, layout: Layout) -> PrunedPredictor:
    reason = "constant" if math.isnan(pruned.vif) else "collinear" if math.isinf(pruned.vif) else "vif"
    return PrunedPredictor(layout.predictors.terms[pruned.term].name, reason, existing(pruned.vif))


def _lost_references(fit: Fit, references: Mapping[str, str]) -> Iterator[str]:
    """A reference level has no rows left if the other levels' columns now add up to the intercept."""
    layout, vanishing = fit.data.basis.layout, np.linalg.qr(np.vstack([fit.aliases, fit.recessions]).T)[0]
    for number, term in enumerate(layout.predictors.terms):
        if term.name in references:
            dummy = (layout.terms == 0) - 1.0 * (layout.terms == number)
            if np.abs(dummy - vanishing @ (vanishing.T @ dummy)).max() < 1e-6:
                yield f"{term.name} = {references[term.name]}"


def _reference_advice(fit: Fit, summary: ModelSummary) -> str:
    if summary.absorbed or not fit.data.basis.layout.predictors.intercept:
        possible = len(fit.separated) > 1 and summary.references
        return " If a reference level is the cause, --reference picks another." if possible else ""
    lost = list(_lost_references(fit, summary.references))
    return f" None of those has the reference {listed(lost)}: pick another with --reference." if lost else ""


def report_fit(fit: Fit, summary: ModelSummary, separated_rows: int, notices: Notices) -> None:
    layout = fit.data.basis.layout
    for pruned in summary.pruned:
        why = f"its VIF is {pruned.vif:.4g}" if pruned.vif else "it is constant" if pruned.reason == "constant" else (
            "its VIF is infinite"
        )  # fmt: skip
        notices.note("pruned", f"--max-vif dropped {quoted(pruned.term)}: {why}.")
    if lost := [
        f"{each.levels_set_aside:,} of {quoted(each.term)}" for each in summary.absorbed if each.levels_set_aside
    ]:
        ends = " or ".join(f"all {edge:g}" for edge in fit.model.distant_edges)
        or_constant = f", or responses that are {ends} and are left out" if fit.separated_levels else ""
        notices.note(
            "levels_set_aside",
            f"Some absorbed levels are fitted perfectly, and say nothing of the slopes: {', '.join(lost)}. They have "
            f"a single row{or_constant}.",
        )
    if fit.aliased:
        names = listed(layout.names[column] for column in fit.aliased)
        others = "the absorbed effects and earlier terms" if summary.absorbed else "earlier terms"
        notices.warn("aliased", f"Left out as aliased, that is, a combination of {others}: {names}.")
    if separated_rows and not len(fit.separated):
        notices.note(
            "separated_rows",
            f"Set aside {counted(separated_rows, 'row')} that the absorbed effects together predict perfectly.",
        )
    elif separated_rows:
        names = listed(layout.names[column] for column in fit.separated)
        notices.warn(
            "separated",
            f"Separation: {counted(separated_rows, 'row')} can be predicted perfectly, so no finite estimate exists "
            f"for {names}. The other terms are fitted to the remaining rows."
            + _reference_advice(fit, summary)
            + ("" if summary.absorbed else firth_advice(fit.model)),
        )
    if fit.model.family.constant_variance and fit.responses.few.values == {0.0, 1.0}:
        notices.note(
            "linear_probability",
            f"{quoted(summary.response)} has two values, so this is a linear probability model: its coefficients are "
            "differences in probability, and want --robust. For odds, pass --family logistic.",
        )
    if summary.boundary:
        notices.warn(
            "boundary",
            f"The optimum lies on the boundary: some fitted means are at the end of what the {summary.link} link "
            "allows. The estimates are that optimum, but standard errors and intervals do not hold there; "
            "the family's default link has no boundary.",
        )
    if summary.family != fit.model.family.name:
        notices.warn(
            "no_overdispersion",
            "The counts vary no more than Poisson ones, so theta is infinite and this is the Poisson fit.",
        )


def describe_terms(layout: Layout) -> dict[str, FormulaTerm]:
    """For the name of each coefficient, the term of the formula that it belongs to."""
    return {
        name: FormulaTerm(
            term.name,
            frozenset(variable.name for variable in term.variables),
            has_levels=bool(term.factors),
            is_baseline=not term.variables[1:]
            and len(term.fully_coded - {*term.omitted}) == len(term.variables)
            and not (term.variables and layout.predictors.intercept),
            is_penalized=term.is_penalized,
        )
        for name, term in terms_by_column(layout).items()
    }


def report_power(power: float, notices: Notices) -> None:
    """Say that Tweedie's power was estimated."""
    if LEAST_POWER < power < MOST_POWER:
        notices.note("power_estimated", f"The power is estimated as {power:g}, and the intervals take it as known.")
    else:
        cure = "For counts, use --family quasipoisson" if power < 1.5 else "Try --family gamma, or give a --power"
        notices.warn("power_at_limit", f"The power is estimated as {power:g}, the end of its range. {cure}.")
