"""`fit`: the method from end to end."""

import math
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

from srb_cli.bootstrap.schemes import Scheme
from srb_cli.bootstrap.size import Size
from srb_cli.bootstrap.srb import Replicates
from srb_cli.common.notices import Notices
from srb_cli.common.options import (
    BootstrapOptions,
    ModelOptions,
    PenaltyOptions,
    QuestionOptions,
    ReadOptions,
    ResourceOptions,
    gather,
    require,
)
from srb_cli.common.progress import Progress
from srb_cli.design.event_studies import event_studies
from srb_cli.design.selection import select
from srb_cli.engine.base import Engine
from srb_cli.engine.opening import open_engine
from srb_cli.inference.contrasts import Contrasts
from srb_cli.inference.intervals import check_resamples, smallest_tails, tails
from srb_cli.inference.roots import quantiles, root_quantile
from srb_cli.postfit.model_file import Details, capture, lasting_warnings
from srb_cli.results.fit import BootstrapSummary, SigmaStar, Timing
from srb_cli.runs.analysis import Analysis, analyse
from srb_cli.runs.description import describe_terms
from srb_cli.runs.inferring import infer
from srb_cli.runs.resampling import settle_errors
from srb_cli.runs.result import Result


def run_fit(
    data: object, arguments: Mapping[str, Any], progress: Progress, notices: Notices, shared: Engine | None = None
) -> Result:
    """For one of several models, `data` is an `Opened` table, and `shared` may be an engine that outlasts the fit."""
    reading, model = gather(ReadOptions, arguments), gather(ModelOptions, arguments)
    bootstrap, asked = gather(BootstrapOptions, arguments), gather(QuestionOptions, arguments)
    contrasts, refits = Contrasts(asked), asked.anova and bootstrap.scheme == "pooled" and not model.firth
    penalties = gather(PenaltyOptions, arguments)
    require(
        asked.holdout is None or penalties.cv is None or bool(penalties.penalty),
        "--holdout and --cv each validate the model. Keep one.",
    )
    if penalties.lasso_part:
        from srb_cli.runs import selected

        selected.check_questions(arguments)

    with nullcontext(shared) if shared else open_engine(gather(ResourceOptions, arguments), progress) as engine:
        analysis = analyse(
            data,
            reading,
            model,
            bootstrap,
            engine,
            notices,
            contrasts.bind,
            lasting=refits,
            held_fraction=asked.holdout,
            penalties=penalties,
            level=asked.level,
        )
        _check_ratios(analysis, asked, notices)
        if penalties.lasso_part:
            return selected.result_without_intervals(analysis, bootstrap, asked, progress, notices)
        bootstrap, penalized = settle_errors(bootstrap, analysis.fit), analysis.penalized
        refits = refits and not (analysis.model_summary.absorbed or penalized or analysis.stages)
        instruments: dict[str, Any] = {}
        if analysis.stages:
            from srb_cli.runs.instrumented import assess, with_anderson_rubin

            with progress.phase("prepare"):
                instruments = assess(analysis.stages, bootstrap, asked.level, notices)._asdict()
        found = infer(analysis, bootstrap, asked, contrasts, progress, notices, refits=refits)
        if robust_set := instruments.get("anderson_rubin"):
            found = found._replace(coefficients=with_anderson_rubin(found.coefficients, robust_set, bootstrap, asked))
        scheme, size, replicates, sampled = found[:4]
        summary, pruned, rows, validation = (
            analysis.model_summary,
            analysis.pruned_terms,
            analysis.data_summary,
            analysis.cross_validation,
        )
        smooths, levels = penalized.describe(found.uncertainty, scheme.pool.variance, asked) if penalized else ([], [])
        saved = capture(
            analysis.fit,
            analysis.dataset.encoder,
            replicates.deviations,
            found.uncertainty,
            pruned,
            summary,
            Details(
                summary.dispersion,
                scheme.pool.variance,
                str(bootstrap.errors),
                analysis.reading,
                found.dispersion_bands,
                lasting_warnings(notices),
                notices.has("unequal_variances"),
            ),
            asked.level,
        )
        if analysis.holdout:
            saved, validation, rows = analysis.holdout.validate(saved, rows, asked.level, notices)

    check_resamples(bootstrap.resamples, smallest_tails(asked), notices)
    if bootstrap.fold == "paper" and size.slots < scheme.units:
        notices.note(
            "paper_fold",
            "The paper's fold gives the right standard errors only for centred columns in random order, and never "
            "for the intercept. The default fold has no such limit.",
        )
    layout = analysis.data.basis.layout if penalized else saved.encoder.layout
    roots = {name: sampled.root(name) for name in asked.roots}
    return Result(
        data=rows,
        model=summary,
        bootstrap=_describe(bootstrap, asked, scheme, size, replicates, analysis.dataset.specification.clusters),
        coefficients=found.coefficients + levels,
        roots=[root_quantile(name, values, level) for name, values in roots.items() for level in asked.quantiles],
        estimates=found.estimates,
        tests=found.tests,
        warnings=notices.warnings,
        notes=notices.notes,
        replicates=sampled.estimates + sampled.deviations.T,
        _root_values=roots,
        _exponentiated=asked.exp,
        _root_asked=asked.root_asked,
        _deviances=analysis.fit.solution.deviances,
        _verbose=asked.verbose,
        _covariance_factor=sampled.covariance_factor,
        _terms=describe_terms(layout),
        _shown=select(asked.show, layout) if asked.show else None,
        anova=found.anova,
        validation=validation,
        smooths=smooths,
        penalty=penalized.summary if penalized else None,
        survey=scheme.survey,
        **instruments,
        _event_studies=event_studies(saved.encoder.layout),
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
        errors=str(options.errors),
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
