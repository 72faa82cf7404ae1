"""A block's operations against the same ones on its dummies written out."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from srb_cli.engine.summaries import add_up
from srb_cli.linalg.cholesky import independent_whitener, inverse_cholesky
from srb_cli.linalg.coded import CodedColumns
from srb_cli.linalg.matrix import Matrix
from srb_cli.linalg.sums import GroupSums, Shape
from srb_cli.linalg.symmetric import Symmetric, submatrix


@settings(max_examples=100)
@given(
    st.sampled_from([1, 51, 9003]),
    st.sampled_from([0, 1, 2, 3, 4, 40]),
    st.lists(st.tuples(st.sampled_from([1, 2, 5, 40]), st.booleans()), max_size=4),
    st.booleans(),
)
def test_every_operation(each_way, rows, width, factors, intercept):
    random = np.random.default_rng(rows + width)
    dense = random.normal(size=(width if factors or intercept else width + 1, rows))
    coded = [
        CodedColumns(random.integers(0, size, rows, kind), size, random.normal(size=rows) if scaled else None)
        for (size, scaled), kind in zip(factors, (np.uint8, np.intp, np.uint16, np.int32), strict=False)
    ]
    dummies = [np.eye(size)[codes] * (1 if values is None else values[:, None]) for codes, size, values in coded]
    matrix, whole = Matrix(intercept, dense, coded), np.hstack([np.ones((rows, int(intercept))), dense.T, *dummies])
    weights, vectors = random.random(rows), random.normal(size=(rows, 3))
    square = random.normal(size=(whole.shape[1],) * 2)
    square += square.T
    gram, product = matrix.gram_and_product(weights, vectors[:, 0])
    signed, signed_product = matrix.gram_and_product(weights - 0.5, vectors[:, 1], signed=True)
    pairs = {
        "times": (matrix.times(square[0]), whole @ square[0]),
        "times a matrix": (matrix.times(square), whole @ square),
        "transposed": (matrix.transposed_times(weights), whole.T @ weights),
        "project": (matrix.project(weights, vectors), (whole.T * weights) @ vectors),
        "gram": (matrix.gram(weights).assemble(), (whole.T * weights) @ whole),
        "gram with a product": (gram.assemble(), (whole.T * weights) @ whole),
        "its product": (product, whole.T @ vectors[:, 0]),
        "signed gram": (signed.assemble(), (whole.T * (weights - 0.5)) @ whole),
        "signed product": (signed_product, whole.T @ vectors[:, 1]),
        "written out": (matrix.to_array(), whole.T),
        "plain gram": (matrix.gram(None).assemble(), whole.T @ whole),
        "forms": (
            matrix.quadratic_forms(
                Symmetric.split(square, np.arange(len(square)), matrix.dense_width, [size for size, _ in factors])
            ),
            ((whole @ square) * whole).sum(axis=1),
        ),
    }
    some = np.flatnonzero(random.random(len(square)) < 0.7)
    pairs["some columns"] = gram.of_columns(some).assemble(), ((whole.T * weights) @ whole)[np.ix_(some, some)]
    assert (matrix.product_bounds(square) >= np.abs(whole @ square).max(axis=1) * (1 - 1e-12)).all()
    for name, (found, expected) in pairs.items():
        np.testing.assert_allclose(found, expected, 1e-9, 1e-9, err_msg=name)


@pytest.mark.parametrize("sizes", [[100], [70, 90], [3, 1300, 1250]])
@pytest.mark.parametrize(("width", "in_parts"), [(0, False), (3, False), (0, True), (3, True)])
def test_the_inverse_factor_of_a_matrix_with_diagonal_blocks(sizes, width, in_parts):
    random, rows = np.random.default_rng(0), 20 * sum(sizes)
    coded = [CodedColumns(random.integers(0, size, rows), size, random.normal(size=rows)) for size in sizes]
    matrix = Matrix(False, random.normal(size=(width, rows)), coded)
    gram = matrix.gram(random.random(rows))
    ridged = gram.with_diagonal(gram.diagonal() + (ridge := random.random(matrix.width)))
    factor = inverse_cholesky(ridged if in_parts else ridged.assemble())
    inverse = np.linalg.inv(gram.assemble() + np.diag(ridge))
    assert len(factor.scales) >= max(sizes)
    np.testing.assert_allclose(factor.inverse(), inverse, 0, 1e-12)


@pytest.mark.parametrize("sparse", [(False, False), (True, False), (False, True), (True, True)])
@pytest.mark.parametrize("folding", [True, False])
@pytest.mark.parametrize("gram_groups", [500, 10**6])
def test_sums_by_group(each_way, monkeypatch, sparse, folding, gram_groups):
    monkeypatch.setattr("srb_cli.linalg.sums.SPARSE_GRAM_GROUPS", gram_groups)
    random, rows, groups = np.random.default_rng(0), 9001, 2100
    coded = [
        CodedColumns(random.integers(0, 30, rows), 30, None),
        CodedColumns(random.integers(0, 7, rows), 7, random.normal(size=rows)),
    ]
    matrix, weights = Matrix(True, random.normal(size=(4, rows)), coded), random.normal(size=rows)
    members = np.arange(rows) % groups if folding else random.integers(0, groups, rows)
    expected, shape = np.zeros((groups, matrix.width)), Shape(groups, 5, (30, 7), sparse)
    np.add.at(expected, members, matrix.to_array().T * weights[:, None])

    def part(rows):
        if folding:
            return GroupSums.folding(shape, matrix.select(rows), weights[rows], rows.start)
        return GroupSums.grouping(shape, matrix.select(rows), weights[rows], np.arange(groups), members[rows])

    sums, vectors = add_up(map(part, [slice(0, 5000), slice(5000, rows)])).finish(), random.normal(size=(900, 37))
    np.testing.assert_allclose(sums.rows(np.arange(groups)), expected.T, 1e-9, 1e-9)
    np.testing.assert_allclose(sums.gram(), expected.T @ expected, 1e-9, 1e-9)
    np.testing.assert_allclose(sums.project(100, vectors), expected[100:1000].T @ vectors, 1e-9, 1e-9)
    signs, folded = random.choice([-1.0, 1.0], groups), np.zeros((300, matrix.width))
    np.add.at(folded, (7 + np.arange(groups)) % 300, expected * signs[:, None])
    for still_sparse in {sparse, (sparse[0], False), (False, False)}:
        again = sums.folding(Shape(300, 5, (30, 7), still_sparse), signs, 7).finish()
        np.testing.assert_allclose(again.rows(np.arange(300)), folded.T, 1e-9, 1e-9)


@pytest.mark.parametrize("first", [0, 1, 40])
@pytest.mark.parametrize("rows", [163, 164, 165, 204, 420])
def test_a_fold_of_many_laps_and_columns(each_way, first, rows):
    random, slots = np.random.default_rng(0), 41
    matrix, weights = Matrix(True, random.normal(size=(120, rows)), []), random.normal(size=rows)
    expected = np.zeros((slots, matrix.width))
    np.add.at(expected, (first + np.arange(rows)) % slots, matrix.to_array().T * weights[:, None])
    sums = GroupSums.folding(Shape(slots, matrix.width, (), ()), matrix, weights, first).finish()
    np.testing.assert_allclose(sums.dense, expected.T, 0, 1e-12)
    np.testing.assert_allclose(sums.gram(), expected.T @ expected, 0, 1e-10)


@pytest.mark.parametrize("size", [64, 65, 301])
def test_the_inverse_factor_of_an_ill_conditioned_square(size):
    columns = np.random.default_rng(0).normal(size=(2 * size, size)).cumsum(axis=1) * np.logspace(-5, 5, size)
    factor = inverse_cholesky(columns.T @ columns)
    whitened = factor.times(columns.T)
    np.testing.assert_allclose(whitened @ whitened.T, np.eye(size), 0, 1e-9)


@pytest.mark.parametrize("repeated", [False, True])
def test_a_large_whitener_passes_over_a_repeated_column(repeated):
    columns = np.random.default_rng(0).normal(size=(1500, 1210))
    columns[:, 700] = columns[:, 3] if repeated else columns[:, 700]
    kept, whiten = independent_whitener(columns.T @ columns, np.ones(1210, bool), 1e-9)
    assert np.flatnonzero(~kept).tolist() == [700] * repeated
    lower = np.linalg.cholesky(columns[:, kept].T @ columns[:, kept])
    np.testing.assert_allclose(whiten(lower[:, :20].copy()), np.eye(len(lower), 20), 0, 1e-10)


def test_a_large_square_is_assembled_and_cut():
    random, rows = np.random.default_rng(0), 9000
    matrix = Matrix(True, random.normal(size=(2, rows)), [CodedColumns(random.integers(0, 2600, rows), 2600, None)])
    whole, vector = matrix.gram(None).assemble(), random.normal(size=matrix.width)
    np.testing.assert_allclose(whole @ vector, matrix.transposed_times(matrix.times(vector)), 1e-9, 1e-9)
    for places in (np.delete(np.arange(matrix.width), [3, 50]), np.arange(0, matrix.width, 2)):
        np.testing.assert_array_equal(submatrix(whole, places), whole[np.ix_(places, places)])
