"""From a fit and the user's options to a scheme and a subsample size that fit in memory."""

from srb_cli.bootstrap import size as sizes
from srb_cli.bootstrap.assumption import check_pooling, check_residuals
from srb_cli.bootstrap.draws import Seed
from srb_cli.bootstrap.folding import Folding
from srb_cli.bootstrap.operators import Operator
from srb_cli.bootstrap.pool import resident_bytes
from srb_cli.bootstrap.residuals import survey_residuals
from srb_cli.bootstrap.schemes import PooledScheme, RobustScheme, Scheme
from srb_cli.common.errors import InputError, counted, quoted
from srb_cli.common.notices import Notices
from srb_cli.common.options import BootstrapOptions
from srb_cli.common.resources import format_size
from srb_cli.engine.base import NEGLIGIBLE_BYTES, Workplace
from srb_cli.glm.fitting import Fit
from srb_cli.linalg.sums import Shape

FEW_CLUSTERS = 30
# How many p x R matrices are alive at once, beside those that wait for the threads.
PRODUCTS_HELD = 4


def _likely_folding(fit: Fit, options: BootstrapOptions, seed: Seed) -> Folding | None:
    """The fold that will be asked for, if b can be told before the pool is known. It is then made in the same pass."""
    data, detail = fit.data, fit.solution.point.detail
    assert detail is not None
    if options.cluster or data.engine.remote:
        return None
    size = sizes.requested_size(options, data.rows)
    if size is None:
        size = sizes.default_size(data.rows, data.basis.size, 0)
        if sizes.default_size(data.rows, data.basis.size, 1.1 * detail.kurtosis(data.rows)).slots > size.slots:
            return None
    if size.slots >= data.rows:
        return None
    folding = Folding.of(data, size.slots, None if options.fold == "paper" else seed)
    needed, workplace = folding.shape.peak_bytes(data.rows), data.engine.workplace
    if needed > (room := _fold_room(options, data.rows, data.basis.width, workplace)):
        return None
    data.engine.reserve(workplace.spare - room + needed)
    return folding


def choose_scheme(fit: Fit, options: BootstrapOptions, notices: Notices, seed: Seed | None = None) -> Scheme:
    """Give `seed` if the operator is to be built next, with that seed and these options."""
    residuals = survey_residuals(fit, options.errors, None if seed is None else _likely_folding(fit, options, seed))
    check_residuals(fit, residuals, notices)
    if options.errors == "pooled":
        check_pooling(fit, residuals, notices)
        return PooledScheme(fit, residuals)
    if options.errors == "robust":
        return RobustScheme(fit, residuals)
    from srb_cli.bootstrap.clusters import ClusterScheme

    scheme = ClusterScheme(fit, residuals)
    if scheme.units < FEW_CLUSTERS:
        notices.warn(
            "few_clusters",
            f"{quoted(options.cluster)} has only {scheme.units} clusters. With under {FEW_CLUSTERS}, intervals tend "
            "to be too narrow and p-values too small.",
        )
    return scheme


def _fold_room(options: BootstrapOptions, rows: int, width: int, workplace: Workplace) -> int:
    products = 8 * width * options.resamples * (PRODUCTS_HELD + 2 * workplace.threads)
    if products > workplace.ceiling:
        raise InputError(
            f"{options.resamples:,} resamples of {counted(width, 'term')} need about {format_size(products)}, more "
            f"than the memory budget. Raise --memory, or lower --resamples (-R) to "
            f"{options.resamples * workplace.ceiling // products}."
        )
    pool = resident_bytes(rows, workplace) if options.errors == "pooled" else 0
    asked = sizes.requested_size(options, max(rows, 1)) is not None
    return max(
        workplace.spare - pool - products, min(workplace.budget if asked else workplace.ceiling, NEGLIGIBLE_BYTES)
    )


def check_request(
    options: BootstrapOptions, rows: int, dense_width: int, cell_counts: list[int], workplace: Workplace
) -> None:
    """Refuse early a b or an R that the memory budget cannot hold."""
    width = dense_width + sum(cell_counts)
    options.check_replicates(width - len(cell_counts) or 1)
    room, size = _fold_room(options, rows, width, workplace), sizes.requested_size(options, rows)
    if size is None or options.cluster:
        return

    def peak_bytes(slots: int) -> int:
        return Shape.of(slots, rows, dense_width, cell_counts).peak_bytes(rows)

    if (fitting := sizes.largest_fitting(size.slots, rows, room, peak_bytes)) < size.slots:
        raise sizes.too_large(size.slots, fitting, peak_bytes(size.slots))


def settle_size(scheme: Scheme, options: BootstrapOptions, notices: Notices) -> sizes.Size:
    data = scheme.fit.data
    size = sizes.choose_size(options, scheme.units, data.basis.size, scheme.residuals.kurtosis, notices)
    room = _fold_room(options, data.rows, data.basis.width, data.engine.workplace)

    def peak_bytes(slots: int) -> int:
        return scheme.fold_shape(slots).peak_bytes(data.rows)

    if (fitting := sizes.largest_fitting(size.slots, scheme.units, room, peak_bytes)) < size.slots:
        if sizes.requested_size(options, scheme.units) is not None or fitting < 2 * data.basis.size:
            raise sizes.too_large(size.slots, fitting if fitting >= data.basis.size else 0, peak_bytes(size.slots))
        notices.warn(
            "subsample_lowered",
            f"The data call for b = {size.slots:,}, but the memory budget holds {fitting:,}, so quantiles may be off. "
            "Raise --memory.",
        )
        size = sizes.Size(fitting, "the most that the memory budget holds")
    fold = peak_bytes(size.slots) if size.slots < scheme.units else 0
    data.engine.reserve(data.engine.workplace.spare - room + fold)
    return size


def check_rank(operator: Operator, notices: Notices) -> None:
    scheme, terms = operator.scheme, operator.basis.size
    if scheme.meat is not None and operator.rank < terms:
        unit = "row" if isinstance(scheme, RobustScheme) else "cluster"
        notices.warn(
            "singular_scores",
            f"The {unit}s vary in only {operator.rank:,} of the model's {terms:,} directions. A term that rests on a "
            f"single {unit}, such as its own level, gets a standard error that is too small.",
        )
