"""From a fit and the user's options to a scheme, and to subsample sizes that fit in memory."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import partial

from srb_cli.bootstrap.leverage_sample import choose_sampling
from srb_cli.bootstrap.pool import partial_sum_count
from srb_cli.bootstrap.residuals import Request, measure_residuals
from srb_cli.bootstrap.schemes import PooledScheme, RobustScheme, Scheme, row_fold_shape
from srb_cli.bootstrap.size import Size, choose_size, requested_size
from srb_cli.common.errors import InputError
from srb_cli.common.notices import Notices
from srb_cli.common.options import BootstrapOptions
from srb_cli.common.resources import format_size
from srb_cli.engine.base import NEGLIGIBLE_BYTES, Engine
from srb_cli.glm.fit import Fit
from srb_cli.linalg.sums import Shape

FOLD = "the fold"
# How many p x R matrices are alive at once, beside those that wait for the threads.
PRODUCTS_HELD = 4


def prepare(fit: Fit, options: BootstrapOptions, notices: Notices) -> tuple[Scheme, Size]:
    """For one operator, to be built with these options and their seed."""
    data = fit.data
    if options.fold == "paper" or options.cluster:
        # Here b depends on the residuals or on the number of clusters.
        scheme = choose_scheme(fit, options, [data.rows], sample=options.fold != "paper")
        return scheme, settle_size(scheme, options, notices)
    size = choose_size(options, data.rows, data.basis.size, None, notices)
    size = _hold_fold(size, options, fit, data.rows, partial(row_fold_shape, data), notices)
    return choose_scheme(fit, options, [size.slots], fold=size.slots < data.rows, sample=True), size


def choose_scheme(
    fit: Fit, options: BootstrapOptions, sizes: Sequence[int], *, fold: bool = False, sample: bool = False
) -> Scheme:
    """For operators of these sizes. The same pass can make the first one's `fold`, and the leverage `sample`."""
    rows, pooled = fit.data.rows, options.errors == "pooled"
    if fit.data.observations > rows:
        # Even the classical bootstrap then draws sums.
        sizes = [min(slots, rows - 1) for slots in sizes]
    folded = [slots for slots in sizes if slots < rows]
    request = Request(
        options.errors,
        options.pool == "weighted",
        (options.seed,),
        whole_pool=pooled and len(folded) < len(sizes),
        partial_sums=partial_sum_count(rows, max(*folded, 1)) if pooled and folded else 0,
        fold=row_fold_shape(fit.data, sizes[0]) if fold else None,
        sampling=choose_sampling(fit, options.errors) if sample else None,
    )
    residuals = measure_residuals(fit, request)
    if not options.cluster:
        return (PooledScheme if pooled else RobustScheme)(fit, residuals)
    from srb_cli.bootstrap.clusters import ClusterScheme
    from srb_cli.bootstrap.multiway import MultiwayScheme

    kinds = len(options.cluster)
    return ClusterScheme(fit, residuals) if kinds == 1 else MultiwayScheme(fit, residuals, kinds)


def settle_size(scheme: Scheme, options: BootstrapOptions, notices: Notices) -> Size:
    kurtosis = scheme.residuals.kurtosis if options.fold == "paper" else None
    size = choose_size(options, scheme.units, scheme.fit.data.basis.size, kurtosis, notices)
    return _hold_fold(size, options, scheme.fit, scheme.units, scheme.fold_shape, notices)


def check_request(options: BootstrapOptions, rows: int, dense_width: int, sizes: list[int], engine: Engine) -> None:
    """Refuse early a b or an R that the memory budget cannot hold."""
    width = dense_width + sum(sizes)
    options.check_replicates(width - len(sizes) or 1)
    each = 8 * width * (PRODUCTS_HELD + 2 * engine.workplace.threads)
    cure = f"lower --resamples (-R) to {engine.workplace.ceiling // max(each, 1)}"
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
