"""The meat for a stratified sample of units, drawn with replacement (Binder, 1983), as in R's svyglm.

It is the sum over the strata of n / (n - 1) times the squares of the units' scores about their stratum's mean. A
stratum's n counts all its units, since one with no row in the domain has a score of 0.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.errors import InputError, listed, quoted
from srb_cli.covariance.bread import Bread
from srb_cli.covariance.clustered import ClusterScores
from srb_cli.design.blocks import Block
from srb_cli.design.keys import Distinct
from srb_cli.design.survey import SurveyDesign
from srb_cli.glm.fit import Fit
from srb_cli.linalg.symmetric import Symmetric
from srb_cli.results.fit import SurveySummary


class SurveyMeat(NamedTuple):
    # In parameters.
    meat: Array
    # None where each row is a unit.
    clusters: ClusterScores | None
    summary: SurveySummary


def _strata(block: Block) -> Distinct:
    assert block.clusters is not None
    return Distinct.of(block.clusters[-1])


def _scores(bread: Bread, design: SurveyDesign, factors: Array, block: Block) -> Array:
    """The rows' scores, each times the factor of its stratum."""
    if block.clusters is None or design.strata_column is None:
        return np.asarray(bread.scores(block) * factors[0])
    return np.asarray(bread.scores(block) * factors[np.searchsorted(design.strata, block.clusters[-1])])


def _row_squares(bread: Bread, design: SurveyDesign, factors: Array, block: Block) -> Symmetric:
    return block.matrix.gram(block.per_copy(_scores(bread, design, factors, block) ** 2))


def survey_meat(fit: Fit, design: SurveyDesign) -> SurveyMeat:
    """The covariance of the sampling units' scores within strata, in parameters, as R's svyglm (Binder, 1983)."""
    data, bread, spare = fit.data, Bread.of(fit), (design.units - 1).clip(1)
    strata = data.null_design().total(_strata).keys() if design.strata_column else design.strata
    if lonely := sorted(design.lonely[key] for key in strata.tolist() if key in design.lonely and design.strata_column):
        raise InputError(
            f"One sampling unit cannot show a variance, and in {quoted(design.strata_column or '')} there is only one "
            f"in the {'strata' if lonely[1:] else 'stratum'} {listed(lonely)}. Merge each with a similar stratum, as "
            "with --define and ifelse(). If the file was cut to a subgroup, use the whole file and --where."
        )
    clusters, factors = None, np.sqrt(design.units / spare)
    if design.cluster_column:
        clusters = ClusterScores(fit, (0,), partial(_scores, bread, design, factors), 1.0)
        meat, units = clusters.meat, clusters.count
    else:
        meat, units = data.basis.square(data.total(partial(_row_squares, bread, design, factors))), data.observations
    if units <= len(strata):
        raise InputError(
            "The rows used lie in one sampling unit of each stratum, which leaves the design no degrees of freedom. "
            "Widen --where, or merge strata."
        )
    # A single stratum's scores add up to 0.
    if len(strata) > 1:
        meat = meat - ClusterScores(fit, (-1,), partial(_scores, bread, design, spare**-0.5), 1.0).meat
    return SurveyMeat(meat, clusters, SurveySummary(design.strata_column, len(strata), units, units - len(strata)))
