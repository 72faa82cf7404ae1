"""Checks what the bootstrap assumes of the residuals: that they are many, and that none outweighs the rest."""

from collections.abc import Callable

from srb_cli.bootstrap.clusters import ClusterScheme
from srb_cli.bootstrap.schemes import PooledScheme, RobustScheme, Scheme
from srb_cli.bootstrap.srb import Operator
from srb_cli.common.arrays import EPSILON
from srb_cli.common.errors import counted, quoted
from srb_cli.common.notices import Notices
from srb_cli.common.options.bootstrap import CONVENTIONS
from srb_cli.diagnostics.variances import check_pooling, residuals_vanish

FEWEST_DF = 20
FEW_CLUSTERS = 30
# In a smaller table, one row can hold half of the variance by chance.
FEWEST_FOR_DOMINANCE = 100
# Standard errors that differ from R's by more than this fraction are pointed out.
NOTABLE_DIFFERENCE = 0.05
# Weights that widen the standard errors by more than this are likely to count rows.
COUNT_LIKE = 1.25


def check_scheme(
    scheme: Scheme,
    dispersion: float,
    cluster: str | None,
    errors: str,
    plain: bool,
    name_row: Callable[[int], str],
    notices: Notices,
) -> None:
    """Warns where the residuals cannot bear these errors. `plain` says that the intervals have no correction."""
    fit, pool, pooled = scheme.fit, scheme.pool, isinstance(scheme, PooledScheme)
    exact = residuals_vanish(fit, pool, 100 * EPSILON)
    if exact:
        notices.note(
            "exact_fit",
            "The model fits exactly, so the standard errors, intervals and p-values show only rounding error. "
            "If a predictor was made from the response, leave it out with --exclude.",
        )
    dominant = pool.dominant
    matters = not (exact or (pooled and pool.fixed_variance))
    if matters and dominant.part > dominant.total / 2 and pool.size >= FEWEST_FOR_DOMINANCE:
        notices.warn(
            "dominant_residual",
            f"{name_row(dominant.position)} holds {dominant.part / dominant.total:.0%} of the "
            f"{'residuals' if pooled else 'estimates'}' variance, so the standard errors rest on it. Look there for "
            "an outlier or a slip.",
        )
    in_r = "R's are the field model_std_error of --format csv or json"
    corrected = not plain and errors not in CONVENTIONS and fit.penalty is None
    if (df := fit.residual_df) < FEWEST_DF and corrected and not pool.fixed_variance:
        notices.note(
            "few_rows",
            f"The residuals have only {counted(round(df), 'degree')} of freedom. The intervals allow for that, if the "
            "errors are roughly normal; the root's quantile does not.",
        )
    elif df < FEWEST_DF and plain:
        notices.warn(
            "few_rows",
            f"The residuals have only {counted(round(df), 'degree')} of freedom, too few for the bootstrap's standard "
            f"errors and intervals to be trusted. {in_r}.",
        )
    factor = 1.0 if exact or not dispersion else (pool.variance / dispersion) ** 0.5
    if scheme.survey:
        return
    if fit.model.binary and fit.responses.weighted_rows and factor > COUNT_LIKE:
        notices.warn(
            "weights_as_counts",
            "Each row counts as one observation, whatever its weight, so standard errors are larger than R's. If the "
            "weights count rows, pass them to --counts instead.",
        )
    elif pooled and abs(factor - 1) > NOTABLE_DIFFERENCE:
        reason = (
            "their scale is estimated from the pool of residuals, not by Pearson's statistic"
            if fit.model.family.estimates_dispersion
            else f"they follow the residuals, as in a quasi-likelihood fit, not the {fit.model.family.name} variance"
        )
        notices.note("dispersion", f"The pooled standard errors are {factor:#.3g} times R's, as {reason}. {in_r}.")
    if fit.absorbed_rank and not cluster and fit.data.basis.size:
        notices.note(
            "absorbed_unclustered",
            "The errors take the rows to be independent. Rows of one absorbed level seldom are, even with its effect "
            "taken out, so in a panel pass --cluster with the unit that is followed, such as the firm.",
        )
    if isinstance(scheme, PooledScheme):
        check_pooling(scheme, errors, notices)
    if isinstance(scheme, ClusterScheme) and scheme.clustering.repair is not None and (plain or errors in CONVENTIONS):
        notices.warn(
            "covariance_repaired",
            "The covariance from several clustering dimensions was not positive, as happens with few clusters, so its "
            "negative eigenvalues are set to 0. Compare the standard errors with those for each dimension alone.",
        )
    if cluster and scheme.units < FEW_CLUSTERS and corrected:
        notices.note(
            "few_clusters",
            f"{quoted(cluster)} has only {scheme.units} clusters. The intervals and p-values allow for that; the "
            "root's quantile does not.",
        )
    elif cluster and scheme.units < FEW_CLUSTERS:
        notices.warn(
            "few_clusters",
            f"{quoted(cluster)} has only {scheme.units} clusters. With under {FEW_CLUSTERS}, intervals tend "
            "to be too narrow and p-values too small.",
        )


def check_rank(operator: Operator, notices: Notices) -> None:
    """Warns where the scores span too few directions for the bootstrap's own intervals to hold."""
    scheme, terms, rank = operator.scheme, operator.basis.size, len(operator.lengths)
    if scheme.meat is not None and rank < terms:
        unit = "row" if isinstance(scheme, RobustScheme) else "cluster"
        notices.warn(
            "singular_scores",
            f"The {unit}s vary in only {rank:,} of the model's {terms:,} directions. A term that rests on a "
            f"single {unit}, such as its own level, gets a standard error that is too small.",
        )
