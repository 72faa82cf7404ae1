"""From a fit to the `Uncertainty` that `--errors`, `--robust` or `--cluster` asks for. docs/method.md defines each."""

import math
from typing import NamedTuple

import numpy as np

from srb_cli.bootstrap.clusters import ClusterScheme
from srb_cli.bootstrap.schemes import PooledScheme
from srb_cli.bootstrap.srb import NEGLIGIBLE, Operator
from srb_cli.common.arrays import Array
from srb_cli.common.options.bootstrap import CONVENTIONS
from srb_cli.covariance.bread import Bread, fit_sandwich, leverage_pass
from srb_cli.covariance.robust import RobustScores
from srb_cli.covariance.sandwich import Covariance
from srb_cli.inference.small_sample.profile_search import SampledRows
from srb_cli.inference.small_sample.sample import Sample
from srb_cli.inference.small_sample.satterthwaite import RowUnits, Units
from srb_cli.inference.uncertainty import Uncertainty


class Account(NamedTuple):
    """A fit's uncertainty over its user parameters, with what only joint tests and warnings need."""

    uncertainty: Uncertainty
    # The independent units, for each clustering dimension or for the rows. Empty where no correction applies.
    units: list[Units]
    # Whether a joint test takes the covariance to be estimated in every direction, as Hotelling's does.
    hotelling: bool = False


def account_for(operator: Operator, errors: str, sample: Sample | None, *, literal: bool, plain: bool) -> Account:
    """The account for the errors of this name. If `plain`, it has the replicates' covariance and no correction."""
    scheme, fit = operator.scheme, operator.fit
    negligible = NEGLIGIBLE * operator.usual_square
    # A model of absorbed effects alone has no estimate to correct.
    if plain or errors in CONVENTIONS or not fit.data.basis.size:
        df = _conventional_df(operator, errors) if errors in CONVENTIONS else math.inf
        uncertainty = Uncertainty((operator.covariance,), df, errors not in CONVENTIONS, negligible)
        # Hotelling's F is Korn and Graubard's (1990) adjusted Wald test.
        return Account(uncertainty, [], hotelling=errors == "survey")
    if isinstance(scheme, PooledScheme):
        return Account(_pooled(scheme, sample, guarded=errors == "guarded", literal=literal), [])
    if isinstance(scheme, ClusterScheme):
        return _clustered(scheme, sample, literal, negligible)
    assert scheme.meat is not None
    units: list[Units] = [RowUnits(fit, sample, heavy_tails=not literal)] if sample else []
    return _corrected((fit_sandwich(fit, scheme.meat),), fit.residual_df, literal, negligible, units)


def _conventional_df(operator: Operator, errors: str) -> float:
    """Those of R's summary.glm for "model". Sandwiches follow Stata and R's lmtest: t for linear models, else z."""
    fit, scheme = operator.fit, operator.scheme
    if scheme.survey:
        return scheme.survey.df
    if isinstance(scheme, ClusterScheme):
        return scheme.clustering.df
    estimated = fit.model.family.estimates_dispersion if errors == "model" else fit.model.linear
    return fit.residual_df if estimated else math.inf


def _pooled(scheme: PooledScheme, sample: Sample | None, *, guarded: bool, literal: bool) -> Uncertainty:
    fit, pool = scheme.fit, scheme.pool
    # With Pearson's statistic, a linear model's interval is R's, and exact for normal errors.
    variance = fit.pearson_dispersion if fit.model.family.constant_variance and pool.variance else pool.variance
    covariances = [Covariance(fit.covariance_factor, None, variance)]
    if guarded:
        observed, robust = fit.with_observed_information(scheme.observed_information), scheme.robust
        if observed is not fit or robust is None:
            summarize = leverage_pass(Bread.with_leverages(observed), RobustScores().meat)
            robust = fit_sandwich(observed, observed.data.basis.square(observed.data.total(summarize)[0]))
        covariances.append(robust)
    profiled = sample and variance > 0 and not fit.solution.on_boundary
    rows = SampledRows.of(fit, sample, variance) if sample and profiled else None
    return Uncertainty(
        tuple(covariances), math.inf if pool.fixed_variance else fit.residual_df, literal, sampled_rows=rows
    )


def _clustered(scheme: ClusterScheme, sample: Sample | None, literal: bool, negligible: float) -> Account:
    """CR2. With several dimensions, an estimand takes the largest of the multiway variance and each one's own.

    That is MacKinnon, Nielsen and Webb's (2024) cure for a multiway variance that is too small or negative.
    """
    from srb_cli.covariance.absorbed import dummies_cr2_meat, has_few_levels
    from srb_cli.inference.small_sample.cluster_units import ClusterUnits

    fit, clustering = scheme.fit, scheme.clustering
    units = [ClusterUnits(fit, sample, *each) for each in enumerate(clustering.dimensions)] if sample else []
    changes = [each.meat_change for each in units] or [np.zeros(1)] * len(clustering.dimensions)
    if sample and has_few_levels(fit) and sample.block.matrix.rows == fit.data.rows and not literal:
        changes = [
            dummies_cr2_meat(fit, sample.block, dimension) - fit.inverse_factor.around(each.meat)
            for dimension, each in enumerate(clustering.dimensions)
        ]
    meats = [fit.inverse_factor.around(clustering.meat) + sum(changes)]
    if clustering.dimensions[1:]:
        meats += [
            fit.inverse_factor.around(each.meat) + change
            for each, change in zip(clustering.dimensions, changes, strict=True)
        ]
    covariances = tuple(Covariance(fit.covariance_factor, meat) for meat in meats)
    return _corrected(covariances, clustering.df, literal, negligible, list(units))


def _corrected(
    covariances: tuple[Covariance, ...], df: float, literal: bool, negligible: float, units: list[Units]
) -> Account:
    """Satterthwaite's degrees of freedom hold for one dimension. With several, the fewest clusters set them."""
    unit_leverage, directions = None, [each.unit_leverage for each in units if len(each.unit_leverage)]
    if directions:
        # Two dimensions may share such a direction, which must count once.
        axes = directions[0].T if len(directions) == 1 else _column_space(np.vstack(directions).T)
        unit_leverage = Covariance(covariances[0].factor @ axes)
    small_sample = units[0] if len(units) == 1 else None
    return Account(Uncertainty(covariances, df, literal, negligible, unit_leverage, small_sample), units, True)


def _column_space(vectors: Array) -> Array:
    axes, lengths, _ = np.linalg.svd(vectors, full_matrices=False)
    return axes[:, lengths > 0.01]
