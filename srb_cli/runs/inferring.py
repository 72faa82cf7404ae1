"""From a fitted model to its resamples, intervals and tests, and the warnings that go with them."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srb_cli.bootstrap.schemes import Scheme
from srb_cli.bootstrap.size import Size
from srb_cli.bootstrap.srb import Replicates, build_operator
from srb_cli.common.errors import listed
from srb_cli.common.notices import Notices
from srb_cli.common.options import BootstrapOptions, QuestionOptions
from srb_cli.common.options.bootstrap import CONVENTIONS
from srb_cli.common.progress import Progress
from srb_cli.diagnostics.dispersion import dispersion_bands
from srb_cli.diagnostics.estimates import check_bias, check_crossing, check_incidental, check_intervals
from srb_cli.diagnostics.residuals import check_rank
from srb_cli.inference.anova import guarded_terms, likelihood_tests, wald_tests
from srb_cli.inference.coefficients import coefficient_table, stretched
from srb_cli.inference.contrasts import Contrasts
from srb_cli.inference.errors import account_for
from srb_cli.inference.intervals import linear_intervals, simultaneous_intervals
from srb_cli.inference.joint import Inference
from srb_cli.inference.roots import Sampled
from srb_cli.inference.uncertainty import Uncertainty
from srb_cli.results.fit import Coefficient, Estimate, Hypothesis, TermTest
from srb_cli.runs.analysis import Analysis
from srb_cli.runs.resampling import prepare

# A likelihood-ratio test at 5% then rejects 7% of true hypotheses, or more.
OVERDISPERSED = 1.2
# Even if it is by chance, the tests and the intervals then tell different stories.
FAR_OVERDISPERSED = 2.0
# A robust variance that is this many times the pooled one has an error that is a quarter larger.
NOTABLY_GUARDED = 1.25**2


class Inferred(NamedTuple):
    scheme: Scheme
    size: Size
    # As drawn, over the user parameters; and over the terms, each stretched to its standard error.
    replicates: Replicates
    sampled: Sampled
    coefficients: list[Coefficient]
    estimates: list[Estimate]
    tests: list[Hypothesis]
    anova: list[TermTest] | None
    # For the saved model: over the user parameters, and with no rows in it.
    uncertainty: Uncertainty
    dispersion_bands: list[list[float]] | None


def infer(
    analysis: Analysis,
    options: BootstrapOptions,
    asked: QuestionOptions,
    contrasts: Contrasts,
    progress: Progress,
    notices: Notices,
    *,
    refits: bool,
) -> Inferred:
    """Resamples the fit and answers what is asked of it. With `refits`, --anova fits the model without each term."""
    fit, errors, seed, paper = analysis.fit, str(options.errors), (options.seed,), options.fold == "paper"
    dispersion, anova = analysis.model_summary.dispersion, None
    with progress.phase("prepare"):
        scheme, size, sample, bias_scores, residuals = prepare(fit, options, notices)
        analysis.check(scheme, errors, paper, notices)
        operator = build_operator(scheme, size.slots, options.fold, seed)
        whole = account_for(operator, errors, sample, literal=options.literal, plain=paper)
    with progress.phase("resample"):
        drawn = Sampled.of(operator, replicates := operator.replicate(seed, options.resamples))
        uncertainty = whole.uncertainty.mapped(fit.of_finite_terms)
        intervals = linear_intervals(uncertainty, drawn.estimates, None, drawn.deviations, asked.level, paper)
        sampled = stretched(drawn, uncertainty, intervals.errors)
        if asked.simultaneous:
            intervals = simultaneous_intervals(uncertainty, sampled, asked.level, paper, seed)
        inference = Inference(whole._replace(uncertainty=uncertainty), drawn, asked.level, paper, notices)
        estimates, tests = contrasts.estimates(inference), contrasts.tests(inference)
        if asked.anova and not refits:
            anova = wald_tests(analysis.data, fit, inference)
        small_sample = whole.units[0].stored() if len(whole.units) == 1 else None
    if refits:
        with progress.phase("fit"):
            anova = likelihood_tests(analysis.data, fit, dispersion, notices)
        _check_anova(analysis, scheme, uncertainty, notices)

    if paper or errors in CONVENTIONS:
        check_rank(operator, notices)
    margins = intervals.margins
    check_intervals(inference.account, drawn.names, margins, "cluster" if options.cluster else "row", notices)
    with np.errstate(all="ignore"):
        check_incidental(fit, margins.wald_scores(drawn.estimates), notices)
    specification = analysis.dataset.specification
    check_crossing(scheme, specification.predictors.absorbed_names, specification.clusters, notices)
    check_bias(fit, scheme.pool.variance, bias_scores, drawn.names, margins.sparsity, notices)
    table = coefficient_table(fit, sampled, uncertainty, intervals, dispersion, asked.exp, analysis.pruned_terms)
    saved = replace(whole.uncertainty, small_sample=small_sample, sampled_rows=None)
    return Inferred(
        scheme, size, replicates, sampled, table, estimates, tests, anova, saved, dispersion_bands(residuals)
    )


def _check_anova(analysis: Analysis, scheme: Scheme, uncertainty: Uncertainty, notices: Notices) -> None:
    """Tests by refits are R's, with the family's dispersion or Pearson's, which the intervals need not share."""
    ratio = scheme.pool.variance / (analysis.model_summary.dispersion or math.nan)
    by_chance = 3 * math.sqrt(2 / scheme.fit.residual_df)
    if max(ratio, 1 / (ratio or 1)) > min(max(OVERDISPERSED, 1 + by_chance), FAR_OVERDISPERSED):
        notices.warn(
            "anova_overdispersed",
            f"The residuals vary {ratio:.3g} times as much as R's dispersion says, so the p-values of --anova, which "
            f"are R's, are {'smaller' if ratio > 1 else 'larger'} than the intervals imply. Pass --robust for tests "
            "that follow the residuals.",
        )
    elif names := guarded_terms(analysis.data, analysis.fit, uncertainty, NOTABLY_GUARDED):
        notices.warn(
            "anova_overdispersed",
            f"The robust errors of {listed(names)} are over a quarter larger than the pooled ones, so their p-values "
            "under --anova, which are R's, are too small. Pass --robust for tests that follow the residuals.",
        )
