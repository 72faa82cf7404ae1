"""A block's products by the compiled routines, which sweep its rows once and leave the other threads free."""

from dataclasses import replace
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from srb_cli import compiled
from srb_cli.common.arrays import Array, packed, packed_or_none
from srb_cli.compiled import routines
from srb_cli.linalg.coded import CodedColumns, StoredColumns
from srb_cli.linalg.kernels import work_space
from srb_cli.linalg.symmetric import Symmetric, spans

if TYPE_CHECKING:
    from srb_cli.compiled._routines import Design

# With more dense columns than this, BLAS is as quick. dense.c has room for no more.
MOST_DENSE_COLUMNS = 48


class CanonicalRows(NamedTuple):
    predictor: Array
    scores: Array
    weights: Array
    # The block's totals, the last three as in `evaluation.Detail`.
    deviance: float
    pearson: float
    weight: float
    closest: float


def serves_dense(matrix: StoredColumns) -> bool:
    """Without AVX2 in use, these routines take twice as long as BLAS."""
    return compiled.available and matrix.dense_width <= MOST_DENSE_COLUMNS and routines.has_wide_vectors()


def _term(part: CodedColumns) -> tuple[Array, int, Array | None]:
    return packed(part.codes, None), part.size, packed_or_none(part.values)


def _dense_design(matrix: StoredColumns) -> "Design":
    numbers = matrix.numbers
    return matrix.intercept, numbers if numbers.strides[1] == 8 and numbers.flags.aligned else packed(numbers), []


def _design(matrix: StoredColumns) -> "Design":
    return *_dense_design(matrix)[:2], list(map(_term, matrix.coded))


def _records(matrix: StoredColumns, cells: int) -> Array:
    """For each cell, its products with a 1, the numbers and a vector. The padding suits the processor."""
    size = (len(matrix.numbers) + 5) // 4 * 4
    records = work_space(1, cells * size).reshape(cells, size)
    records.fill(0)
    return records


def _dense_fields(matrix: StoredColumns) -> slice:
    return slice(1 - matrix.intercept, 1 + len(matrix.numbers))


def times(matrix: StoredColumns, coefficients: Array) -> Array:
    """X coefficients, shape (rows,), for a vector in block columns."""
    routines.multiply(_design(matrix), packed(coefficients), result := np.empty(matrix.rows))
    return result


def transposed_times(matrix: StoredColumns, vector: Array) -> Array:
    """X' vector, in block columns."""
    routines.add_transposed(_design(matrix), packed(vector), sums := np.zeros(matrix.width))
    return sums


def score(
    matrix: StoredColumns,
    coefficients: Array,
    response: Array,
    weights: Array | None,
    offset: Array | None,
    form: tuple[bool, float, float],
    term: int | None = None,
) -> tuple[Array, Array | None]:
    """The score X's for a model that `Model.score_form` describes, and a coded `term`'s part of X'WX's diagonal."""
    sums, diagonal = np.zeros(matrix.width), None if term is None else np.zeros(matrix.coded[term].size)
    rows = packed(response), packed_or_none(weights), packed_or_none(offset)
    routines.add_score(_design(matrix), packed(coefficients), *rows, form, sums, term or 0, diagonal)
    return sums, diagonal


def canonical_rows(
    matrix: StoredColumns,
    coefficients: Array,
    response: Array,
    weights: Array | None,
    offset: Array | None,
    logistic: bool,
    clipping: float,
) -> CanonicalRows | None:
    """The rows of a logistic or Poisson model at these coefficients. None if a predictor is beyond the clipping."""
    out, totals = np.empty((3, matrix.rows)), np.empty(5)
    rows = packed(response), packed_or_none(weights), packed_or_none(offset)
    routines.evaluate_rows(_design(matrix), packed(coefficients), *rows, logistic, clipping, out, totals)
    return None if totals[-1] else CanonicalRows(*out, *totals[:-1].tolist())


def fold(matrix: StoredColumns, weights: Array, start: int, slots: int) -> Array:
    """The weighted dense columns, a row for each, summed into the slots from `start` on."""
    routines.add_fold(
        _dense_design(matrix), packed(weights), start, slots, sums := np.zeros((matrix.dense_width, slots))
    )
    return sums


def dense_gram(matrix: StoredColumns, weights: Array, vector: Array | None) -> Array:
    """The dense part of X'WX, with a last row for X' times the vector."""
    gram = np.zeros((matrix.dense_width + 1, matrix.dense_width))
    routines.add_gram(_dense_design(matrix), packed(weights), packed_or_none(vector), gram)
    return gram


def single_precision_forms(matrix: StoredColumns, middle: Array) -> Array:
    """x' M x for each row x of a dense design, computed in float32."""
    routines.single_precision_forms(_design(matrix), packed(middle, np.float32), forms := np.empty(matrix.rows))
    return forms


def with_coded(
    matrix: StoredColumns, dense: Array, weights: Array, vector: Array | None
) -> tuple[Symmetric, list[Array]]:
    """X'WX from its dense part, and the coded part of X' times the vector."""
    sizes = matrix.sizes
    pairs = list(combinations_with_replacement(range(len(sizes)), 2))
    lengths = [sizes[one] * (sizes[other] if other > one else 1) for one, other in pairs]
    sums, flat = _records(matrix, sum(sizes)), np.zeros(sum(lengths))
    routines.add_cell_sums(_design(matrix), packed(weights), packed_or_none(vector), sums, flat)
    terms, diagonals, tables = [sums[span].T for span in spans(0, sizes)], [], []
    for (one, other), span in zip(pairs, spans(0, lengths), strict=True):
        if other > one:
            tables.append(flat[span].reshape(sizes[one], sizes[other]))
        else:
            diagonals.append(terms[one][0].copy() if matrix.coded[one].values is None else flat[span])
    crosses = tuple(term[_dense_fields(matrix)] for term in terms)
    return Symmetric(dense, crosses, tuple(diagonals), tuple(tables)), [sums[:, len(matrix.numbers) + 1]]


def group_sums(matrix: StoredColumns, weights: Array, groups: CodedColumns) -> Array:
    """The weighted dense columns, a row for each, summed by group."""
    sums = _records(matrix, groups.size)
    routines.add_cell_sums(_design(replace(matrix, coded=[groups])), packed(weights), None, sums, None)
    return sums.T[_dense_fields(matrix)]


def scatter(coded: list[CodedColumns], weights: Array, groups: CodedColumns, table: Array) -> None:
    """Adds the weighted dummies, summed by group, to a table with a row for each cell."""
    routines.scatter((False, np.empty((0, len(weights))), list(map(_term, [*coded, groups]))), packed(weights), table)


def add_coded_forms(matrix: StoredColumns, middle: Symmetric, forms: Array) -> None:
    """Adds to `forms` the part of each row's x' M x that involves a coded column."""
    records, tables = _records(matrix, matrix.width - matrix.dense_width), iter(middle.tables)
    records[:, _dense_fields(matrix)] = np.hstack(middle.crosses).T
    pairs = combinations_with_replacement(range(len(matrix.coded)), 2)
    flat = np.concatenate([next(tables) if other > one else middle.diagonals[one] for one, other in pairs], axis=None)
    routines.add_cell_forms(_design(matrix), records, flat, forms)
