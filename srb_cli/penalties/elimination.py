"""Takes a large random intercept out of a fit, as absorbed effects are, so that no later step grows with it.

Given the other parameters, the levels' effects are independent: level l has the precision d_l, and falls by r_l' b as
those parameters rise by b. So the others are a penalized fit of their own, on the columns x - r_l.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError
from srb_cli.design.basis import Basis
from srb_cli.design.blocks import Block
from srb_cli.design.encoder import Encoder
from srb_cli.design.fixed_effects import FixedEffects
from srb_cli.design.keys import label_keys
from srb_cli.design.layout import lay_out
from srb_cli.engine.base import Chunk
from srb_cli.glm.fit import Fit
from srb_cli.glm.irls import Curvature
from srb_cli.glm.model import Model
from srb_cli.linalg.matrix import Matrix
from srb_cli.linalg.symmetric import Symmetric
from srb_cli.penalties.fitting import SmoothedFit
from srb_cli.penalties.terms import Smooth, largest_random_intercept
from srb_cli.tables.columns import Coded

KEPT_ARRAYS = ("response", "weights", "trials", "counts", "clusters", "origin")


@structure
class Eliminated:
    """The levels of the random intercept that was taken out, with the new level last."""

    smooth: Smooth
    names: list[str]
    estimates: Array
    # The r_l, as (levels, user parameters of the smaller fit), and the d_l.
    regressions: Array
    precisions: Array


@structure
class _Projection:
    model: Model
    # The whole fit's coefficients in block columns, and the smaller one's parameters.
    coefficients: Array
    parameters: Array
    # The random intercept's index among the coded terms, and the other parameters' block columns once it is gone.
    term: int
    indexes: Array
    regressions: Array
    precisions: Array

    def of_block(self, block: Block) -> tuple[Array, Array, Array]:
        """The projected columns, an offset with the rest of the predictor, and each row's leverage on its level."""
        coded, predictor = list(block.matrix.coded), block.predictor(self.coefficients)
        codes = coded.pop(self.term).codes
        columns = Matrix(block.matrix.intercept, block.matrix.numbers, coded).to_array()[self.indexes]
        columns -= self.regressions.take(codes, axis=1)
        leverages = self.model.rows(block, predictor).weights / self.precisions[codes]
        return columns, predictor - self.parameters @ columns, leverages


def _project(projection: _Projection, chunk: Chunk, blocks: list[Block]) -> Chunk:
    joined = map(partial(np.concatenate, axis=-1), zip(*map(projection.of_block, blocks), strict=True))
    kept: Chunk = {key: chunk[key] for key in KEPT_ARRAYS if key in chunk}
    return kept | dict(zip(("numbers", "offset", "absorbed_leverages"), joined, strict=True))


def hand_on(smoothed: SmoothedFit, encoder: Encoder) -> tuple[Fit, Encoder, Eliminated | None]:
    """The fit with its penalty as a square matrix, ready for the bootstrap, and the encoder that goes with it."""
    whole, quadratic = smoothed.fit, smoothed.penalty.quadratic
    basis, layout, point = whole.data.basis, whole.data.basis.layout, whole.solution.point
    if (number := largest_random_intercept(layout)) is None:
        return replace(whole, penalty=np.diag(quadratic)), encoder, None
    term, terms = layout.predictors.terms[number], layout.predictors.terms
    (smooth,) = (each for each in smoothed.smooths if each.term == term)
    own, others = smooth.parameters, np.delete(np.arange(basis.size), smooth.parameters)
    if not len(others):
        raise InputError(f"The model has no term beside {term.name}. Keep its intercept.")
    assert point.information is not None
    rows = point.information.assemble(without=slice(own[0], own[-1] + 1))
    regressions = rows[:, own] / (precisions := point.information.diagonal()[own])
    information = Symmetric(rows[:, others] - rows[:, own] @ regressions.T, (), (), ())
    penalty = np.diag(quadratic[others]) + (regressions * quadratic[own]) @ regressions.T

    # The projected columns are made of the centred ones, and `r_factor` leads from the user's parameters to theirs.
    predictors, centring = replace(layout.predictors, terms=terms[:number] + terms[number + 1 :]), np.eye(len(others))
    centring[0, : basis.dense_size] += basis.dense_centres
    columns, indexes, gone = basis.columns[others], basis.indexes[others], basis.columns[own]
    columns, indexes = (each - len(own) * (others > own[0]) for each in (columns, indexes))
    smaller = Basis(lay_out(predictors, layout.levels), basis.centres, columns, centring, projected=True)
    coded = layout.predictors.coded_terms.index(term)
    parameters = point.parameters[others]
    projection = _Projection(whole.model, whole.coefficients, parameters, coded, indexes, regressions, precisions)
    data = replace(whole.data.rewritten(partial(_project, projection)), basis=smaller)

    point = replace(point, parameters=parameters, score=point.score[others], information=information)
    estimates, estimate = whole.solution.estimate[own], whole.solution.estimate[others]
    fit = replace(
        whole,
        data=data,
        solution=replace(whole.solution, point=point, curvature=Curvature.at(point), estimate=estimate),
        aliases=np.delete(whole.aliases, gone, axis=1),
        recessions=np.delete(whole.recessions, gone, axis=1),
        penalty=penalty,
    )
    names = [layout.names[column] for column in gone]
    eliminated = Eliminated(smooth, names, estimates, regressions.T @ centring, precisions)
    return fit, _with_effects(encoder, number, estimates), eliminated


def _with_effects(encoder: Encoder, number: int, estimates: Array) -> Encoder:
    """The encoder with this term's levels looked up by their keys, and added to the offset."""
    (factor,) = encoder.specification.predictors.terms[number].factors
    levels, specification = encoder.levels[factor], encoder.narrowed(without_terms=[number]).specification
    labels: list[str | None] = [*(levels.spellings or levels.labels)[:-1]]
    order = np.argsort(keys := label_keys(Coded(np.arange(len(labels)), labels)))
    effects = FixedEffects((len(keys),), keys[order], estimates[order], np.zeros(len(keys)), {}, random=True)
    predictors = replace(specification.predictors, absorbed=((factor.expression,),))
    return replace(encoder, specification=replace(encoder.specification, predictors=predictors), effects=effects)
