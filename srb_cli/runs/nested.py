"""Tests between nested models, as R's `anova`: each model against the one before it, if it contains that one."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.errors import InputError, NoEstimateError
from srb_cli.common.notices import Notices
from srb_cli.common.options import ModelOptions
from srb_cli.common.options.bootstrap import POOLED_ERRORS
from srb_cli.design.dataset import read_dataset
from srb_cli.design.specification import Specification, Term
from srb_cli.engine.base import Engine
from srb_cli.formula.expressions import Expression, Variable
from srb_cli.formula.tokens import spell
from srb_cli.glm.fitting import fit_model
from srb_cli.glm.model import choose_model
from srb_cli.glm.response import summarize_response
from srb_cli.results.fit import ModelSummary, existing
from srb_cli.results.models import NestedTest
from srb_cli.runs.analysis import Opened
from srb_cli.runs.inferring import NOTABLY_GUARDED, OVERDISPERSED
from srb_cli.runs.result import LabelledResult, Result
from srb_cli.tables.columns import Kind

ONE = Variable(Expression("1", ("number", 1.0), ()), False)


class Candidate(NamedTuple):
    result: LabelledResult
    opened: Opened
    references: dict[str, str]
    # Equal for models that use the same rows.
    rows: object
    # Fits the model again, with these tests of `--test`.
    refit: Callable[[Sequence[str]], Result]


def nested_tests(candidates: Sequence[Candidate], engine: Engine, notices: Notices) -> Iterator[NestedTest]:
    """For the models of one group, in order. As in R, the dispersion is that of the largest in a chain."""
    chain: list[tuple[Candidate, Candidate, Array]] = []
    for pair in [*pairwise(candidates), None]:
        if pair and _comparable(*pair) and (smaller := _span(*pair, engine)) is not None:
            chain.append((*pair, smaller))
            continue
        for earlier, later, span in chain:
            yield _test(earlier.result, later, span, chain[-1][1].result, notices)
        chain = []


def _comparable(earlier: Candidate, later: Candidate) -> bool:
    """What must hold if the later model contains the earlier, and costs nothing to see."""
    small, large = earlier.result.model, later.result.model
    own, other = earlier.opened.specification.predictors, later.opened.specification.predictors
    return (
        earlier.rows == later.rows
        and not (earlier.result.first_stage or later.result.first_stage)
        and all(getattr(small, name) == getattr(large, name) for name in ("response", "event", "trials"))
        and set(own.offsets) == set(other.offsets)
        and all(any(set(each) <= set(finer) for finer in other.absorbed) for each in own.absorbed)
        and (small.rank or 0) < (large.rank or 0)
        and not (small.pruned or large.pruned)
        and not any(each.result.smooths or each.result.penalty for each in (earlier, later))
    )


def _span(earlier: Candidate, later: Candidate, engine: Engine) -> Array | None:
    """The earlier model's columns as combinations of the later's, shape (columns, later's layout columns).

    None if some column is no such combination. The rows decide that, so poly(x, 2) is found within poly(x, 3): the
    terms that the later model lacks are added to it, and must all be aliased.
    """
    small, large = earlier.opened.specification, later.opened.specification
    layout = later.result._model.encoder.layout
    shared = [number for number, term in enumerate(large.predictors.terms) if term in small.predictors.terms]
    kept = np.eye(len(layout.names))[np.isin(layout.terms, shared)]
    if not (added := [term for term in small.predictors.terms if term not in large.predictors.terms]):
        return kept
    try:
        aliased, aliases = _aliases(later.opened, small, added, later.references, engine)
    except (InputError, NoEstimateError):
        return None
    if not set(range(len(layout.names), aliases.shape[1])) <= set(aliased):
        return None
    own, extra = np.split(aliases, [len(layout.names)], axis=1)
    return np.vstack([kept, own[extra.any(axis=1)]])


def _aliases(
    opened: Opened, small: Specification, added: list[Term], references: dict[str, str], engine: Engine
) -> tuple[list[int], Array]:
    """`Fit.aliased` and `Fit.aliases` of a linear model with the terms of `opened`, and after them those `added`."""
    table, large = opened
    # A column that either model computes with is read as numbers.
    wanted = small.wanted | large.wanted | {name: kind for name, kind in small.wanted.items() if kind != Kind.TEXT}
    # An intercept can only stand first. Where it is the earlier model's alone, a constant column takes its place.
    terms = (*large.predictors.terms, *(term if term.variables else Term((ONE,)) for term in added))
    both = replace(large, predictors=replace(large.predictors, terms=terms), wanted=wanted)
    data, linear = read_dataset(table, both, references, engine, Notices()).data, choose_model(ModelOptions())
    try:
        if large.predictors.absorbed:
            from srb_cli.absorb.fitting import fit_absorbed

            fit = fit_absorbed(data, linear, summarize_response(data), estimate_shape=False).fit
        else:
            fit = fit_model(data, linear, summarize_response(data))
        return fit.aliased, fit.aliases
    finally:
        data.store.close()


def _test(earlier: LabelledResult, later: Candidate, span: Array, largest: Result, notices: Notices) -> NestedTest:
    from scipy.special import chdtrc, fdtrc

    result = later.result
    small, large = earlier.model, result.model
    df = (large.rank or 0) - (small.rank or 0)
    found = NestedTest(result.label, result.by, earlier.label, df, None, None, "Wald")
    # Tweedie's deviances cannot be compared across powers, which each model may have estimated for itself.
    same_power = small.power == large.power == largest.model.power
    if result.bootstrap.errors not in POOLED_ERRORS or large.firth or not same_power:
        return _wald(found, small, later, span, notices)
    scale = largest.model
    _check_dispersion(earlier, result, notices)
    if result._model.model.family.estimates_dispersion:
        statistic = max(small.deviance - large.deviance, 0) / df / (scale.dispersion or math.nan)
        p_value, test = float(fdtrc(df, scale.residual_df, statistic)), "F"
    else:
        statistic, test = max(small.deviance - large.deviance, 0), "likelihood ratio"
        if small.theta != large.theta:
            # Deviances at different shapes cannot be compared. This is MASS's anova.negbin.
            statistic = max(2 * ((large.log_likelihood or math.nan) - (small.log_likelihood or math.nan)), 0)
        p_value = float(chdtrc(df, statistic))
    return replace(found, statistic=existing(statistic), p_value=existing(p_value), test=test)


def _check_dispersion(earlier: Result, later: Result, notices: Notices) -> None:
    """A test of deviances takes R's dispersion for all rows, which the intervals need not do."""
    ratio = later.bootstrap.sigma**2 / (later.model.dispersion or math.nan)
    added = [each for each in later.coefficients if each.term not in earlier._terms]
    if ratio > max(OVERDISPERSED, 1 + 3 * math.sqrt(2 / (later.model.residual_df or 1))) or any(
        ((each.std_error or 0) / (each.model_std_error or math.inf)) ** 2 > NOTABLY_GUARDED for each in added
    ):
        notices.warn(
            "anova_overdispersed",
            "The residuals vary more, or less evenly, than the family says, so the p-values of the nested tests, which "
            "are R's, are too small. Pass --robust for tests that follow the residuals.",
        )


def _wald(found: NestedTest, small: ModelSummary, later: Candidate, span: Array, notices: Notices) -> NestedTest:
    """The `--test` that the later model's coefficients lie in the earlier one's span."""
    from scipy.linalg import null_space

    result = later.result
    by_name = {each.term: each for each in result.coefficients}
    # A column that the earlier model has too takes no part in any constraint.
    alone = np.count_nonzero(span, axis=1) == 1
    tested = [
        (column, each)
        for column, name in enumerate(result._terms)
        if (each := by_name.get(name)) and each.status != "aliased" and not span[alone, column].any()
    ]
    if small.absorbed != result.model.absorbed or any(not each.model_std_error for _, each in tested):
        notices.note(
            "nested_untested",
            "A model that adds absorbed or separated terms to the one before it has no test: these errors need a Wald "
            "test, and such terms have no estimates to test.",
        )
        return found
    # In units of standard errors, so that columns of any size count alike.
    errors = np.array([each.model_std_error for _, each in tested])
    others = span[~alone][:, [column for column, _ in tested]] / errors
    others /= np.linalg.norm(others, axis=1, keepdims=True).clip(1e-300)
    constraints = null_space(others, 1e-7).T / errors if len(others) else np.eye(len(tested))
    sums = [
        " + ".join(f"{weight!r} * {spell(each.term)}" for weight, (_, each) in zip(row, tested, strict=True) if weight)
        for row in constraints.tolist()
    ]
    test = later.refit([", ".join(f"{each} = 0" for each in sums)]).tests[0]
    return replace(found, df=test.constraints, statistic=test.statistic, p_value=test.p_value)
