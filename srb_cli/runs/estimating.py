"""From rows that have been read to a fit, by the solver that the model needs: plain, absorbed or penalized."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from srb_cli.common.notices import Notices
from srb_cli.common.options import BootstrapOptions, ModelOptions, PenaltyOptions
from srb_cli.design.data import Data
from srb_cli.design.dataset import Dataset
from srb_cli.design.instruments import check_absorbed_levels
from srb_cli.diagnostics.balance import check_balance
from srb_cli.diagnostics.estimates import check_theta
from srb_cli.glm.collinearity import Pruned, prune
from srb_cli.glm.fit import Fit
from srb_cli.glm.fitting import fit_model
from srb_cli.glm.model import Model
from srb_cli.glm.response import ResponseSummary
from srb_cli.glm.statistics import compute_statistics
from srb_cli.results.fit import AbsorbedFactor, ModelSummary
from srb_cli.runs.description import describe_model, report_fit, report_power

if TYPE_CHECKING:
    from srb_cli.instruments.stages import Stages
    from srb_cli.runs.penalized import Penalized
    from srb_cli.runs.validating import Validation


class Problem(NamedTuple):
    dataset: Dataset
    # The dataset's rows, with the response coded for the family.
    data: Data
    model: Model
    responses: ResponseSummary
    event: str | None
    files: list[str]
    # Whether the formula or the options ask for any penalty.
    has_penalty: bool


class Estimated(NamedTuple):
    dataset: Dataset
    # The rows and columns that went into the fit.
    data: Data
    fit: Fit
    summary: ModelSummary
    pruned_terms: list[int]
    penalized: "Penalized | None"
    cross_validation: "Validation | None"
    stages: "Stages | None"


def estimate(
    problem: Problem,
    options: ModelOptions,
    penalties: PenaltyOptions | None,
    bootstrap: BootstrapOptions,
    level: float,
    notices: Notices,
    *,
    lasting: bool,
) -> Estimated:
    """Fits the model, describes it, and warns of what the fit met. With `lasting`, the data can be fitted again."""
    dataset, data, model, responses, event, files, has_penalty = problem
    specification, family = dataset.specification, model.family
    predictors = specification.predictors
    pruned: list[Pruned] = []
    if options.max_vif is not None:
        data, pruned = prune(data, options.max_vif)
    estimate_shape = family.option is not None and getattr(options, family.option) is None
    absorbed: list[AbsorbedFactor] = []
    absorption = stages = penalized = validation = None

    if penalties and penalties.cv is not None and not penalties.penalty:
        from srb_cli.results.findings import ModelUsed
        from srb_cli.runs.cross_validating import Subject, cross_validate

        described = ModelUsed(family.name, model.link.name, dataset.response.name, event)
        subject = Subject(data, model, described, specification, files, options.firth, estimate_shape)
        validation = cross_validate(subject, penalties, bootstrap.seed, level, notices)

    if penalties and has_penalty:
        from srb_cli.runs.penalized import fit_penalized

        fit, penalized = fit_penalized(
            data, model, responses, penalties, bootstrap, notices, estimate_shape=estimate_shape
        )
    elif names := predictors.absorbed_names:
        from srb_cli.absorb.fitting import fit_absorbed

        terms = len(dataset.encoder.without_instruments().layout.names)
        absorption = fit_absorbed(data, model, responses, estimate_shape=estimate_shape, predicting=terms)
        fit = absorption.fit
        absorbed = list(map(AbsorbedFactor, names, absorption.levels, absorption.levels_set_aside))
        dataset = replace(dataset, encoder=replace(dataset.encoder, effects=absorption.effects))
        if options.formula and not (options.absorb or specification.instruments):
            check_absorbed_levels(predictors, absorption.levels, notices)
    else:
        data = replace(data, lasting=lasting)
        fit = fit_model(data, model, responses, estimate_shape=estimate_shape, firth=options.firth)
    separated_rows = absorption.separated_rows if absorption else dataset.data.rows - fit.data.rows
    check_balance(fit, notices)

    if specification.instruments:
        from srb_cli.runs.instrumented import second_stage

        dataset, fit, statistics, stages = second_stage(dataset, fit, absorption, notices)
        data = fit.data
    else:
        statistics = compute_statistics(fit, shape_estimated=estimate_shape)

    summary = describe_model(dataset, fit, statistics, options, family, event, pruned, absorbed)
    if stages:
        summary = replace(summary, endogenous=stages.named(stages.endogenous))
    report_fit(fit, summary, separated_rows, notices)
    if estimate_shape:
        check_theta(fit, notices)
        if summary.power is not None:
            report_power(summary.power, notices)
    return Estimated(dataset, data, fit, summary, [each.term for each in pruned], penalized, validation, stages)
