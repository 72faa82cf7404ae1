"""`models`: several fits from one read of the table. Each goes through `run_fit`, as the one of `srb fit` does."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from itertools import groupby, product
from typing import Any, NamedTuple

from srb_cli.common.errors import InputError, NoEstimateError, counted, listed, quoted
from srb_cli.common.notices import Notices
from srb_cli.common.options import (
    BootstrapOptions,
    ModelOptions,
    PenaltyOptions,
    QuestionOptions,
    ReadOptions,
    ResourceOptions,
    gather,
)
from srb_cli.common.options.declaration import Names
from srb_cli.common.options.several import SeveralOptions, TableOptions
from srb_cli.common.progress import Progress
from srb_cli.design.roles import specify
from srb_cli.design.specification import Specification
from srb_cli.design.survey import read_design
from srb_cli.engine.base import Engine
from srb_cli.engine.opening import open_engine
from srb_cli.glm.model import choose_model
from srb_cli.report.presentation import plotted
from srb_cli.results.models import Failure, NestedTest
from srb_cli.runs.analysis import Opened
from srb_cli.runs.fit import run_fit
from srb_cli.runs.holdout import Holdout
from srb_cli.runs.result import LabelledResult, Result
from srb_cli.runs.side_by_side import Models, set_side_by_side
from srb_cli.runs.stored_table import Group, StoredRows, StoredTable
from srb_cli.tables.names import matches

# The part of the memory budget in which the table's columns may stay. The rest of them go to scratch files.
STORED_FRACTION = 0.25


class Plan(NamedTuple):
    """One model, before it is fitted to any group."""

    label: str
    each: str | None
    # Those of `run_fit`.
    arguments: dict[str, Any]
    table: StoredTable
    specification: Specification
    notices: Notices


class Job(NamedTuple):
    plan: Plan
    group: Group
    label: str
    opened: Opened
    rows: list[int]


def models(
    data: object,
    *,
    formula: Names = (),
    response: Names = (),
    each: Names = (),
    adjusted: bool = False,
    by: Names = (),
    same_rows: bool = False,
    names: Names = (),
    cells: Names = (),
    allow: Names = (),
    plot: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Models:
    """Fit several models from one read of `data`: of several formulas or responses, or for each predictor or group.

    Each keyword is the flag of `srb models` with that name, and `options` are the other keywords of `fit`.
    """
    given = dict(locals())
    groups = ModelOptions, PenaltyOptions, BootstrapOptions, QuestionOptions, ReadOptions, ResourceOptions
    for unknown in options.keys() - {option.name for group in groups for option in fields(group)}:
        raise TypeError(f"models() got an unexpected keyword argument {unknown!r}")
    return plotted(partial(run_models, data), given | options)


def run_models(data: object, arguments: Mapping[str, Any], progress: Progress, notices: Notices) -> Models:
    several, asked, look = (gather(SeveralOptions, arguments), gather(QuestionOptions, arguments),
                            gather(TableOptions, arguments))  # fmt: skip
    single = {**arguments, "formula": None, "response": None, "show": ()}
    bootstrap, options = gather(BootstrapOptions, single), gather(ModelOptions, single)
    # Wrong options are refused before the table is read.
    choose_model(options)
    gather(PenaltyOptions, arguments)
    with open_engine(gather(ResourceOptions, arguments), progress) as engine:
        with progress.phase("read"):
            table = StoredTable(data, gather(ReadOptions, arguments), engine, notices)
            by = table.resolve_all(several.by, "--by")
            plans = _plan(table, several, options, by, single, notices)
            specifications = [plan.specification for plan in plans]
            for index, plan in enumerate(plans if asked.holdout else ()):
                assert asked.holdout
                holdout = Holdout(plan.table, plan.specification, None, asked.holdout, bootstrap.seed, engine)
                specifications[index] = replace(plan.specification, wanted=holdout.specification.wanted)
            if (by or several.same_rows) and (specifications[0].sampled or specifications[0].strata):
                # Sampling units with no row in a group still count in their strata.
                whole = read_design(plans[0].table, plans[0].specification, engine)
                for plan in plans:
                    plan.table.whole_survey = whole
            engine.hold("the models", int((1 - STORED_FRACTION) * engine.workplace.spare))
            stored = plans[0].table.store(specifications, by, several.same_rows, notices)
        if not stored.groups:
            raise InputError("No rows are left for any model. Check --where, --by and --same-rows against the data.")
        jobs = [job for group in stored.groups for job in _jobs(plans, group, stored)]
        workplace = engine.workplace
        fit = partial(_fit, engine, workplace.budget - min(stored.size, int(STORED_FRACTION * workplace.spare)))
        with progress.phase("models"):
            outcomes = list(progress.track((_attempt(fit, bool(by), job) for job in jobs), len(jobs)))
        fitted = [(job, each) for job, each in zip(jobs, outcomes, strict=True) if isinstance(each, LabelledResult)]
        errors = [(job, each) for job, each in zip(jobs, outcomes, strict=True) if isinstance(each, Exception)]
        if not fitted:
            raise _labelled(*errors[0]) if errors[1:] else errors[0][1]
        nested = [] if several.each or not several.formula[1:] else _nested(fitted, fit, engine, notices)
    _check_rows(fitted, notices)
    failed = [Failure(job.label, job.group.by, str(error)) for job, error in errors]
    return set_side_by_side([each for _, each in fitted], nested, failed, look, asked.exp, asked.show, notices)


def _variants(table: StoredTable, several: SeveralOptions, chosen: list[str]) -> Iterator[tuple[str, str | None, Any]]:
    """Each model's label, its predictor of --each, and the arguments that set it apart."""
    for formula in several.formula:
        yield formula, None, {"formula": formula}
    if several.formula:
        return
    responses, each = table.resolve_all(several.response, "-y"), table.resolve_all(several.each, "--each")
    if each and not responses:
        raise InputError("--each needs the response. Name it with -y.")
    sides: list[tuple[str, str | None, list[str]]] = [(name, name, [name, *chosen]) for name in each]
    sides += [("Adjusted", None, [*each, *chosen])] if several.adjusted else [] if each else [("", None, chosen)]
    for response, (label, own, predictors) in product(responses or [""], sides):
        label = ": ".join(filter(None, [response if responses[1:] or not label else "", label]))
        yield label, own, {"response": response or None, "predictors": predictors}


