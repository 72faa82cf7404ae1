"""The metrics against scikit-learn's, and their errors against the jackknife."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn import metrics

import srb_cli
from tests.support import mixed_table, warning_codes

TABLE, NEW = mixed_table(), mixed_table(300, seed=1)


def estimates(found, field="estimate"):
    return {each.metric: getattr(each, field) for each in found.metrics}


def binary_metrics(actual, chances, weights=None, threshold=0.35):
    false, true, _ = metrics.roc_curve(actual, chances, sample_weight=weights)
    scores = {"accuracy": metrics.accuracy_score, "precision": metrics.precision_score, "recall": metrics.recall_score}
    auc, brier = (
        score(actual, chances, sample_weight=weights) for score in (metrics.roc_auc_score, metrics.brier_score_loss)
    )
    return {
        "mean_deviance": 2 * metrics.log_loss(actual, chances, sample_weight=weights),
        "deviance_explained": metrics.d2_log_loss_score(actual, chances, sample_weight=weights),
        "actual_over_expected": np.average(actual, weights=weights) / np.average(chances, weights=weights),
        "rmse": brier**0.5,
        "gini": 2 * auc - 1,
        "auc": auc,
        "brier": brier,
        "ks": np.abs(true - false).max(),
    } | {name: score(actual, chances >= threshold, sample_weight=weights) for name, score in scores.items()}


@settings(max_examples=8)
@given(st.integers(1, 99), st.sampled_from(["a + b", "region + kind"]), st.sampled_from([None, "weights", "counts"]))
def test_a_binary_response(seed, predictors, role):
    result = srb_cli.fit(TABLE, formula=f"binary ~ {predictors}", family="logistic", **{role: "weight"} if role else {})
    table = mixed_table(200, seed)
    found, chances = (
        srb_cli.validate(result, table, threshold=0.35),
        srb_cli.predict(result, table)["prediction"].to_numpy(),
    )
    actual, weights = table["binary"].to_numpy(), table["weight"].to_numpy() if role else None
    assert estimates(found) == pytest.approx(binary_metrics(actual, chances, weights), 1e-9)
    counts = metrics.confusion_matrix(actual, chances >= 0.35, sample_weight=weights).ravel().tolist()
    own = found.confusion
    assert [own.true_negatives, own.false_positives, own.false_negatives, own.true_positives] == counts


def test_the_auc_of_many_rows_in_many_pieces():
    result, table = srb_cli.fit(TABLE, formula="binary ~ a + b", family="logistic"), mixed_table(100_000, 2).sort("a")
    chances = 1 / (
        1 + np.exp(-table.select(pl.lit(1), "a", "b").to_numpy() @ [each.estimate for each in result.coefficients])
    )
    found = srb_cli.validate(result, table, memory="60MB", bins=4)
    assert estimates(found)["gini"] == pytest.approx(2 * metrics.roc_auc_score(table["binary"], chances) - 1, abs=1e-5)
    expected = table["binary"].to_numpy()[chances.argsort()].reshape(4, -1).mean(axis=1)
    np.testing.assert_allclose([each.actual for each in found.calibration], expected, 0, 3e-4)


def test_exposure_and_weights():
    result = srb_cli.fit(
        TABLE, formula="count ~ a + b", family="tweedie", power=1.5, exposure="years", weights="weight"
    )
    found, means = srb_cli.validate(result, NEW), srb_cli.predict(result, NEW)["prediction"].to_numpy()
    actual, years, weights = NEW.select("count", "years", "weight").to_numpy().T
    null = sm.GLM(actual, np.ones(300), sm.families.Tweedie(var_power=1.5), exposure=years, var_weights=weights).fit(
        tol=1e-12
    )
    deviance, order = (
        metrics.mean_tweedie_deviance(actual, means, sample_weight=weights, power=1.5),
        (means / years).argsort(),
    )
    lorenz = [np.append(0, (weights * each)[order].cumsum()) / (weights @ each) for each in (years, actual)]
    expected = {
        "mean_deviance": deviance,
        "deviance_explained": 1 - deviance * weights.sum() / null.deviance,
        "actual_over_expected": weights @ actual / (weights @ means),
        "rmse": metrics.root_mean_squared_error(actual, means, sample_weight=weights),
        "gini": 1 - 2 * metrics.auc(*lorenz),
    }
    assert estimates(found) == pytest.approx(expected, 1e-8) and found.confusion is None
    assert sum(each.weight * each.actual for each in found.calibration) == pytest.approx(weights @ actual)
    np.testing.assert_allclose([each.weight for each in found.calibration], weights @ years / 10, 0.1)


@pytest.mark.parametrize("cluster", [(), "firm"])
def test_the_errors_are_the_jackknifes(cluster):
    result = srb_cli.fit(TABLE, formula="binary ~ a + b", family="logistic", cluster=cluster)
    # Each cluster is one row five times, so ignoring the clusters would more than halve the errors.
    table = NEW.head(120).with_columns(firm=pl.int_range(120))
    actual, chances = table["binary"].to_numpy(), srb_cli.predict(result, table)["prediction"].to_numpy()
    left = np.array(
        [list(binary_metrics(np.delete(actual, row), np.delete(chances, row)).values()) for row in range(120)]
    )
    found = srb_cli.validate(result, pl.concat([table] * (5 if cluster else 1)), threshold=0.35)
    np.testing.assert_allclose(list(estimates(found, "std_error").values()), left.std(axis=0) * 119**0.5, 0.03)
    influences = (left.mean(axis=0) - left)[:, 2]
    skewness = (influences**3).sum() / (influences**2).sum() ** 1.5
    quantile = stats.t.ppf(0.975, min(2 * (influences**2).sum() ** 2 / (influences**4).sum(), 119))
    ratio = found.metrics[2]
    pivots = (ratio.estimate - np.array([ratio.ci_low, ratio.ci_high])) / ratio.std_error
    cubic = pivots + skewness * pivots**2 / 3 + skewness**2 * pivots**3 / 27 + skewness / 6
    np.testing.assert_allclose(cubic, [quantile, -quantile], 0.003)


def test_the_interval_for_the_rmse_holds_on_heavy_tails():
    """Most samples lack the largest losses, and so have too small an estimate and too small an error."""
    random = np.random.default_rng(0)
    losses = pl.DataFrame({"y": random.lognormal(0, 1.3, 40_000) * (random.random(40_000) < 0.1)})
    result = srb_cli.fit(losses, formula="y ~ 1", family="tweedie", power=1.5, resamples=100)
    found = [srb_cli.validate(result, losses.sample(2000, seed=seed)) for seed in range(100)]
    truth = losses["y"].std(ddof=0)
    assert sum(each.metrics[3].ci_low < truth < each.metrics[3].ci_high for each in found) >= 88
    assert sum("dominated_metric" in warning_codes(each) for each in found) > 80
    assert not srb_cli.validate(srb_cli.fit(TABLE, formula="real ~ a"), NEW).warnings


def test_trials_count_as_rows():
    result = srb_cli.fit(TABLE, formula="events ~ a", family="binomial", trials="trials")
    chances = np.tile(srb_cli.predict(result, NEW)["prediction"], 2)
    expected = binary_metrics(np.repeat([1, 0], 300), chances, np.append(NEW["events"], NEW["trials"] - NEW["events"]))
    found = estimates(srb_cli.validate(result, NEW))
    assert [found["auc"], found["brier"]] == pytest.approx([expected["auc"], expected["brier"]])


def test_the_event_is_found_however_it_is_spelled():
    def worded(table, *words):
        return table.with_columns(pl.col("binary").replace_strict(dict(enumerate(words))))

    options = {"formula": "binary ~ a", "family": "logistic"}
    result, numeric = srb_cli.fit(worded(TABLE, "kept", "lost"), **options), srb_cli.fit(TABLE, **options)
    assert estimates(srb_cli.validate(result, worded(NEW, "Kept", "LOST"))) == pytest.approx(
        estimates(srb_cli.validate(numeric, NEW))
    )
    with pytest.raises(srb_cli.InputError, match="never the model's event"):
        srb_cli.validate(result, NEW)
    assert warning_codes(srb_cli.validate(numeric, worded(NEW, 1, 2))) == ["other_outcomes"]


def test_responses_that_allow_no_metric():
    result = srb_cli.fit(TABLE, formula="binary ~ a", family="logistic")
    found = estimates(srb_cli.validate(result, NEW, where="binary = 0"))
    assert found["auc"] is None and found["deviance_explained"] is None and found["actual_over_expected"] == 0
    with pytest.raises(srb_cli.InputError, match="outside the range"):
        srb_cli.validate(
            srb_cli.fit(TABLE, formula="count ~ a", family="poisson"), NEW.with_columns(pl.col("count") - 1)
        )


def test_two_ways_of_clustering_combine_as_in_statsmodels():
    result = srb_cli.fit(TABLE, formula="real ~ a", cluster=["firm", "trials"])
    table = NEW.with_columns(pl.col("real") + pl.col("firm") % 3 + pl.col("trials") % 3)
    squares = (table["real"] - srb_cli.predict(result, table)["prediction"]).to_numpy() ** 2
    mean = sm.OLS(squares, np.ones(300)).fit(
        cov_type="cluster", cov_kwds={"groups": table.select("firm", "trials").to_numpy()}
    )
    found = srb_cli.validate(result, table)
    assert found.metrics[0].std_error == pytest.approx(mean.bse[0]) and warning_codes(found) == [
        "few_validation_clusters"
    ]
