from fractions import Fraction

import numpy as np
import polars as pl
import pytest
from scipy.optimize import LinearConstraint, minimize
from scipy.special import kl_div
from scipy.stats import poisson

import srb_cli
from srb_cli.design.data import Data
from srb_cli.glm import newton
from tests.dense import DenseFit, assert_matches, design
from tests.support import column, mixed_table, terms, warning_codes


def test_aliased_columns_go_in_the_order_of_r():
    frame = mixed_table().select(
        "a", "b", "binary", constant=7, shifted=pl.col("a") + 1000, p=(pl.col("kind") == "p").cast(int),
        q=(pl.col("kind") == "q").cast(int), total=pl.col("a") - 2 * pl.col("b"),
    )  # fmt: skip
    result = srb_cli.fit(frame, response="binary", family="logistic")
    assert terms(result, "aliased") == ["constant", "shifted", "q", "total"]
    assert "aliased" in warning_codes(result)
    assert result.replicates.shape == (1000, 4)
    assert_matches(result, DenseFit(design(frame, ["a", "b", "p"]), frame["binary"], "logistic"))


def test_years_epoch_seconds_and_tiny_units_are_not_aliased():
    frame = mixed_table().select("a", "b", "month", "count")
    wild = frame.with_columns(pl.col("a") * 1e-8, pl.col("b") + 1.7e9, pl.col("month") + 2020)
    result = srb_cli.fit(wild, family="poisson")
    dense = DenseFit(design(frame, ["a", "b", "month"]), frame["count"], "poisson")
    np.testing.assert_allclose(column(result)[1:] * [1e-8, 1, 1], dense.estimates[1:], 1e-5)


def exact_least_squares(matrix, response):
    rows = [[Fraction(value) for value in row] for row in np.column_stack([matrix, response]).tolist()]
    size = matrix.shape[1]
    system = [[sum(row[i] * row[j] for row in rows) for j in range(size + 1)] for i in range(size)]
    for pivot in range(size):
        system[pivot] = [value / system[pivot][pivot] for value in system[pivot]]
        for other in set(range(size)) - {pivot}:
            system[other] = [x - system[other][pivot] * y for x, y in zip(system[other], system[pivot], strict=True)]
    return [float(row[-1]) for row in system]


def test_a_polynomial_of_degree_ten_keeps_its_digits():
    random = np.random.default_rng(1)
    x = random.uniform(-9, -3, 80)
    matrix, y = np.vander(x, 11, increasing=True), np.sin(x) + random.normal(0, 0.01, 80)
    result = srb_cli.fit(pl.DataFrame(matrix[:, 1:]).with_columns(y=y))
    np.testing.assert_allclose(column(result), exact_least_squares(matrix, y), 1e-6)


@pytest.mark.parametrize(("family", "response"), [("logistic", "binary"), ("probit", "binary"), ("poisson", "count")])
class TestSeparation:
    def test_by_one_level(self, family, response):
        frame = mixed_table().with_columns(pl.col(response) * (pl.col("region") != "west"))
        result = srb_cli.fit(frame, formula=f"{response} ~ a + region", family=family, errors="pooled")
        rest = frame.filter(pl.col("region") != "west")
        assert terms(result, "separated") == ["region[west]"]
        assert result.data.rows_dropped["separated"] == frame.height - rest.height
        dense = DenseFit(design(rest, ["a", "region"]), rest[response], family)
        assert_matches(result, dense)
        np.testing.assert_allclose(column(result, "analytic_std_error")[:3], dense.pooled_errors, 1e-6)

    def test_by_the_reference_level(self, family, response):
        frame = mixed_table().with_columns(pl.col(response) * (pl.col("region") != "east"))
        result = srb_cli.fit(frame, formula=f"{response} ~ a + region", family=family)
        rest = frame.filter(pl.col("region") != "east")
        assert terms(result, "ok") == ["a"]
        assert "--reference" in result.warnings[0].message
        assert_matches(result, DenseFit(design(rest, ["a", "region"]), rest[response], family), [1])

    def test_by_the_reference_level_of_the_only_predictor(self, family, response):
        frame = mixed_table().select("region", pl.col(response) * (pl.col("region") != "east"))
        with pytest.raises(srb_cli.NoEstimateError, match="--reference"):
            srb_cli.fit(frame, family=family)
        assert terms(srb_cli.fit(frame, family=family, reference={"region": "west"}), "separated") == ["region[east]"]

    def test_by_a_combination(self, family, response):
        gap = (pl.col("firm") < 5) * pl.col("years")
        frame = mixed_table().with_columns(pl.col(response) * (gap == 0), c=pl.col("b") + gap)
        result = srb_cli.fit(frame, formula=f"{response} ~ a + b + c", family=family)
        rest = frame.filter(gap == 0)
        assert terms(result, "separated") == ["b", "c"]
        assert_matches(result, DenseFit(design(rest, ["a", "b"]), rest[response], family), [0, 1])


