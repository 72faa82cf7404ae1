"""The compiled routines refuse what would take them out of an array, and a fit is the same without them."""

import numpy as np
import polars as pl
import pytest

import srb_cli
from srb_cli import compiled
from srb_cli.common.options import ModelOptions
from srb_cli.glm.model import choose_model
from srb_cli.linalg import sweeps
from srb_cli.linalg.coded import CodedColumns
from srb_cli.linalg.matrix import Matrix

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
    found = sweeps.score(matrix, coefficients, response, weights, offset, form, found_weights := np.empty(rows))
    np.testing.assert_allclose(found, whole @ (weights * scores(response, powers)), 1e-11)
    np.testing.assert_allclose(found_weights, weights * working(powers), 1e-12, 1e-15)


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