def _plan(
    table: StoredTable, several: SeveralOptions, options: ModelOptions, by: list[str], single: Mapping[str, Any],
    notices: Notices,
) -> list[Plan]:  # fmt: skip
    """Every model is checked against the table's head before any row is read."""
    chosen, plans = table.resolve_all(options.predictors, "-x"), []
    # No model takes a group's column, or another model's response, for one of its default predictors.
    others = [*by, *table.related(table.resolve_all(several.response, "-y"))]
    for label, each, changes in _variants(table, several, chosen):
        arguments = {**single, **changes, "exclude": [*options.exclude, *([] if chosen or several.each else others)]}
        own, view = Notices(notices.allowed), table.view()
        specification = specify(view, gather(ModelOptions, arguments), own)
        # --reference and --categorical are given once for all, and each model takes its part.
        factors = [factor.name for factor in specification.predictors.factors]
        arguments["reference"] = {name: to for name, to in options.reference.items() if matches(name, factors)}
        own.warnings = [notice for notice in own.warnings if notice.code != "unused_option"]
        assert specification.response
        plans.append(Plan(label or specification.response.name, each, arguments, view, specification, own))
    for name in options.reference.keys() - {name for plan in plans for name in plan.arguments["reference"]}:
        raise InputError(
            f"--reference names {quoted(name)}, which is a categorical predictor of no model. --categorical makes a "
            "number column one."
        )
    used = {name for plan in plans for name in plan.specification.wanted}
    if unused := sorted(plans[0].specification.declared - {*used, *by}):
        notices.warn("unused_option", f"--categorical names {listed(unused)}, which no model uses.")
    return plans


def _jobs(plans: list[Plan], group: Group, stored: StoredRows) -> Iterator[Job]:
    pieces, where = stored.pieces(group), ", ".join(f"{name} = {level}" for name, level in group.by.items())
    for index, plan in enumerate(plans):
        label = f"{where}: {plan.label}" if where and plans[1:] else where or plan.label
        yield Job(plan, group, label, Opened(plan.table.of_group(pieces), plan.specification), group.checksums(index))


def _fit(engine: Engine, budget: int, job: Job, tests: Sequence[str] = ()) -> Result:
    """On one machine each model has an engine of its own, which frees all that it kept. A cluster's is shared."""
    told, progress = job.plan.notices, Progress()
    notices = Notices(told.allowed, list(told.warnings), list(told.notes))
    arguments = job.plan.arguments | {"memory": budget} | ({"tests": tests, "anova": False} if tests else {})
    if engine.remote:
        engine.start_afresh(progress)
    return run_fit(job.opened, arguments, progress, notices, engine if engine.remote else None)


def _attempt(fit: partial[Result], grouped: bool, job: Job) -> LabelledResult | InputError | NoEstimateError:
    """A group may lack the rows or the outcomes that a model needs. Without groups, such an error is the user's."""
    try:
        return LabelledResult._of(fit(job), label=job.label, by=job.group.by, each=job.plan.each)
    except (InputError, NoEstimateError) as error:
        if isinstance(error, InputError) and not grouped:
            raise _labelled(job, error) from None
        # The traceback would keep the model's rows in memory.
        return type(error)(str(error))


def _labelled(job: Job, error: Exception) -> Exception:
    return type(error)(f"In the model {quoted(job.label)}: {error}")


def _by_group(fitted: list[tuple[Job, LabelledResult]]) -> list[list[tuple[Job, LabelledResult]]]:
    return [list(own) for _, own in groupby(fitted, key=lambda pair: pair[0].group)]


def _nested(
    fitted: list[tuple[Job, LabelledResult]], fit: partial[Result], engine: Engine, notices: Notices
) -> list[NestedTest]:
    from srb_cli.runs.nested import Candidate, nested_tests

    found: list[NestedTest] = []
    for own in _by_group(fitted):
        candidates = [
            Candidate(result, job.opened, job.plan.arguments["reference"], job.rows, partial(fit, job))
            for job, result in own
        ]
        found += nested_tests(candidates, engine, notices)
    return found


def _check_rows(fitted: list[tuple[Job, LabelledResult]], notices: Notices) -> None:
    if uneven := [own for own in _by_group(fitted) if any(job.rows != own[0][0].rows for job, _ in own)]:
        counts = sorted(each.data.rows_used + each.data.rows_dropped.get("separated", 0) for _, each in uneven[0])
        span = f"from {counts[0]:,} to {counts[-1]:,}" if counts[0] < counts[-1] else f"though {counts[0]:,} each"
        where = f" in {counted(len(uneven), 'group')}" if uneven[0][0][0].group.by else f", {span}"
        notices.warn(
            "different_rows",
            f"Missing values leave the models with different rows{where}. Their estimates may differ for that reason "
            "alone, and their fits cannot be compared or tested. --same-rows gives all the same rows.",
        )
