"""The steps that instruments add to a fit: the second stage, and the tests of the first."""

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from srb_cli.bootstrap.srb import build_operator
from srb_cli.common.errors import InputError, listed
from srb_cli.common.notices import Notices
from srb_cli.common.options import BootstrapOptions, ModelOptions, PenaltyOptions, QuestionOptions, require
from srb_cli.common.options.bootstrap import CONVENTIONS
from srb_cli.design.dataset import Dataset
from srb_cli.design.specification import Specification
from srb_cli.glm.fit import Fit
from srb_cli.glm.model import Model
from srb_cli.glm.statistics import Statistics, compute_statistics
from srb_cli.inference.errors import account_for
from srb_cli.inference.joint import Inference
from srb_cli.inference.roots import Sampled
from srb_cli.instruments.stages import Stages
from srb_cli.instruments.strength import Assessment, Assessor
from srb_cli.results.fit import Coefficient
from srb_cli.results.instruments import AndersonRubin
from srb_cli.runs.resampling import prepare

if TYPE_CHECKING:
    from srb_cli.absorb.fitting import Absorption


def check_options(
    model: Model, options: ModelOptions, specification: Specification, penalties: PenaltyOptions | None
) -> None:
    if not model.linear:
        raise InputError(
            f"Instruments are fitted by two-stage least squares, which needs a linear model, and this is "
            f"{model.family.name} with the {model.link.name} link. Leave out --family and --link: for a 0/1 response, "
            "the coefficients are then differences in probability."
        )
    others = {
        "--max-vif": options.max_vif,
        "--penalty": penalties and penalties.penalty,
        "--cv": options.cv,
        "A smooth or a random intercept": specification.predictors.has_penalties,
    }
    for name, given in others.items():
        require(not given, f"{name} cannot be combined with instruments. Leave it out.")


def second_stage(
    dataset: Dataset, whole: Fit, absorption: "Absorption | None", notices: Notices
) -> tuple[Dataset, Fit, Statistics, Stages]:
    """From the fit on all columns to that of the structural equation, whose encoder needs no instruments."""
    roles, encoder = dataset.specification.instruments, dataset.encoder.without_instruments()
    assert roles is not None
    stages = Stages(whole, absorption.aliases if absorption else whole.aliases, roles, encoder.layout)
    if stages.redundant:
        notices.warn(
            "aliased", f"Left out of the instruments as a combination of other terms: {listed(stages.redundant)}."
        )
    fit, within = stages.second(), math.nan
    if absorption:
        encoder = replace(encoder, effects=absorption.effects_at(stages.structural_slopes))
        within = 1 - fit.solution.point.deviance / (
            whole.solution.point.deviance + float(stages.response @ stages.response)
        )
    # The estimates maximize no likelihood.
    statistics = compute_statistics(fit, shape_estimated=False).without_likelihood()
    return replace(dataset, encoder=encoder), fit, replace(statistics, within_r_squared=within), stages


def _infer(options: BootstrapOptions, level: float, fit: Fit) -> Inference:
    """The tests are by formula, so the paper's literal method does not apply, and no replicates count."""
    quiet, seed = Notices(), (options.seed,)
    options = replace(options, method="srb", fold="calibrated", gamma=None, subsample_size=None, time_gain=None)
    scheme, size, sample, *_ = prepare(fit, options, quiet)
    operator = build_operator(scheme, size.slots, options.fold, seed)
    account = account_for(operator, str(options.errors), sample, literal=False, plain=False)
    account = account._replace(uncertainty=account.uncertainty.mapped(fit.of_finite_terms))
    return Inference(account, Sampled.of(operator, operator.replicate(seed, 2)), level, False, quiet)


def assess(stages: Stages, options: BootstrapOptions, level: float, notices: Notices) -> Assessment:
    return Assessor(stages, partial(_infer, options, level)).assess(notices)


def with_anderson_rubin(
    coefficients: list[Coefficient], found: AndersonRubin | None, options: BootstrapOptions, asked: QuestionOptions
) -> list[Coefficient]:
    """Under srb's own errors, the endogenous term's interval becomes the least one that holds the whole set."""
    if not (found and found.ranges) or options.errors in CONVENTIONS or options.literal or asked.simultaneous:
        return coefficients
    low, high = found.ranges[0].ci_low, found.ranges[-1].ci_high
    with np.errstate(over="ignore"):
        exp_low, exp_high = np.exp([low, high]).tolist() if asked.exp else (None, None)
    changed = partial(
        replace, ci_low=low, ci_high=high, exp_ci_low=exp_low, exp_ci_high=exp_high, p_value=found.p_value,
        analytic_p_value=found.p_value, interval="anderson-rubin",
    )  # fmt: skip
    return [changed(each) if each.term == found.term else each for each in coefficients]
