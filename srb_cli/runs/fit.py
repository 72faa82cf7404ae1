"""`fit`: the method from end to end."""

import math
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

from srb_cli.bootstrap.schemes import Scheme
from srb_cli.bootstrap.size import Size
from srb_cli.bootstrap.srb import Replicates, build_operator
from srb_cli.common.notices import Notices
from srb_cli.common.options import BootstrapOptions, ModelOptions, QuestionOptions, ReadOptions, ResourceOptions, gather
from srb_cli.common.progress import Progress
from srb_cli.design.selection import select
from srb_cli.diagnostics.estimates import check_bias, check_incidental, check_intervals
from srb_cli.diagnostics.residuals import check_rank
from srb_cli.engine.base import Engine
from srb_cli.engine.opening import open_engine
from srb_cli.inference.anova import likelihood_tests, wald_tests
from srb_cli.inference.contrasts import Contrasts
from srb_cli.inference.intervals import check_resamples, coefficient_intervals, coefficient_table, tails, thinnest_tails
from srb_cli.inference.roots import Sampled, quantiles, root_quantile
from srb_cli.inference.small_sample.support import Support
from srb_cli.postfit.model_file import Details, capture
from srb_cli.postfit.stored_degrees import StoredDegrees
from srb_cli.results.fit import BootstrapSummary, SigmaStar, Timing
from srb_cli.runs.analysis import Analysis, analyse
from srb_cli.runs.description import describe_terms
from srb_cli.runs.resampling import prepare
from srb_cli.runs.result import Result

# A likelihood-ratio test at 5% then rejects 7% of true hypotheses, or more.
OVERDISPERSED = 1.2
# Even if it is by chance, the tests and the intervals then tell different stories.
FAR_OVERDISPERSED = 2.0


def run_fit(
    data: object, arguments: Mapping[str, Any], progress: Progress, notices: Notices, shared: Engine | None = None
) -> Result:
    """For one of several models, `data` is an `Opened` table, and `shared` may be an engine that outlasts the fit."""
    reading, model = gather(ReadOptions, arguments), gather(ModelOptions, arguments)
    bootstrap, asked = gather(BootstrapOptions, arguments), gather(QuestionOptions, arguments)
    contrasts, seed, plain = Contrasts(asked), (bootstrap.seed,), bootstrap.fold == "paper"

    refits, anova = asked.anova and bootstrap.errors == "pooled" and not model.firth, None

    with nullcontext(shared) if shared else open_engine(gather(ResourceOptions, arguments), progress) as engine:
        analysis = analyse(
            data, reading, model, bootstrap, engine, notices, contrasts.bind, lasting=refits, held_share=asked.holdout
        )
        _check_ratios(analysis, asked, notices)
        refits = refits and not analysis.model_summary.absorbed
        with progress.phase("prepare"):
            scheme, size, sample, bias_scores = prepare(analysis.fit, bootstrap, notices)
            analysis.check(scheme, plain, notices)
            operator = build_operator(scheme, size.slots, bootstrap.fold, seed)
        with progress.phase("resample"):
            replicates = operator.replicate(seed, bootstrap.resamples)
            sampled, support = Sampled.of(operator, replicates), Support(scheme, sample, plain=plain)
            intervals = coefficient_intervals(sampled, support, asked, seed)
            estimates, tests = (
                contrasts.estimates(sampled, support, notices),
                contrasts.tests(sampled, support, notices),
            )
            if asked.anova and not refits:
                anova = wald_tests(analysis.data, sampled, support, asked.level, notices)
        if refits:
            with progress.phase("fit"):
                anova = likelihood_tests(analysis.data, analysis.fit, analysis.model_summary.dispersion, notices)
            _check_dispersion(scheme, analysis.model_summary.dispersion, notices)
        if plain:
            check_rank(operator, notices)
        check_intervals(sampled.names, intervals.judgement, "cluster" if bootstrap.cluster else "row", notices)
        check_incidental(analysis.fit, intervals.judgement, notices)
        check_bias(analysis.fit, scheme.pool.variance, bias_scores, sampled.names, intervals.judgement, notices)
        summary, pruned, rows, validation = analysis.model_summary, analysis.pruned_terms, analysis.data_summary, None
        saved = capture(
            analysis.fit,
            analysis.dataset.encoder,
            replicates.deviations,
            StoredDegrees.tabulate(sampled.analytic_errors, intervals.judgement),
            pruned,
            summary,
            Details(summary.dispersion, scheme.pool.variance, bootstrap.errors, analysis.reading),
            asked.level,
        )
        if analysis.holdout:
            saved, validation, rows = analysis.holdout.validate(saved, rows, asked.level, notices)

    check_resamples(bootstrap.resamples, thinnest_tails(asked), notices)
    if plain and size.slots < scheme.units:
        notices.note(
            "paper_fold",
            "The paper's fold gives the right standard errors only for centred columns in random order, and never "
            "for the intercept. The default fold has no such limit.",
        )
    roots = {name: sampled.root(name) for name in asked.roots}
    return Result(
        data=rows,
        model=summary,
        bootstrap=_describe(bootstrap, asked, scheme, size, replicates, analysis.dataset.specification.clusters),
        coefficients=coefficient_table(analysis.fit, sampled, intervals, summary.dispersion, asked.exp, pruned),
        roots=[root_quantile(name, values, level) for name, values in roots.items() for level in asked.quantiles],
        estimates=estimates,
        tests=tests,
        warnings=notices.warnings,
        notes=notices.notes,
        replicates=sampled.estimates + sampled.deviations.T,
        _root_values=roots,
        _exponentiated=asked.exp,
        _covariance_factor=sampled.covariance_factor,
        _terms=describe_terms(saved.encoder.layout),
        _shown=select(asked.show, saved.encoder.layout) if asked.show else None,
        anova=anova,
        validation=validation,
        _model=saved,
        timing=Timing(**progress.seconds, total=progress.elapsed()),
    )


