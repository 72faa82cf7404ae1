"""Finds aliased columns, and orthogonalizes ill-conditioned ones with a blockwise QR."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.design.basis import Basis
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.glm.costs import FIRST_STEP, sample_of
from srb_cli.glm.model import Model
from srb_cli.linalg.cholesky import (
    InverseCholesky,
    SingularError,
    independent_columns,
    inflation,
    inverse_cholesky,
    null_vectors,
)
from srb_cli.linalg.qr import RFactor, r_factor
from srb_cli.linalg.symmetric import Symmetric

# X'X loses as many digits as the inflation has. Up to this, eight are left.
LARGEST_INFLATION = 1e8
SUSPECT_PIVOT = 1e-9
# A column is aliased if what the earlier ones leave of it is below a fraction of its own length (R's `glm` uses the
# same one), plus what rounding the data to 15 digits could explain.
OWN_TOLERANCE = 1e-11
ROUNDING_TOLERANCE = 1e-13
# With more cells than this, the dense columns alone are tried first, so that the codes can stay codes.
FEW_CELLS = 200


class Dependence(NamedTuple):
    """The parameters that stay, and for each other one a combination of columns that is zero in every row."""

    kept: Array
    vectors: Array
    lengths: Array
    # The R factor of the leading columns that stay, if they need orthogonalizing.
    r_factor: Array | None = None


def _uncentred_lengths(basis: Basis, lengths: Array) -> Array:
    uncentred = lengths.copy()
    uncentred[: basis.dense_size] += np.abs(basis.dense_centres) * lengths[:1]
    return uncentred


def _rounding_pivots(basis: Basis, gram: Array | Symmetric) -> Array:
    """The pivots that the data's rounding could explain: large only for a column that hardly leaves its centre."""
    lengths = np.sqrt(gram.diagonal())
    return (2 * ROUNDING_TOLERANCE * _uncentred_lengths(basis, lengths) / np.where(lengths > 0, lengths, 1)) ** 2


def well_conditioned(basis: Basis, gram: Array | Symmetric, inverse_factor: InverseCholesky) -> bool:
    """Whether normal equations with this Gram matrix of the parameters keep eight digits."""
    inflations = inflation(gram, inverse_factor)
    if basis.r_factor is None and (inflations * _rounding_pivots(basis, gram) > 1).any():
        return False
    return bool(inflations.max(initial=1) <= LARGEST_INFLATION)


def _tolerances(basis: Basis, lengths: Array, vectors: Array, dropped: Array) -> Array:
    return OWN_TOLERANCE * lengths[dropped] + ROUNDING_TOLERANCE * (
        _uncentred_lengths(basis, lengths) @ np.abs(vectors)
    )


def plain_gram(block: Block) -> Symmetric:
    """The block's part of X'X, unweighted, in block columns."""
    return block.matrix.gram(None)


def find_dependence(data: Data) -> Dependence:
    """Which parameters the rows determine. Of dependent columns the last goes, as in R. Not for orthogonalized data."""
    basis = data.basis
    if thinning := sample_of(data, FIRST_STEP):
        with data.sample(thinning) as sample:
            gram = basis.square(sample.total(plain_gram)) * (data.rows / sample.rows)
        if (found := _from_gram(data, gram, sampled=True)) is not None:
            return found
    gram = basis.square(data.total(plain_gram))
    if (found := _from_gram(data, gram)) is not None:
        return found
    lengths = np.sqrt(gram.diagonal())
    if basis.size - basis.dense_size > FEW_CELLS and basis.dense_size:
        found = _from_r_factor(basis, _r_factor(data, basis.dense_size, None), lengths)
        trial = data.with_basis(replace(basis.keeping(found.kept), r_factor=found.r_factor))
        gram = trial.basis.square(trial.total(plain_gram))
        try:
            if well_conditioned(trial.basis, gram, inverse_cholesky(gram)):
                return found
        except SingularError:
            pass
    return _from_r_factor(basis, _r_factor(data, basis.size, None), lengths)


def _residual(vector: Array, block: Block) -> tuple[float, Array]:
    residual = block.matrix.times(vector)
    return float(residual @ residual), block.matrix.transposed_times(residual)


