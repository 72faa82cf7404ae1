"""The steps that `fit` and `compare` share: from a table to a fitted model, and its description."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from srb_cli.bootstrap.schemes import Scheme
from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError, counted, listed, quoted
from srb_cli.common.notices import Notices
from srb_cli.common.options import BootstrapOptions, ModelOptions, ReadOptions
from srb_cli.common.result import DataSummary, ModelSummary, PrunedPredictor, existing
from srb_cli.design.data import Data
from srb_cli.design.dataset import Dataset, plan_pieces, read_dataset
from srb_cli.design.layout import Layout
from srb_cli.design.roles import specify
from srb_cli.design.specification import Specification
from srb_cli.diagnostics.residuals import check_scheme
from srb_cli.engine.base import Engine
from srb_cli.glm.collinearity import Pruned, prune
from srb_cli.glm.families import NegativeBinomial, Tweedie
from srb_cli.glm.fitting import Fit, firth_advice, fit_model
from srb_cli.glm.model import choose_model
from srb_cli.glm.response import settle_response
from srb_cli.glm.statistics import compute_statistics
from srb_cli.runs.resampling import check_request
from srb_cli.tables.table import Table


@structure
class Analysis:
    dataset: Dataset
    # The rows and columns that went into the fit. They are still there only if that was asked for.
    data: Data
    fit: Fit
    pruned_terms: list[int]
    data_summary: DataSummary
    model_summary: ModelSummary
    # The choices that the table was read with, as options.
    reading: dict[str, Any]

    def check(self, scheme: Scheme, plain: bool, notices: Notices) -> None:
        name_row = partial(self.dataset.name_row, self.fit.data)
        check_scheme(
            scheme,
            self.model_summary.dispersion,
            next(iter(self.dataset.specification.clusters), None),
            plain,
            name_row,
            notices,
        )


def analyse(
    data: object,
    reading: ReadOptions,
    options: ModelOptions,
    bootstrap: BootstrapOptions,
    engine: Engine,
    notices: Notices,
    on_layout: Callable[[Layout], None] = lambda _: None,
    *,
    lasting: bool = False,
) -> Analysis:
    """`on_layout` is called once the terms have names, before the fit. With `lasting`, the data can be fitted again."""
    model, progress = choose_model(options), engine.workplace.progress
    family = model.family
    if options.exposure is not None and model.link.name not in ("log", "cloglog"):
        notices.warn(
            "exposure_link",
            f"--exposure adds its logarithm to the linear predictor, which scales the mean only under a log link, and "
            f"the link is {model.link.name}. Check --family and --link.",
        )
    with progress.phase("read"):
        table = Table(data, reading, engine, notices)
        specification = specify(table, options, notices)
        if specification.where is None:
            _check_before_reading(table, specification, bootstrap, engine)
        dataset = read_dataset(table, specification, options.reference, engine, notices)
        rows_used, model, event, responses = settle_response(dataset, model, options.event, notices)
    basis = rows_used.basis
    _check_rows_left(dataset, rows_used)
    on_layout(basis.layout)
    check_request(bootstrap, rows_used.rows, basis.dense_width, basis.sizes, engine)

    with progress.phase("fit"):
        pruned: list[Pruned] = []
        if options.max_vif is not None:
            rows_used, pruned = prune(rows_used, options.max_vif)
        estimate_shape = isinstance(family, NegativeBinomial) and options.theta is None
        rows_used = replace(rows_used, lasting=lasting)
        fit = fit_model(rows_used, model, responses, estimate_shape=estimate_shape, firth=options.firth)
        statistics = compute_statistics(fit, shape_estimated=estimate_shape)

    separated_rows = dataset.data.rows - fit.data.rows
    dropped = dataset.rows_dropped | ({"separated": separated_rows} if separated_rows else {})
    predictors = specification.predictors
    reduced = {factor for term in predictors.terms for factor in term.factors if factor not in term.fully_coded}
    summary = ModelSummary(
        family=family.name,
        link=model.link.name,
        response=dataset.response.name,
        event=event,
        deviance=statistics.deviance,
        null_deviance=existing(statistics.null_deviance),
        log_likelihood=existing(statistics.log_likelihood),
        aic=existing(statistics.aic),
        dispersion=statistics.dispersion,
        iterations=fit.solution.iterations,
        power=family.power if isinstance(family, Tweedie) else None,
        theta=fit.model.family.theta if isinstance(fit.model.family, NegativeBinomial) else None,
        boundary=fit.solution.on_boundary,
        weights=specification.weights.label if specification.weights else None,
        trials=specification.trials.label if specification.trials else None,
        offsets=[offset.label for offset in predictors.offsets],
        where=options.condition,
        references={
            factor.name: levels.labels[0] for factor, levels in basis.layout.levels.items() if factor in reduced
        },
        pruned=[_describe_pruned(each, basis.layout) for each in pruned],
        formula=options.formula or _formula(dataset, basis.layout, pruned),
        residual_df=fit.residual_degrees,
        bic=existing(statistics.bic),
        counts=specification.counts.label if specification.counts else None,
        observations=fit.data.observations,
        firth=options.firth,
    )
    _report(fit, summary, separated_rows, notices)
    counts = DataSummary(table.files, dataset.rows_read, fit.data.rows, dropped, dataset.missing_by_column)
    return Analysis(dataset, rows_used, fit, [each.term for each in pruned], counts, summary, {})


def _check_before_reading(
    table: Table, specification: Specification, options: BootstrapOptions, engine: Engine
) -> None:
    """With no factor, the fold's size is known before the rows are read, but for those that will be dropped."""
    predictors = specification.predictors
    rows = sum(piece.rows for piece in plan_pieces(table, specification))
    if not predictors.factors and rows > 2 * (options.subsample_size or 0):
        check_request(options, rows, len(predictors.dense_terms), [], engine)