def _check_ratios(analysis: Analysis, asked: QuestionOptions, notices: Notices) -> None:
    fit = analysis.fit
    logged = analysis.dataset.response.expression.tree[0] in ("log", "log1p") and fit.model.link.name == "identity"
    if asked.exp and not logged and fit.model.link.name not in ("log", "logit", "cloglog"):
        notices.warn(
            "exp_link",
            f"Under the {fit.model.link.name} link, the exponential of a coefficient is no ratio of odds, risks, rates "
            "or means. Leave out --exp, or get ratios from srb effects --ratio.",
        )


def _check_dispersion(scheme: Scheme, dispersion: float, notices: Notices) -> None:
    """The tests are R's, with the family's dispersion or Pearson's."""
    ratio, chance = scheme.pool.variance / (dispersion or math.nan), 3 * math.sqrt(2 / scheme.fit.residual_df)
    if max(ratio, 1 / (ratio or 1)) > min(max(OVERDISPERSED, 1 + chance), FAR_OVERDISPERSED):
        notices.warn(
            "anova_overdispersed",
            f"The residuals vary {ratio:.3g} times as much as R's dispersion says, so the p-values of --anova, which "
            f"are R's, are {'smaller' if ratio > 1 else 'larger'} than the intervals imply. Pass --robust for tests "
            "that follow the residuals.",
        )


def _describe(
    options: BootstrapOptions,
    asked: QuestionOptions,
    scheme: Scheme,
    size: Size,
    replicates: Replicates,
    clusters: tuple[str, ...],
) -> BootstrapSummary:
    sigma_star = None
    if (scales := replicates.sigma_star) is not None:
        sigma_star = SigmaStar(float(scales.mean()), *map(float, quantiles(scales, tails(asked.level))))
    counts = dict(zip(clusters, scheme.counts, strict=True))
    gamma = math.log(size.slots) / math.log(scheme.units)
    return BootstrapSummary(
        method=options.method,
        fold=options.fold if options.method == "srb" else None,
        errors=options.errors,
        subsample_size=size.slots,
        gamma=options.gamma if options.gamma and size.as_asked else gamma,
        resamples=options.resamples,
        seed=options.seed,
        level=asked.level,
        simultaneous=asked.simultaneous,
        subsample_reason=size.reason,
        cluster=min(counts, key=counts.__getitem__, default=None),
        clusters=scheme.units if clusters else None,
        sigma=math.sqrt(scheme.pool.variance),
        kurtosis=scheme.pool.kurtosis,
        sigma_star=sigma_star,
        pool=str(options.pool),
        cluster_counts=counts,
    )
