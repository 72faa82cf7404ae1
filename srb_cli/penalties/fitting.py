"""From rows to a penalized fit: with the strengths that REML finds, or with the one of --penalty."""

import math
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError, counted, quoted
from srb_cli.common.options.penalties import PenaltyOptions
from srb_cli.design.data import Data
from srb_cli.glm.fit import Fit
from srb_cli.glm.fitting import SQUARES_HELD
from srb_cli.glm.model import Model
from srb_cli.glm.response import ResponseSummary
from srb_cli.penalties.elastic_net import Scaling, with_most_zeros
from srb_cli.penalties.folds import deal
from srb_cli.penalties.path import Path, trace_path
from srb_cli.penalties.reml import EstimatedPenalty
from srb_cli.penalties.start import Start, start_from_free_columns
from srb_cli.penalties.step import solve_penalized
from srb_cli.penalties.terms import Smooth, largest_random_intercept, penalized_columns, smooths_of
from srb_cli.results.fit import existing
from srb_cli.results.penalties import PathPoint, PenaltySummary


@structure
class SmoothedFit:
    """A fit with smooths or random intercepts. It has a parameter for every level, and no square matrix over them."""

    fit: Fit
    smooths: list[Smooth]
    penalty: EstimatedPenalty
    # Each parameter's part of the effective degrees of freedom.
    edfs: Array


def hold_matrices(data: Data) -> None:
    """Make room for the matrices of a penalized fit, or refuse."""
    layout, engine, width = data.basis.layout, data.engine, data.basis.width
    if (largest := largest_random_intercept(layout)) is not None:
        (factor,) = layout.predictors.terms[largest].factors
        width -= (levels := len(layout.levels[factor].labels))
        purpose = f"the {levels - 1:,} levels of {quoted(factor.name)} against the {width:,} other terms"
        engine.hold(purpose, 8 * levels * width * (SQUARES_HELD + engine.workplace.threads), "choose fewer terms")
    engine.hold_squares(SQUARES_HELD, width)


def fit_smooths(data: Data, model: Model, responses: ResponseSummary, *, estimate_shape: bool) -> SmoothedFit:
    """The fit of a formula with s() or (1 | g)."""
    hold_matrices(data)
    penalized = penalized_columns(data.basis.layout, PenaltyOptions())
    start = start_from_free_columns(data, model, responses, penalized, estimate_shape=estimate_shape)
    smooths, diagonals = smooths_of(start.data.basis)
    if model.family.estimates_dispersion:
        _check_replication(start.data, smooths)
    penalty = EstimatedPenalty(diagonals, start.data.observations)
    model, solution = solve_penalized(start, penalty, estimate_shape=estimate_shape)
    edfs = 1 - penalty.quadratic * solution.curvature.inverse_factor.inverse_diagonal()
    return SmoothedFit(start.finished(model, solution, float(edfs.sum())), smooths, penalty, edfs)


def _check_replication(data: Data, smooths: list[Smooth]) -> None:
    for smooth in smooths:
        if smooth.term.factors and len(smooth.parameters) > data.observations:
            raise InputError(
                f"{smooth.term.name} has a level for each of the {counted(data.observations, 'row')}, so its variance "
                "cannot be told from the family's. Leave it out."
            )


def fit_elastic_net(
    data: Data,
    model: Model,
    responses: ResponseSummary,
    options: PenaltyOptions,
    seed: int,
    *,
    clustered: bool,
    estimate_shape: bool,
) -> tuple[Fit, PenaltySummary]:
    """The exact fit at the strength that was given or that cross-validation chose, and the path that led there."""
    hold_matrices(data)
    penalized = penalized_columns(data.basis.layout, options)
    start = start_from_free_columns(data, model, responses, penalized, estimate_shape=estimate_shape)
    scaling = Scaling.of(start.data, penalized, options.lasso_part, options.standardize or "numbers")
    with ExitStack() as stack:
        folds = (
            None
            if options.cv is None
            else stack.enter_context(closing(deal(start.data, options, seed, clustered=clustered)))
        )
        # The first path has the shape of the model without predictors, so it is traced again with the fit's own.
        for _ in range(2 if estimate_shape and options.rule else 1):
            path = trace_path(start, scaling, folds, options.fixed_strength)
            strength = float(path.strengths[path.chosen(options.rule)]) if options.rule else options.fixed_strength
            reached, penalty = path.parameters[path.strengths >= strength], scaling.at(strength)
            near = replace(start, parameters=reached[-1]) if len(reached) and not model.bounded else start
            model, solution = solve_penalized(near, penalty, estimate_shape=estimate_shape)
            start = replace(start, model=model)
    solution = replace(solution, estimate=with_most_zeros(solution.estimate, start.data.basis, scaling))
    assert solution.point.information is not None
    fit = start.finished(model, solution, penalty.edf(solution.point.information.assemble(), solution.estimate))
    summary = _describe(start, options, scaling, path, strength, solution.estimate, folds.count if folds else None)
    return replace(fit, penalty=np.diag(penalty.quadratic)), summary


def _describe(
    start: Start,
    options: PenaltyOptions,
    scaling: Scaling,
    path: Path,
    strength: float,
    estimate: Array,
    folds: int | None,
) -> PenaltySummary:
    basis, penalized = start.data.basis, np.flatnonzero(scaling.scales)
    along = np.reshape([with_most_zeros(each, basis, scaling) for each in path.parameters], (-1, basis.size))
    along[path.strengths == strength] = estimate
    counts, names = np.count_nonzero(along[:, penalized], axis=1).tolist(), basis.names
    rows = zip(path.strengths.tolist(), counts, map(existing, path.deviances), map(existing, path.errors), strict=True)
    validated = bool(np.isfinite(path.deviances).any())
    least, simplest = (float(path.strengths[path.chosen(rule)]) if validated else math.nan for rule in ("min", "1se"))
    return PenaltySummary(
        kind=str(options.penalty),
        alpha=scaling.alpha,
        strength=strength,
        rule=options.rule,
        standardize=options.standardize or "numbers",
        nonzero=int(np.count_nonzero(estimate[penalized])),
        penalized=len(penalized),
        folds=folds,
        lambda_min=existing(least),
        lambda_1se=existing(simplest),
        path=[PathPoint(*row) for row in rows],
        _traces={names[index]: along[:, index] * scaling.sizes[index] for index in penalized},
    )