def _check_rows_left(dataset: Dataset, data: Data) -> None:
    missing, lost = dataset.missing_by_column, dataset.rows_dropped["missing"]
    if data.observations <= data.basis.size < data.observations + lost:
        worst = ", ".join(
            f"{missing[name]:,} in {quoted(name)}" for name in sorted(missing, key=missing.__getitem__)[:-9:-1]
        )
        raise InputError(
            f"Missing values leave only {counted(data.rows, 'row')} for {counted(data.basis.size, 'term')}: {worst}. "
            "Leave those columns out with --exclude."
        )


def _formula(dataset: Dataset, layout: Layout, pruned: list[Pruned]) -> str:
    """What -y and -x amount to."""
    declared, left_out = dataset.specification.declared, {each.term for each in pruned}
    names = [
        f"factor({variable.expression.text})" if variable.name in declared else variable.expression.text
        for number, term in enumerate(layout.predictors.terms)
        for variable in term.variables
        if number not in left_out
    ]
    right = " + ".join(names if layout.predictors.intercept else ["0", *names])
    return f"{dataset.response.expression.text} ~ {right or 1}"


def _describe_pruned(pruned: Pruned, layout: Layout) -> PrunedPredictor:
    reason = "constant" if math.isnan(pruned.vif) else "collinear" if math.isinf(pruned.vif) else "vif"
    return PrunedPredictor(layout.predictors.terms[pruned.term].name, reason, existing(pruned.vif))


def _report(fit: Fit, summary: ModelSummary, separated_rows: int, notices: Notices) -> None:
    layout = fit.data.basis.layout
    for pruned in summary.pruned:
        why = f"its VIF is {pruned.vif:.4g}" if pruned.vif else "it is constant" if pruned.reason == "constant" else (
            "its VIF is infinite"
        )  # fmt: skip
        notices.note("pruned", f"--max-vif dropped {quoted(pruned.term)}: {why}.")
    if fit.aliased:
        names = listed(layout.names[column] for column in fit.aliased)
        notices.warn("aliased", f"Left out as aliased, that is, a combination of earlier terms: {names}.")
    if separated_rows:
        names = listed(layout.names[column] for column in fit.separated)
        by_reference = len(fit.separated) > 1 and summary.references
        notices.warn(
            "separated",
            f"Separation: {counted(separated_rows, 'row')} can be predicted perfectly, so no finite estimate exists "
            f"for {names}. The other terms are fitted to the remaining rows."
            + (" If a reference level is the cause, --reference picks another." if by_reference else "")
            + firth_advice(fit.model),
        )
    if summary.family == "linear" and fit.responses.few.values == {0.0, 1.0}:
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
    if summary.family == NegativeBinomial.name and summary.theta is None:
        notices.warn(
            "no_overdispersion",
            "The counts vary no more than Poisson ones, so theta is infinite and this is the Poisson fit.",
        )
