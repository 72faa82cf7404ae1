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
from srb_cli.design.layout import Layout
from srb_cli.design.levels import Levels
from srb_cli.design.roles import specify
from srb_cli.design.specification import Specification
from srb_cli.diagnostics.residuals import check_scheme
from srb_cli.engine.base import Engine
from srb_cli.formula.learning import next_to_learn
from srb_cli.glm.fit import Fit
from srb_cli.glm.model import Model, choose_model
from srb_cli.glm.response import settle_response
from srb_cli.results.fit import DataSummary, ModelSummary
from srb_cli.runs.estimating import Problem, estimate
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
    _check_exposure(model, options, notices)
    with progress.phase("read"):
        table, specification = _open(data, reading, options, engine, notices, split=held_fraction is not None)
        if specification.instruments:
            from srb_cli.runs.instrumented import check_options

            check_options(model, options, specification, penalties)
        if has_penalty := specification.predictors.has_penalties or bool(penalties and penalties.penalty):
            from srb_cli.runs import penalized as penalty_steps

            penalty_steps.check_combination(specification.predictors, options, penalties, bootstrap)
        holdout = None
        if held_fraction is not None:
            from srb_cli.postfit.holdout import SplitTable
            from srb_cli.runs.holdout import Holdout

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
    on_layout(dataset.encoder.without_instruments().layout)
    sizes = penalty_steps.resampled_sizes(basis) if has_penalty else basis.sizes
    check_request(bootstrap, rows_used.rows, basis.dense_width, sizes, engine)

    problem = Problem(dataset, rows_used, model, responses, event, table.files, has_penalty)
    with progress.phase("fit"):
        found = estimate(problem, options, penalties, bootstrap, level, notices, lasting=lasting)
    dataset, fit, penalized = found.dataset, found.fit, found.penalized
    dropped = dataset.rows_dropped | dict(+Counter(separated=dataset.data.rows - fit.data.rows))
    counts = DataSummary(table.files, dataset.rows_read, fit.data.rows, dropped, dataset.missing_by_column)
    if penalized:
        with progress.phase("fit"):
            fit, penalized, encoder = penalty_steps.for_inference(fit, penalized, dataset.encoder, notices)
        dataset = replace(dataset, encoder=encoder)
    return Analysis(
        dataset,
        found.data,
        fit,
        found.pruned_terms,
        counts,
        found.summary,
        _lasting_choices(table),
        holdout,
        penalized,
        found.cross_validation,
        found.stages,
    )


def _open(
    data: object, reading: ReadOptions, options: ModelOptions, engine: Engine, notices: Notices, *, split: bool
) -> Opened:
    """The table and the roles of its columns. With `split`, the table can hold rows out."""
    if isinstance(data, Opened):
        return data
    kind = DefinedTable
    if split:
        from srb_cli.postfit.holdout import SplitTable

        kind = SplitTable
    table = kind(data, reading, engine, notices)
    return Opened(table, specify(table, options, notices))


def _check_exposure(model: Model, options: ModelOptions, notices: Notices) -> None:
    if options.exposure is not None and model.link.name not in ("log", "cloglog"):
        notices.warn(
            "exposure_link",
            f"--exposure adds its logarithm to the linear predictor, which scales the mean only under a log link, and "
            f"the link is {model.link.name}. Check --family and --link.",
        )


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
