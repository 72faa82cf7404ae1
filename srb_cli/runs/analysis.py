"""The steps that `fit` and `compare` share: from a table to a fitted model, and its description."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from srb_cli.bootstrap.schemes import Scheme
from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError, counted, quoted
from srb_cli.common.notices import Notices
from srb_cli.common.options import BootstrapOptions, ModelOptions, PenaltyOptions, ReadOptions
from srb_cli.design.data import Data
from srb_cli.design.dataset import Dataset, plan_pieces, read_dataset
from srb_cli.design.definitions import DefinedTable
from srb_cli.design.instruments import question_levels
from srb_cli.design.layout import Layout
from srb_cli.design.levels import Levels
from srb_cli.design.roles import specify
from srb_cli.design.specification import Specification
from srb_cli.diagnostics.balance import check_balance
from srb_cli.diagnostics.estimates import check_theta
from srb_cli.diagnostics.residuals import check_scheme
from srb_cli.engine.base import Engine
from srb_cli.formula.learning import next_to_learn
from srb_cli.glm.collinearity import Pruned, prune
from srb_cli.glm.fit import Fit
from srb_cli.glm.fitting import fit_model
from srb_cli.glm.model import choose_model
from srb_cli.glm.response import settle_response
from srb_cli.glm.statistics import compute_statistics
from srb_cli.results.fit import AbsorbedFactor, DataSummary, ModelSummary
from srb_cli.runs.description import describe_model, report_fit, report_power
from srb_cli.runs.resampling import check_request

if TYPE_CHECKING:
    from srb_cli.instruments.stages import Stages
    from srb_cli.runs.holdout import Holdout
    from srb_cli.runs.penalized import Penalized
    from srb_cli.runs.validating import Validation


class Opened(NamedTuple):
    """A table that several models share, and the one of them that is to be fitted."""

    table: DefinedTable
    specification: Specification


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
    holdout: "Holdout | None" = None
    penalized: "Penalized | None" = None
    cross_validation: "Validation | None" = None
    stages: "Stages | None" = None

    def check(self, scheme: Scheme, errors: str, plain: bool, notices: Notices) -> None:
        name_row = partial(self.dataset.name_row, self.fit.data)
        check_scheme(
            scheme,
            self.model_summary.dispersion,
            min(zip(scheme.counts, self.dataset.specification.clusters, strict=True), default=(0, None))[1],
            errors,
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
    held_fraction: float | None = None,
    penalties: PenaltyOptions | None = None,
    level: float = 0.95,
) -> Analysis:
    """`on_layout` is called once the terms have names, before the fit. With `lasting`, the data can be fitted again.

    A command that cannot take a penalized fit gives no `penalties`. `level` is for a cross-validation.
    """
    model, progress = choose_model(options), engine.workplace.progress
    family = model.family
    if options.exposure is not None and model.link.name not in ("log", "cloglog"):
        notices.warn(
            "exposure_link",
            f"--exposure adds its logarithm to the linear predictor, which scales the mean only under a log link, and "
            f"the link is {model.link.name}. Check --family and --link.",
        )
    with progress.phase("read"):
        kind, holdout = DefinedTable, None
        if held_fraction is not None:
            from srb_cli.postfit.holdout import SplitTable
            from srb_cli.runs.holdout import Holdout

            kind = SplitTable
        if not isinstance(data, Opened):
            data = Opened(table := kind(data, reading, engine, notices), specify(table, options, notices))
        table, specification = data
        if specification.instruments:
            from srb_cli.runs.instrumented import check_options, second_stage

            check_options(model, options, specification, penalties)
        if has_penalty := specification.predictors.has_penalties or bool(penalties and penalties.penalty):
            from srb_cli.runs import penalized as penalty_steps

            penalty_steps.check_combination(specification.predictors, options, penalties, bootstrap)
        if held_fraction is not None:
            assert isinstance(table, SplitTable)
            holdout = Holdout(table, specification, options.condition, held_fraction, bootstrap.seed, engine)
            specification = holdout.specification
        if specification.where is None:
            _check_before_reading(table, specification, bootstrap, engine)
        largest, exposed = options.base == "largest", model.link.name in ("log", "cloglog")
        dataset = read_dataset(
            table, specification, options.reference, engine, notices, largest=largest, exposed=exposed
        )
        if penalties and has_penalty:
            dataset = penalty_steps.recode(dataset, penalties)
        rows_used, model, event, responses = settle_response(dataset, model, options.event, notices)
        if options.event is None and dataset.response.categorical:
            _check_event(table, dataset, event, notices)
    basis = rows_used.basis
    if not has_penalty:
        _check_rows_left(dataset, rows_used)
    on_layout(layout := dataset.encoder.without_instruments().layout)
    check_request(
        bootstrap,
        rows_used.rows,
        basis.dense_width,
        penalty_steps.resampled_sizes(basis) if has_penalty else basis.sizes,
        engine,
    )

    with progress.phase("fit"):
        pruned: list[Pruned] = []
        if options.max_vif is not None:
            rows_used, pruned = prune(rows_used, options.max_vif)
        estimate_shape = family.option is not None and getattr(options, family.option) is None
        absorbed: list[AbsorbedFactor] = []
        absorption = stages = None
        penalized, validation = None, None
        if penalties and penalties.cv is not None and not penalties.penalty:
            from srb_cli.results.findings import ModelUsed
            from srb_cli.runs.cross_validating import Subject, cross_validate

            described = ModelUsed(family.name, model.link.name, dataset.response.name, event)
            subject = Subject(
                rows_used, model, described, dataset.specification, table.files, options.firth, estimate_shape
            )
            validation = cross_validate(subject, penalties, bootstrap.seed, level, notices)
        if penalties and has_penalty:
            fit, penalized = penalty_steps.fit_penalized(
                rows_used, model, responses, penalties, bootstrap, notices, estimate_shape=estimate_shape
            )
            separated_rows = dataset.data.rows - fit.data.rows
        elif names := specification.predictors.absorbed_names:
            from srb_cli.absorb.fitting import fit_absorbed

            absorption = fit_absorbed(
                rows_used, model, responses, estimate_shape=estimate_shape, predicting=len(layout.names)
            )
            fit, separated_rows = absorption.fit, absorption.separated_rows
            absorbed = list(map(AbsorbedFactor, names, absorption.levels, absorption.levels_set_aside))
            dataset = replace(dataset, encoder=replace(dataset.encoder, effects=absorption.effects))
            if options.formula and not (options.absorb or specification.instruments):
                question_levels(specification.predictors, absorption.levels, notices)
        else:
            rows_used = replace(rows_used, lasting=lasting)
            fit = fit_model(rows_used, model, responses, estimate_shape=estimate_shape, firth=options.firth)
            separated_rows = dataset.data.rows - fit.data.rows
        check_balance(fit, notices)
        if specification.instruments:
            dataset, fit, statistics, stages = second_stage(dataset, fit, absorption, notices)
            rows_used = fit.data
        else:
            statistics = compute_statistics(fit, shape_estimated=estimate_shape)

    summary = describe_model(dataset, fit, statistics, options, family, event, pruned, absorbed)
    if stages:
        summary = replace(summary, endogenous=stages.named(stages.endogenous))
    report_fit(fit, summary, separated_rows, notices)
    if estimate_shape:
        check_theta(fit, notices)
    if estimate_shape and summary.power is not None:
        report_power(summary.power, notices)
    dropped = dataset.rows_dropped | dict(+Counter(separated=dataset.data.rows - fit.data.rows))
    counts = DataSummary(table.files, dataset.rows_read, fit.data.rows, dropped, dataset.missing_by_column)
    if penalized:
        with progress.phase("fit"):
            fit, penalized, encoder = penalty_steps.for_inference(fit, penalized, dataset.encoder, notices)
        dataset = replace(dataset, encoder=encoder)
    left_out, choices = [each.term for each in pruned], _lasting_choices(table)
    return Analysis(dataset, rows_used, fit, left_out, counts, summary, choices, holdout, penalized, validation, stages)


def _lasting_choices(table: DefinedTable) -> dict[str, Any]:
    """Those that say what the cells mean. How one file was laid out says little of the next, unless it was flagged."""
    choices = table.reading_choices()
    return {name: choices[name] for name in choices["flagged"]} | table.saved_definitions()


def _check_event(table: DefinedTable, dataset: Dataset, event: str | None, notices: Notices) -> None:
    """R would model a category's second level, where srb takes the later in sorted order."""
    order = table.category_orders.get(dataset.response.expression.bare or "", [])
    if event is not None and order and Levels(tuple(order)).find(event) == 0 and len(order) > 1:
        notices.warn(
            "category_order",
            f"The model is of {quoted(event)}, the later value of {quoted(dataset.response.name)} in sorted order, "
            f"though that category lists it first. For {quoted(order[1])}, pass it to --event.",
        )


def _check_before_reading(
    table: DefinedTable, specification: Specification, options: BootstrapOptions, engine: Engine
) -> None:
    """With no factor, the fold's size is known before the rows are read, but for those that will be dropped."""
    predictors = specification.predictors
    rows = sum(piece.rows for piece in plan_pieces(table, specification))
    # A spline or a polynomial gets its columns only when the rows are read.
    unlearnt = any(any(next_to_learn(each.expression.tree)) for each in predictors.variables)
    if not (predictors.factors or unlearnt) and rows > 2 * (options.subsample_size or 0):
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