def test_five_separated_levels_cost_few_passes(monkeypatch):
    passes, total = [], Data.total
    monkeypatch.setattr(Data, "total", lambda data, function: passes.append(data.rows) or total(data, function))
    frame = mixed_table(60_000).with_columns(pl.col("binary") * (pl.col("firm") < 35))
    result = srb_cli.fit(frame, formula="binary ~ a + C(firm)", family="logistic", resamples=2)
    assert len(terms(result, "separated")) == 5
    assert sum(passes) / frame.height < 24


@pytest.mark.parametrize(("level", "named"), [("east", True), ("west", False)])
def test_a_separated_reference_level_is_named(level, named):
    frame = mixed_table().select("a", "kind", "region", pl.col("count") * (pl.col("region") != level))
    result = srb_cli.fit(frame.with_columns(copy="a"), response="count", family="poisson", resamples=200)
    (message,) = [each.message for each in result.warnings if each.code == "separated"]
    assert ("the reference 'region = east':" in message) == ("--reference" in message) == named


def test_complete_separation_has_no_estimate():
    frame = mixed_table().select("a", "b", y=pl.col("a") > 3)
    with pytest.raises(srb_cli.NoEstimateError, match=r"Complete separation.*'a'"):
        srb_cli.fit(frame, family="logistic")


def test_a_far_point_is_not_separation():
    frame = mixed_table().select("a", "binary")
    far = pl.concat([frame, pl.DataFrame({"a": [-400.0], "binary": [0]})])
    result = srb_cli.fit(far, family="logistic")
    assert result.data.rows_used == far.height
    assert_matches(result, DenseFit(design(frame, ["a"]), frame["binary"], "logistic"))


def constrained_optimum(loss, matrix, start, low, high):
    constraint = LinearConstraint(matrix, low, high)
    return minimize(lambda beta: loss(matrix @ beta), start, method="SLSQP", constraints=constraint, tol=1e-13).x


def test_a_log_binomial_optimum_on_the_boundary_is_said_to_be_one():
    random = np.random.default_rng(2)
    x = random.integers(0, 6, 300)
    y = (random.random(300) < np.array([0.1, 0.2, 0.4, 0.8, 0.95, 1])[x]).astype(int)
    result = srb_cli.fit(pl.DataFrame({"x": x, "y": y}), family="binomial", link="log")

    def loss(predictor):
        return -(predictor[y == 1].sum() + np.log1p(-np.exp(predictor[y == 0].clip(max=-1e-12))).sum()) / 300

    matrix = np.column_stack([np.ones(300), x])
    assert result.model.boundary and "boundary" in warning_codes(result)
    np.testing.assert_allclose(column(result), constrained_optimum(loss, matrix, [-2, 0.1], -np.inf, 0), 1e-5)


def test_identity_poisson_needs_no_starting_values():
    random = np.random.default_rng(3)
    x = random.uniform(0, 1, 200)
    y = random.poisson((0.15 + 12 * x**2) * random.gamma(1, 1, 200))
    result = srb_cli.fit(pl.DataFrame({"x": x, "y": y}), family="poisson", link="identity")

    def loss(mean):
        return (mean - y * np.log(mean.clip(1e-300))).mean()

    matrix = np.column_stack([np.ones(200), x])
    np.testing.assert_allclose(column(result), constrained_optimum(loss, matrix, [2, 1], 0, np.inf), 0, 1e-4)


