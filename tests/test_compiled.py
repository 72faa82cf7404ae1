"""The compiled routines refuse what would take them out of an array, and a fit is the same without them."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, kl_div, log_expit

import srb_cli
from srb_cli import compiled
from srb_cli.common.options import ModelOptions
from srb_cli.glm.model import choose_model
from srb_cli.linalg import sweeps
from srb_cli.linalg.coded import CodedColumns
from srb_cli.linalg.matrix import Matrix
from srb_cli.linalg.sparse import Entries, SparseRows
from srb_cli.linalg.symmetric import spans

pytestmark = pytest.mark.usefixtures("with_routines")


@pytest.mark.parametrize(
    ("numbers", "codes", "coefficients", "out", "fault"),
    [
        (np.ones((1, 3)), np.array([0, 1, 2]), np.ones(4), np.ones(3), "out of range"),
        (np.ones((1, 3)), np.array([0, -1, 0]), np.ones(4), np.ones(3), "out of range"),
        (np.ones((1, 3)), np.array([0, 1]), np.ones(4), np.ones(3), "a code for each row"),
        (np.ones((1, 3)), np.zeros(3), np.ones(4), np.ones(3), "wrong type"),
        (np.ones((1, 3)), np.zeros(3, int), np.ones(3), np.ones(3), "wrong size"),
        (np.ones((1, 3)), np.zeros(3, int), np.ones(4), np.ones(2), "wrong size"),
        (np.ones((1, 3), np.float32), np.zeros(3, int), np.ones(4), np.ones(3), "wrong type"),
        (np.ones((1, 3)), np.zeros(3, int), np.frombuffer(bytes(33), offset=1), np.ones(3), "not aligned"),
        (np.ones((1, 6))[:, ::2], np.zeros(3, int), np.ones(4), np.ones(3), "side by side"),
    ],
)
def test_arrays_that_do_not_fit_are_refused(numbers, codes, coefficients, out, fault):
    with pytest.raises(ValueError, match=fault):
        compiled.routines.multiply((True, numbers, [(codes, 2, None)]), coefficients, out)


@pytest.mark.parametrize(
    ("options", "scores", "working"),
    [
        ({"family": "logistic"}, lambda y, odds: y - odds / (1 + odds), lambda odds: odds / (1 + odds) ** 2),
        ({"family": "poisson"}, lambda y, mean: y - mean, lambda mean: mean),
        ({"family": "tweedie", "power": 1.5}, lambda y, mean: (y - mean) / np.sqrt(mean), np.sqrt),
        (
            {"family": "negative-binomial", "theta": 2},
            lambda y, mean: (y - mean) / (1 + mean / 2),
            lambda mean: 1 / (1 / mean + 0.5),
        ),
    ],
)
def test_the_score(options, scores, working):
    random, rows = np.random.default_rng(0), 1003
    # A level for each row, so that each row's own score shows.
    matrix = Matrix(True, random.normal(size=(5, rows)), [CodedColumns(np.arange(rows), rows, None)])
    whole, coefficients = matrix.to_array(), random.normal(size=matrix.width) / 4
    response, weights, offset = random.random(rows), random.random(rows), random.uniform(-30, 30, rows)
    form, powers = choose_model(ModelOptions(**options)).score_form, np.exp(coefficients @ whole + offset)
    found, found_weights = sweeps.score(matrix, coefficients, response, weights, offset, form, 0)
    np.testing.assert_allclose(found, whole @ (weights * scores(response, powers)), 1e-11)
    np.testing.assert_allclose(found_weights, weights * working(powers), 1e-12, 1e-15)


@pytest.mark.parametrize("term", range(4))
def test_a_diagonal_beside_joined_factors(term):
    random, rows = np.random.default_rng(term), 9001
    coded = [CodedColumns(random.integers(0, size, rows), size, None) for size in (3, 4, 5)]
    matrix = Matrix(True, random.normal(size=(2, rows)), [*coded, CodedColumns(coded[0].codes, 3, random.random(rows))])
    whole, coefficients, counts = matrix.to_array(), random.normal(size=18) / 4, random.poisson(1, rows)
    means, own = np.exp(coefficients @ whole), spans(3, matrix.sizes)[term]
    score, diagonal = sweeps.score(matrix, coefficients, counts, None, None, (False, 0, 0), term)
    np.testing.assert_allclose(score, whole @ (counts - means), 1e-11)
    np.testing.assert_allclose(diagonal, whole[own] ** 2 @ means, 1e-12)


@settings(max_examples=300)
@given(st.floats(-299, 299), st.sampled_from([0, -0.0, 1, 2, 1e-9, 0.37, 1e12]), st.booleans())
def test_one_row_under_a_canonical_link(predictor, response, logistic):
    response, one = float(response > 0 if logistic else response), np.ones(1)
    rows = sweeps.canonical_rows(
        Matrix(True, np.empty((0, 1)), []), one, response * one, 3 * one, (predictor - 1) * one, logistic, 300
    )
    predictor = predictor - 1 + 1
    if logistic:
        sign = 2 * response - 1
        score, weight = sign * expit(-sign * predictor), expit(predictor) * expit(-predictor)
        loss, size = -log_expit(sign * predictor), 0
    else:
        weight = np.exp(predictor)
        score, loss, size = response - weight, kl_div(response, weight), response + weight
    assert rows.predictor[0] == predictor
    assert rows.scores[0] == pytest.approx(3 * score, rel=1e-14, abs=3e-15 * size)
    assert [rows.weights[0], rows.weight] == pytest.approx([3 * weight] * 2, rel=1e-14, abs=0)
    assert rows.deviance == pytest.approx(6 * loss, rel=1e-14, abs=6e-15 * (size or 1))
    assert rows.pearson == pytest.approx(rows.scores[0] ** 2 / (3 * weight), rel=1e-14, abs=0)
    assert rows.closest == (rows.pearson if logistic or not response else 1e300)


@pytest.mark.parametrize("stray", [-301, 301, np.inf, np.nan])
def test_a_predictor_beyond_the_clipping_is_left_to_numpy(stray):
    numbers = np.zeros((1, 700))
    arguments = Matrix(False, numbers, []), np.ones(1), np.zeros(700), None, None, True, 300
    assert sweeps.canonical_rows(*arguments).deviance == pytest.approx(1400 * np.log(2))
    numbers[0, 300] = stray
    assert sweeps.canonical_rows(*arguments) is None


@given(st.integers(1, 600), st.integers(1, sweeps.MOST_DENSE_COLUMNS - 1), st.booleans())
def test_the_forms_in_single_precision(rows, numbers, intercept):
    random = np.random.default_rng(rows)
    matrix = Matrix(intercept, random.normal(size=(numbers, rows)), [])
    whole, middle = matrix.to_array(), random.normal(size=(matrix.width, matrix.width))
    forms = sweeps.single_precision_forms(matrix, middle)
    np.testing.assert_allclose(forms, np.einsum("ij,ij->j", middle @ whole, whole), 0, 1e-5 * len(whole))


def test_what_has_no_place_is_refused():
    wide = Matrix(True, np.ones((sweeps.MOST_DENSE_COLUMNS, 3)), [])
    with pytest.raises(ValueError, match="too many columns"):
        sweeps.single_precision_forms(wide, np.ones((wide.width, wide.width)))
    with pytest.raises(ValueError, match="no such slot"):
        sweeps.fold(wide, np.ones(3), 2, 2)
    for row, place in [(2, 0), (0, 3), (-1, 0)]:
        with pytest.raises(ValueError, match="an entry is out of range"):
            SparseRows.of([Entries(np.array([row]), np.array([place]), np.ones(1))], 2, 3)


@pytest.fixture(scope="module")
def policies(tmp_path_factory):
    random, rows = np.random.default_rng(1), 100_000
    zone, x = random.zipf(1.5, rows) % 70, random.normal(size=rows)
    counts = random.poisson(np.exp(0.3 * x + 0.3 * np.sin(zone) - 1) * random.gamma(2, 0.5, rows))
    columns = {"y": counts, "any": counts.clip(0, 1), "x": x, "zone": [f"z{each}" for each in zone]}
    columns |= {"sex": random.choice(["f", "m"], rows), "firm": random.integers(0, 300, rows)}
    pl.DataFrame(columns).write_csv(path := tmp_path_factory.mktemp("policies") / "policies.csv")
    return path


@pytest.mark.parametrize(
    "options",
    [
        {"family": "poisson", "formula": "y ~ x * sex + zone"},
        {"family": "logistic", "formula": "any ~ x + firm"},
        {"family": "logistic", "formula": "any ~ x + zone", "robust": True},
        {"family": "tweedie", "power": 1.5, "formula": "y ~ x + zone", "cluster": "firm"},
        {"family": "negative-binomial", "formula": "y ~ x + zone + sex"},
        {"family": "poisson", "formula": "y ~ x + sex | zone + firm"},
    ],
)
def test_a_fit_is_the_same_without_them(policies, options, monkeypatch):
    def figures():
        result = srb_cli.fit(policies, resamples=200, **options)
        rows = [[each.estimate, each.std_error, each.ci_low, each.ci_high] for each in result.coefficients]
        return np.array(rows), result.model.deviance, result.model.iterations

    found, deviance, iterations = figures()
    monkeypatch.setattr(compiled, "available", False)
    expected, *others = figures()
    assert (np.abs(found - expected) / expected[:, 1:2]).max() < 1e-8
    assert [deviance, iterations] == pytest.approx(others, rel=1e-12)
