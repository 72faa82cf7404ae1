"""A block's products by the compiled routines, which sweep its rows once and leave the other threads free."""

from dataclasses import replace
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING

import numpy as np

from srb_cli.common.arrays import Array, packed
from srb_cli.compiled import routines
from srb_cli.linalg.coded import CodedColumns
from srb_cli.linalg.kernels import work_space
from srb_cli.linalg.symmetric import Symmetric, spans

if TYPE_CHECKING:
    from srb_cli.compiled._routines import Design
    from srb_cli.linalg.matrix import Matrix


def _optional(values: Array | None) -> Array | None:
    return None if values is None else packed(values)


def _term(part: CodedColumns) -> tuple[Array, int, Array | None]:
    return packed(part.codes, None), part.size, _optional(part.values)


def _design(matrix: "Matrix") -> "Design":
    numbers = (
        matrix.numbers if matrix.numbers.strides[1] == 8 and matrix.numbers.flags.aligned else packed(matrix.numbers)
    )
    return matrix.intercept, numbers, list(map(_term, matrix.coded))


def _records(matrix: "Matrix", cells: int) -> Array:
    """For each cell, its products with a 1, the numbers and a vector. The padding suits the processor."""
    size = (len(matrix.numbers) + 5) // 4 * 4
    records = work_space(1, cells * size).reshape(cells, size)
    records.fill(0)
    return records


def _dense_places(matrix: "Matrix") -> slice:
    return slice(1 - matrix.intercept, 1 + len(matrix.numbers))


def _by_joints(matrix: "Matrix") -> "Matrix":
    """With neighbouring factors under one code."""
    return replace(matrix, coded=[joint.cells for joint in matrix.joints])


def _to_joints(matrix: "Matrix", coefficients: Array) -> Array:
    terms = [coefficients[span] for span in spans(matrix.dense_width, matrix.sizes)]
    cells = [joint.broadcast(terms) for joint in matrix.joints]
    return np.concatenate([coefficients[: matrix.dense_width], *cells], dtype=np.float64)


def _from_joints(matrix: "Matrix", sums: Array) -> Array:
    cells = zip(matrix.joints, spans(matrix.dense_width, [joint.cells.size for joint in matrix.joints]), strict=True)
    return np.concatenate(
        [sums[: matrix.dense_width], *(each for joint, span in cells for each in joint.margins(sums[span]))]
    )


def times(matrix: "Matrix", coefficients: Array) -> Array:
    routines.multiply(_design(_by_joints(matrix)), _to_joints(matrix, coefficients), result := np.empty(matrix.rows))
    return result


def transposed_times(matrix: "Matrix", vector: Array) -> Array:
    joined = _by_joints(matrix)
    routines.add_transposed(_design(joined), packed(vector), sums := np.zeros(joined.width))
    return _from_joints(matrix, sums)


def score(
    matrix: "Matrix",
    coefficients: Array,
    response: Array,
    weights: Array | None,
    offset: Array | None,
    form: tuple[bool, float, float],
    working: Array | None = None,
) -> Array:
    """For the models that `Model.score_form` describes. The rows' IRLS weights go into `working`."""
    joined, rows = _by_joints(matrix), (packed(response), _optional(weights), _optional(offset))
    routines.add_score(
        _design(joined), _to_joints(matrix, coefficients), *rows, form, sums := np.zeros(joined.width), working
    )
    return _from_joints(matrix, sums)


def with_coded(matrix: "Matrix", dense: Array, weights: Array, vector: Array | None) -> tuple[Symmetric, list[Array]]:
    """X'WX from its dense part, and the coded part of X' times the vector."""
    sizes = matrix.sizes
    pairs = list(combinations_with_replacement(range(len(sizes)), 2))
    lengths = [sizes[one] * (sizes[other] if other > one else 1) for one, other in pairs]
    sums, flat = _records(matrix, sum(sizes)), np.zeros(sum(lengths))
    routines.add_cell_sums(_design(matrix), packed(weights), _optional(vector), sums, flat)
    terms, diagonals, tables = [sums[span].T for span in spans(0, sizes)], [], []
    for (one, other), span in zip(pairs, spans(0, lengths), strict=True):
        if other > one:
            tables.append(flat[span].reshape(sizes[one], sizes[other]))
        else:
            diagonals.append(terms[one][0].copy() if matrix.coded[one].values is None else flat[span])
    crosses = tuple(term[_dense_places(matrix)] for term in terms)
    return Symmetric(dense, crosses, tuple(diagonals), tuple(tables)), [sums[:, len(matrix.numbers) + 1]]


def cell_totals(part: CodedColumns, weights: Array) -> Array:
    routines.add_transposed(
        (False, np.empty((0, len(weights))), [_term(part)]), packed(weights), sums := np.zeros(part.size)
    )
    return sums


def group_sums(matrix: "Matrix", weights: Array, groups: CodedColumns) -> Array:
    """The weighted dense columns, a row for each, summed by group."""
    sums = _records(matrix, groups.size)
    routines.add_cell_sums(_design(replace(matrix, coded=[groups])), packed(weights), None, sums, None)
    return sums.T[_dense_places(matrix)]


def scatter(coded: list[CodedColumns], weights: Array, groups: CodedColumns, table: Array) -> None:
    """Adds the weighted dummies, summed by group, to a table with a row for each cell."""
    routines.scatter((False, np.empty((0, len(weights))), list(map(_term, [*coded, groups]))), packed(weights), table)


def add_coded_forms(matrix: "Matrix", middle: Symmetric, forms: Array) -> None:
    records, tables = _records(matrix, matrix.width - matrix.dense_width), iter(middle.tables)
    records[:, _dense_places(matrix)] = np.hstack(middle.crosses).T
    pairs = combinations_with_replacement(range(len(matrix.coded)), 2)
    flat = np.concatenate([next(tables) if other > one else middle.diagonals[one] for one, other in pairs], axis=None)
    routines.add_cell_forms(_design(matrix), records, flat, forms)