def _from_gram(data: Data, gram: Array, *, sampled: bool = False) -> Dependence | None:
    """X'X cannot tell an aliased column from a nearly aliased one, so its verdict is checked on the rows."""
    basis, order = data.basis, np.argsort(data.basis.columns)
    floors = np.maximum(SUSPECT_PIVOT, _rounding_pivots(basis, gram))
    kept = np.zeros(basis.size, bool)
    kept[order] = independent_columns(gram[np.ix_(order, order)], floors[order])
    try:
        inverse_factor = inverse_cholesky(rest := gram[np.ix_(kept, kept)])
    except SingularError:
        return None
    if not well_conditioned(basis.keeping(kept), rest, inverse_factor):
        return None
    vectors = null_vectors(gram, kept)
    lengths = np.sqrt(gram.diagonal())
    tolerances = _tolerances(basis, lengths, vectors, ~kept)
    if sampled:
        # A column that is 0 in the sample need not be in all rows.
        tolerances = np.maximum(tolerances, 1e-100)
    if count := np.count_nonzero(tolerances):
        # One random mixture tests all the vectors in a single pass.
        mixture = np.random.default_rng(0).uniform(1, 2, count) / tolerances[tolerances > 0]
        square, products = data.total(partial(_residual, basis.expand(vectors[:, tolerances > 0] @ mixture)))
        explained = 0 if sampled else np.sum(inverse_factor.times(products[basis.indexes][kept]) ** 2)
        if not square - explained <= 4 * count:
            return None
    return Dependence(kept, vectors, lengths)


def _block_factor(indexes: Array, scale: Callable[[Block], Array] | None, block: Block) -> RFactor:
    return RFactor.of(block.matrix, indexes, np.ones(block.matrix.rows) if scale is None else scale(block))


def _r_factor(data: Data, size: int, scale: Callable[[Block], Array] | None) -> Array:
    """Of the first `size` parameters' columns."""
    return data.total(partial(_block_factor, data.basis.indexes[:size], scale)).factor


def _from_r_factor(basis: Basis, factor: Array, lengths: Array) -> Dependence:
    """Gram-Schmidt on the R factor's columns, in the user's order, twice over for accuracy."""
    size = len(factor)
    kept = np.ones(basis.size, bool)
    # The orthonormal columns so far, each also as a combination of the design's columns.
    axes, combinations = np.zeros((size, 0)), np.zeros((basis.size, 0))
    vectors = {}
    for column in np.argsort(basis.columns[:size]):
        rest, vector = factor[:, column], np.eye(1, basis.size, column)[0]
        for _ in range(2):
            parts = axes.T @ rest
            rest, vector = rest - axes @ parts, vector - combinations @ parts
        length = np.linalg.norm(rest)
        if length <= _tolerances(basis, lengths, vector, column):
            kept[column], vectors[column] = False, vector
        else:
            axes, combinations = (
                np.column_stack([axes, rest / length]),
                np.column_stack([combinations, vector / length]),
            )
    stacked = np.array([vectors[column] for column in sorted(vectors)]).reshape(-1, basis.size).T
    return Dependence(kept, stacked, lengths, r_factor(factor[:, kept[:size]]))


def _root_weights(model: Model, coefficients: Array, block: Block) -> Array:
    return np.sqrt(model.rows(block, block.predictor(coefficients)).weights)


def orthogonalize_at(data: Data, model: Model, parameters: Array) -> tuple[Data, Array]:
    """The data in columns that are orthonormal under the weights at `parameters`, and that point in the new ones."""
    old = data.basis
    plain, coefficients = data.with_basis(replace(old, r_factor=None)), old.unwhiten(parameters)
    dense_first = old.r_factor is None and old.size - old.dense_size > FEW_CELLS and old.dense_size > 1
    scale = partial(_root_weights, model, plain.basis.expand(coefficients))
    factor = _r_factor(plain, old.dense_size if dense_first else old.size, scale)
    if not (np.isfinite(factor).all() and (factor.diagonal() > 1e-14 * np.linalg.norm(factor, axis=0)).all()):
        raise SingularError(parameters)
    basis = replace(old, r_factor=factor)
    return data.with_basis(basis), basis.whiten(coefficients)


def in_user_terms(basis: Basis, dependence: Dependence) -> Array:
    """The null vectors, (vectors, layout columns), with rounding error set to exactly zero."""
    parts = np.abs(dependence.vectors) * dependence.lengths[:, None]
    vectors = np.where(parts >= 1e-7 * parts.max(axis=0, initial=0), dependence.vectors, 0)
    user = basis.to_user(vectors)
    if basis.layout.predictors.intercept:
        sizes = np.abs(vectors[0]) + np.abs(basis.dense_centres) @ np.abs(vectors[: basis.dense_size])
        user[0, np.abs(user[0]) <= 1e-9 * sizes] = 0
    rows = np.zeros((user.shape[1], len(basis.layout.names)))
    rows[:, basis.columns] = user.T
    return rows
