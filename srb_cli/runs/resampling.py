"""From a fit and the user's options to a scheme, and to subsample sizes that fit in memory."""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from srb_cli.bootstrap.pool import Pool, PoolRequest, partial_sum_count
from srb_cli.bootstrap.schemes import (
    PooledScheme,
    RobustScheme,
    RowScheme,
    Scheme,
    fold_in_leverage_pass,
    row_fold_shape,
)
from srb_cli.bootstrap.size import Size, choose_size, requested_size
from srb_cli.common.arrays import Array
from srb_cli.common.errors import InputError
from srb_cli.common.notices import Notices
from srb_cli.common.options import BootstrapOptions
from srb_cli.common.options.bootstrap import CONVENTIONS
from srb_cli.common.resources import format_size
from srb_cli.covariance.bread import Bread, Summarizer, leverage_pass, observed_information
from srb_cli.covariance.pooled import Pooling
from srb_cli.covariance.robust import RobustScores
from srb_cli.design.survey import SurveyDesign
from srb_cli.diagnostics.dispersion import residual_sampler
from srb_cli.diagnostics.estimates import bias_scores
from srb_cli.engine.base import NEGLIGIBLE_BYTES, Engine
from srb_cli.engine.summaries import add
from srb_cli.glm.fit import Fit
from srb_cli.inference.small_sample.sample import Sample, choose_sampling
from srb_cli.linalg.sums import Shape

FOLD = "the fold"
# How many p x R matrices are alive at once, beside those that wait for the threads.
PRODUCTS_HELD = 4
FEWEST_GUARDED_DF = 50


class Preparation(NamedTuple):
    scheme: Scheme
    size: Size
    # For the small-sample corrections, the check on bias and the variance of new responses, where those can matter.
    sample: Sample | None
    bias_scores: Array | None
    residuals: list[Array] | None


def settle_errors(options: BootstrapOptions, fit: Fit) -> BootstrapOptions:
    """The options with the errors that this fit can bear. A robust variance from few rows is mostly noise."""
    few = options.errors == "guarded" and fit.residual_df < FEWEST_GUARDED_DF
    return replace(options, errors="pooled") if few else options


def prepare(fit: Fit, options: BootstrapOptions, notices: Notices) -> Preparation:
    """All that one operator needs, to be built with these options and their seed."""
    if options.errors in ("robust", "cluster") and not options.literal:
        fit = fit.with_observed_information()
    data, sampling = fit.data, choose_sampling(fit, options.scheme)
    # The corrections, and the check on bias, are those of maximum likelihood.
    plain = options.fold == "paper" or fit.penalty is not None
    corrected = not plain and options.errors not in CONVENTIONS
    others = [
        sampling.take if corrected else None,
        None if plain else partial(bias_scores, fit.model, sampling.dispersion, data.rows),
        None if data.survey else residual_sampler(fit),
    ]
    if options.fold == "paper" or options.cluster:
        # Here b depends on the residuals or on the number of clusters.
        scheme, (parts, *rest) = _measure(fit, options, [data.rows], others)
        size = settle_size(scheme, options, notices)
    else:
        size = choose_size(options, data.rows, data.basis.size, None, notices)
        size = _hold_fold(size, options, fit, data.rows, partial(row_fold_shape, data), notices)
        scheme, (parts, *rest) = _measure(fit, options, [size.slots], others, fold=size.slots < data.rows)
    sample = Sample.joined(parts) if parts else None
    return Preparation(scheme, size, sample if sample and len(sample.predictor) else None, *rest)


def choose_scheme(fit: Fit, options: BootstrapOptions, sizes: Sequence[int]) -> Scheme:
    """The scheme for operators with any of these numbers of slots."""
    return _measure(fit, options, sizes, [])[0]


def _measure(
    fit: Fit,
    options: BootstrapOptions,
    sizes: Sequence[int],
    others: Sequence[Summarizer | None],
    *,
    fold: bool = False,
) -> tuple[Scheme, list[Any]]:
    """Runs the leverage pass. It gives the scheme, the sums of `others` and, with `fold`, the first size's fold."""
    data, seed, wild = fit.data, (options.seed,), options.scheme != "pooled"
    bread, request = Bread.with_leverages(fit, exact=options.scheme == "robust"), _pool_request(fit, options, sizes)
    scores = RobustScores.named(str(options.errors), fit)
    # Guarding takes its meat from the observed information, which under any other link needs a pass of its own.
    with_meat = not (options.cluster or data.survey) and (
        options.errors != "guarded" or fit.model.canonical or fit.penalty is not None
    )
    folding = (
        partial(fold_in_leverage_pass, bread, scores if wild else None, row_fold_shape(data, sizes[0]), seed)
        if fold
        else None
    )
    # This pass can at least sum that information, unless absorbed effects must be projected out anew for it.
    observed = None if with_meat or wild or fit.absorbed_rank else partial(observed_information, fit.model)
    summarize = leverage_pass(bread, request.summarize, scores.meat if with_meat else None, observed, folding, *others)
    sums: Any = None

    def residuals() -> Iterator[Array]:
        nonlocal sums
        for part, *rest in data.each(summarize):
            sums = add(sums, (part._replace(residuals=None), *rest))
            yield from part.residuals

    whole = data.engine.keep("the residuals", residuals(), data.rows) if request.whole else None
    pool_sums, meat, information, folded, *found = sums or data.total(summarize)
    # The mean of a 0/1 response fixes its variance.
    fixed = request.pooling.weighted and fit.model.binary and not fit.responses.weighted_rows
    variance = 1.0 if fixed else None
    if options.errors == "model":
        variance = fit.pearson_dispersion if fit.model.family.estimates_dispersion else 1.0
    pool = request.finish(pool_sums, whole, variance)
    # A penalty S counts as further rows, those of S^1/2, whose scores have the pool's variance.
    prior = None if fit.penalty is None else pool.variance * fit.penalty
    if options.cluster and not data.survey:
        from srb_cli.bootstrap.clusters import ClusterScheme
        from srb_cli.covariance.multiway import cluster_meat

        clustering = cluster_meat(fit, len(options.cluster), str(options.errors), literal=options.literal)
        return ClusterScheme(fit, pool, clustering if prior is None else clustering.with_prior(prior)), found
    meat = data.basis.square(meat) + (0 if prior is None else prior) if with_meat else None
    scheme: Scheme
    if data.survey:
        scheme = _survey_scheme(fit, pool, bread, scores, data.survey)
    elif wild and meat is not None:
        scheme = RobustScheme(fit, pool, bread, scores, meat)
    else:
        scheme = PooledScheme(fit, pool, meat)
        scheme.observed_information = information
    if folded is not None and isinstance(scheme, RowScheme):
        scheme.folds[sizes[0], seed] = folded.finish()
    return scheme, found