def test_counts_nearly_all_zero_with_a_few_huge_ones():
    x = np.random.default_rng(4).normal(size=2000)
    y = np.zeros(2000)
    y[np.argsort(x)[[900, 1500, 1990, 1995]]] = [3, 1e4, 2e7, 5e8]
    result = srb_cli.fit(pl.DataFrame({"x": x, "y": y}), family="poisson")
    matrix = np.column_stack([np.ones(2000), x])
    score = matrix.T @ (y - np.exp(matrix @ column(result)))
    assert np.abs(score * column(result, "model_std_error")).max() < 1e-4


@pytest.mark.parametrize(("family", "link"), [("linear", "identity"), ("gamma", "log"), ("poisson", "log")])
def test_an_exact_fit(family, link):
    x = np.arange(12.0)
    result = srb_cli.fit(
        pl.DataFrame({"x": x, "y": 3 * 2**x if link == "log" else 3 + 2 * x}), family=family, link=link
    )
    np.testing.assert_allclose(column(result), np.log([3, 2]) if link == "log" else [3, 2], 1e-11)
    assert column(result, "std_error").max() < 1e-9
    assert "exact_fit" in [note.code for note in result.notes]


def test_small_noise_on_a_large_level_is_no_exact_fit():
    assert srb_cli.fit(mixed_table().select("a", pl.col("real") + 1e12)).notes == []


def test_a_factor_with_many_levels_among_other_columns(monkeypatch):
    monkeypatch.setattr("srb_cli.covariance.sandwich.SMALLEST_SPARSE", 0)
    frame = mixed_table(6000).with_columns(store=(pl.int_range(6000) % 150 + 100).cast(str))
    names = ["a", "region", "store", "b", "kind"]
    dense = DenseFit(design(frame, names), frame["count"], "poisson")
    robust = np.linalg.norm((dense.scaled.T * dense.pearson / np.sqrt(1 - dense.leverages)).T @ dense.inverse, axis=0)
    for flag, errors in (
        ("pooled", dense.pooled_errors),
        ("robust", robust),
        ("guarded", np.maximum(dense.pooled_errors, robust)),
    ):
        result = srb_cli.fit(frame, response="count", predictors=names, family="poisson", errors=flag, resamples=4000)
        assert_matches(result, dense)
        np.testing.assert_allclose(column(result, "analytic_std_error"), errors, 1e-6)
        np.testing.assert_allclose(column(result, "replicate_std_error"), errors, 0.05)


def test_counts_without_overdispersion_get_the_poisson_fit():
    frame = mixed_table().select("a", "events", y=pl.col("weight"))
    result = srb_cli.fit(frame, family="negative-binomial")
    assert result.model.theta is None and "no_overdispersion" in warning_codes(result)
    assert_matches(result, DenseFit(design(frame, ["a", "events"]), frame["y"], "poisson"))


def test_no_convergence_gives_no_numbers(srb, monkeypatch):
    monkeypatch.setattr(newton, "MOST_ITERATIONS", 1)
    mixed_table().select("a", "binary").write_csv("table.csv")
    outcome = srb("fit", "table.csv", "--family", "logistic")
    assert (outcome.code, outcome.output) == (3, "")
    assert "did not converge" in outcome.errors


@pytest.mark.parametrize("largest", [9, 6000])
def test_the_null_deviance_of_counts_keeps_a_separated_level(largest):
    counts, weights = np.array([0, 0, 0, 1, 0, 3, 3, largest, 2, 0, 1, 4]), np.arange(1, 13) / 2
    table = pl.DataFrame({"y": counts, "zone": list("cccaaaabbbbb"), "w": weights})
    model = srb_cli.fit(table, formula="y ~ zone", family="poisson", weights="w", resamples=50).model
    means = np.repeat(
        [np.average(counts[own], weights=weights[own]) for own in np.split(np.arange(12), [3, 7])], [3, 4, 5]
    )
    assert model.null_deviance == pytest.approx(
        2 * weights @ kl_div(counts, np.average(counts, weights=weights)), 1e-12
    )
    assert model.log_likelihood == pytest.approx(weights @ poisson.logpmf(counts, means), 1e-10)