def _survey_scheme(fit: Fit, pool: Pool, bread: Bread, scores: RobustScores, design: SurveyDesign) -> Scheme:
    """The units' scores under random signs, calibrated to the covariance within strata."""
    from srb_cli.bootstrap.clusters import ClusterScheme
    from srb_cli.covariance.multiway import Clustering
    from srb_cli.covariance.survey import survey_meat

    meat, clusters, summary = survey_meat(fit, design)
    scheme = (
        ClusterScheme(fit, pool, Clustering([clusters], summary.df, meat, None))
        if clusters
        else RobustScheme(fit, pool, bread, scores, meat)
    )
    scheme.survey, scheme.calibrated_only = summary, True
    return scheme


def _pool_request(fit: Fit, options: BootstrapOptions, sizes: Sequence[int]) -> PoolRequest:
    """A slot for every row takes single draws from the whole pool, and fewer slots take sums."""
    rows, pooled = fit.data.rows, options.scheme == "pooled"
    # With counted rows, even the classical bootstrap draws sums. A penalized fit always has a fold.
    summed = fit.data.observations > rows or fit.penalty is not None
    folded = [min(slots, rows - 1) for slots in sizes if slots < rows or summed]
    dispersion = fit.solution.point.deviance / fit.data.observations
    return PoolRequest(
        Pooling(fit.model, options.pool == "weighted", dispersion, wild=not pooled),
        (options.seed,),
        whole=pooled and len(folded) < len(sizes),
        signed_sums=partial_sum_count(rows, max(*folded, 1)) if pooled and folded else 0,
    )


def settle_size(scheme: Scheme, options: BootstrapOptions, notices: Notices) -> Size:
    """The b for a scheme that is already made, within the memory budget."""
    kurtosis = scheme.pool.kurtosis if options.fold == "paper" else None
    size = choose_size(options, scheme.units, scheme.fit.data.basis.size, kurtosis, notices)
    return _hold_fold(size, options, scheme.fit, scheme.units, scheme.fold_shape, notices)


def check_request(options: BootstrapOptions, rows: int, dense_width: int, sizes: list[int], engine: Engine) -> None:
    """Refuse early a b or an R that the memory budget cannot hold."""
    width = dense_width + sum(sizes)
    each = 8 * width * (PRODUCTS_HELD + 2 * engine.workplace.threads)
    affordable = engine.workplace.ceiling // max(each, 1)
    options.check_replicates(width - len(sizes) or 1, affordable)
    cure = f"lower --resamples (-R) to {affordable}"
    engine.hold("the resamples", each * options.resamples, cure)
    if (size := requested_size(options, rows)) and size.slots < rows and not options.cluster:
        shape = partial(Shape.of, rows=rows, dense_width=dense_width, sizes=sizes)
        if (fitting := _most_slots(size.slots, shape, rows, engine.room(FOLD))) < size.slots:
            raise _too_large(shape(size.slots), rows, fitting)


def _most_slots(slots: int, shape: Callable[[int], Shape], rows: int, room: int) -> int:
    return bisect_right(range(1, slots + 1), room, key=lambda slots: shape(slots).peak_bytes(rows))


def _hold_fold(
    size: Size, options: BootstrapOptions, fit: Fit, units: int, shape: Callable[[int], Shape], notices: Notices
) -> Size:
    """A default b is lowered to what the engine has room for. The classical bootstrap keeps no fold."""
    if size.slots >= units:
        return size
    engine, rows, terms = fit.data.engine, fit.data.rows, fit.data.basis.size
    asked = requested_size(options, units) is not None
    fitting = _most_slots(size.slots, shape, rows, max(engine.room(FOLD), 0 if asked else NEGLIGIBLE_BYTES))
    if fitting < size.slots:
        if asked or fitting < 2 * terms:
            raise _too_large(shape(size.slots), rows, fitting if fitting >= terms else 0)
        notices.warn(
            "subsample_lowered",
            f"The data call for b = {size.slots:,}, but the memory budget holds {fitting:,}, so quantiles may be off. "
            "Raise --memory.",
        )
        size = Size(fitting, "the most that the memory budget holds")
    engine.hold(FOLD, shape(size.slots).peak_bytes(rows))
    return size


def _too_large(shape: Shape, rows: int, fitting: int) -> InputError:
    smaller = f", or pass --subsample-size {fitting} or less" if fitting else ""
    return InputError(
        f"A subsample of b = {shape.groups:,} needs about {format_size(shape.peak_bytes(rows))}, which does not fit "
        f"in the memory budget. Raise --memory{smaller}."
    )
