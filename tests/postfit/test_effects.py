"""Effects and standardized means, against R, statsmodels, and every replicate worked out on every row."""

from contextlib import nullcontext

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

import srb_cli
from tests.support import FIXTURES, column, mixed_table, warning_codes

TABLE = mixed_table().with_columns(age=(pl.col("b") * 8).floor(), flag=pl.col("a") > 3.2)
GLM = "control = list(epsilon = 1e-13))"
# For each model: the options, R's call, and R's averages, where mean_at(...) sets columns and predicts every row.
MEAN_AT = "mean_at <- function(...) mean(predict(fit, transform(table, ...), type = 'response'))"
SLOPE = "(mean_at({0} = {0} + 1e-5) - mean_at({0} = {0} - 1e-5)) / 2e-5"
REGIONS = [f"mean_at(region = '{name}') - mean_at(region = 'east')" for name in ("north", "west")]
CASES = [
    (
        {"formula": "binary ~ ns(a, df = 3) * region + log(b)", "family": "logistic"},
        {},
        "glm(binary ~ splines::ns(a, df = 3) * region + log(b), binomial",
        [SLOPE.format("a"), *REGIONS, SLOPE.format("b")],
    ),
    (
        {"formula": "count ~ poly(a, 2) + a:b + region", "family": "poisson", "exposure": "years"},
        {"of": "a,region"},
        "glm(count ~ poly(a, 2) + a:b + region + offset(log(years)), poisson",
        [SLOPE.format("a"), *REGIONS],
    ),
    (
        {"formula": "count ~ a + region", "family": "poisson", "exposure": "years"},
        {"of": "region", "rate": True},
        "glm(count ~ a + region + offset(log(years)), poisson",
        [each.replace("(r", "(years = 1, r") for each in REGIONS],
    ),
    (
        {"formula": "positive ~ b + region + I(region == 'west'):b", "family": "gamma"},
        {"of": "region"},
        "glm(positive ~ b + region + I(region == 'west'):b, Gamma",
        REGIONS,
    ),
    (
        {"formula": "binary ~ a + bs(b, df = 4) + relevel(factor(region), 'west')", "family": "probit"},
        {"of": "a,region", "ratio": True},
        "glm(binary ~ a + splines::bs(b, df = 4) + region, binomial('probit')",
        [
            "mean_at(a = a + 1) / mean_at(a = a)",
            *(f"mean_at(region = '{name}') / mean_at(region = 'west')" for name in ("east", "north")),
        ],
    ),
    (
        {"formula": "binary ~ a * cut(b, c(0, 4, 10))", "family": "logistic"},
        {"of": "b"},
        "glm(binary ~ a * cut(b, c(0, 4, 10)), binomial",
        ["mean_at(b = 7) - mean_at(b = 2)"],
    ),
    (
        {"formula": "binary ~ ns(b, df = 3) + kind + a", "family": "binomial", "link": "cloglog"},
        {"at": ["b=2,11", "kind"]},
        "glm(binary ~ splines::ns(b, df = 3) + kind + a, binomial('cloglog')",
        [f"mean_at(b = {b}, kind = '{kind}')" for b in (2, 11) for kind in "pq"],
    ),
    (
        {"formula": "count ~ factor(month) * a + interaction(kind, region)", "family": "poisson"},
        {"at": {"month": [4, 1], "kind": "q"}},
        "glm(count ~ factor(month) * a + interaction(kind, region), poisson",
        [f"mean_at(month = {month}, kind = 'q')" for month in (4, 1)],
    ),
]


def figures(found, field="estimate"):
    return np.array([getattr(each, field) for each in found.effects or found.means], float)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    TABLE.write_csv(path := tmp_path_factory.mktemp("effects") / "table.csv")
    return path


def test_the_averages_are_those_of_r(fit_in_r, path):
    calls = [
        {"path": path, "call": f"{call}, table, {GLM}", "extra": f"{{{MEAN_AT}; I(c({', '.join(extra)}))}}"}
        for *_, call, extra in CASES
    ]
    for (options, asked, *_), answer in zip(CASES, fit_in_r(calls), strict=True):
        found = srb_cli.effects(srb_cli.fit(path, resamples=200, **options), path, **asked)
        np.testing.assert_allclose(figures(found), answer["extra"], 1e-5, err_msg=str(options))


def test_means_and_their_intervals_are_those_of_emmeans(fit_in_r, tmp_path):
    (table := TABLE.head(30)).write_csv(path := tmp_path / "few.csv")
    grid = "summary(emmeans::emmeans(fit, 'region', weights = 'proportional', data = table))"
    extra = f"if (requireNamespace('emmeans')) t({grid}[c('emmean', 'lower.CL', 'upper.CL')]) else FALSE"
    (answer,) = fit_in_r([{"path": path, "call": "glm(real ~ a * region + kind, gaussian, table)", "extra": extra}])
    if not answer["extra"]:
        pytest.skip("needs R with emmeans")
    found = srb_cli.effects(
        srb_cli.fit(table, formula="real ~ a * region + kind", resamples=20_000), table, at="region"
    )
    means, low, high = np.reshape(answer["extra"], (3, 3), order="F")
    np.testing.assert_allclose(figures(found), means, 1e-9)
    # The normal quantile would make them 5.5% narrower.
    np.testing.assert_allclose(
        [figures(found, "ci_high") - means, means - figures(found, "ci_low")], [high - means, means - low], 0.015
    )


def test_slopes_and_their_errors_are_those_of_statsmodels():
    table = mixed_table(3000)
    margins = smf.logit("binary ~ a + b", table.to_pandas()).fit(disp=0).get_margeff()
    found = srb_cli.effects(srb_cli.fit(table, formula="binary ~ a + b", family="logistic", resamples=4000), table)
    np.testing.assert_allclose(figures(found), margins.margeff, 1e-6)
    np.testing.assert_allclose(figures(found, "std_error"), margins.margeff_se, 0.04)


@pytest.mark.parametrize("rows", [300, 9000])
def test_the_intervals_are_those_of_all_replicates_on_all_rows(rows):
    """With the larger table, the remainder comes from a subsample."""
    result, table = (
        srb_cli.fit(TABLE, formula="binary ~ a * kind + b", family="logistic", resamples=400, method="rb"),
        mixed_table(rows, 1),
    )
    found = srb_cli.effects(result, table, by="region")
    coefficients, expected = np.vstack([column(result), 2 * column(result) - result.replicates]).T, []
    for a, b, q in (
        part.select("a", "b", pl.col("kind") == "q").to_numpy().T
        for part in table.sort("region").partition_by("region")
    ):
        means = [expit(np.column_stack([1 + 0 * a, a, kind + 0 * a, b, a * kind]) @ coefficients) for kind in (q, 1, 0)]
        slopes = means[0] * (1 - means[0])
        expected.append(
            [
                each.mean(axis=0)
                for each in (
                    slopes * (coefficients[1] + np.outer(q, coefficients[4])),
                    means[1] - means[2],
                    slopes * coefficients[3],
                )
            ]
        )
    estimates, replicates = np.split(np.concatenate(np.swapaxes(expected, 0, 1)), [1], axis=1)
    errors = replicates.std(axis=1, ddof=1)
    np.testing.assert_allclose(figures(found), estimates[:, 0], 1e-7)
    np.testing.assert_allclose(figures(found, "std_error"), errors, 0.005)
    # The intervals leave out the remainder's median, which is the same for both ends.
    low, high = (
        np.array([figures(found, "ci_low"), figures(found, "ci_high")])
        - np.quantile(replicates, [0.025, 0.975], axis=1)
    ) / errors
    assert np.abs(high - low).max() < 0.02 and np.abs(low).max() < 0.1


@pytest.mark.parametrize("link", ["logit", "cloglog", "log"])
def test_many_levels_are_interpolated_without_loss(link):
    table = mixed_table(4000)
    options = {"family": "poisson"} if link == "log" else {"family": "binomial", "link": link}
    result = srb_cli.fit(table, formula="binary ~ a + factor(firm)", resamples=200, **options)
    start, slope, *shifts = column(result)
    predictors = start + slope * table["a"].to_numpy()[:, None] + [0, *shifts]
    means = {"logit": expit(predictors), "cloglog": 1 - np.exp(-np.exp(predictors)), "log": np.exp(predictors)}[
        link
    ].mean(axis=0)
    np.testing.assert_allclose(figures(srb_cli.effects(result, table, of="firm")), means[1:] - means[0], 0, 1e-9)


def test_the_interval_of_a_total_over_many_levels_stays_about_it():
    table = mixed_table(2400).with_columns(zone=pl.int_range(2400) % 150)
    result = srb_cli.fit(table, formula="count ~ factor(zone)", family="poisson")
    ((_, total, error, low, high),) = srb_cli.predict(result, table, total=True).rows()
    assert total == pytest.approx(table["count"].sum()) and abs((low + high) / 2 - total) < 0.25 * error


@settings(max_examples=6)
@given(st.integers(0, 99), st.sampled_from([{"ratio": True}, {"by": "month"}, {"at": "kind", "by": "region"}]))
def test_counts_stand_for_rows(seed, asked):
    table = mixed_table(150, seed)
    result = srb_cli.fit(table, formula="binary ~ a * kind", family="logistic", counts="weight", resamples=200)
    long = table.select(pl.exclude("weight").gather(np.repeat(np.arange(150), table["weight"])))
    counted, repeated = (srb_cli.effects(result, each, **asked) for each in (table, long))
    for field in ("estimate", "ci_low", "ci_high"):
        np.testing.assert_allclose(figures(counted, field), figures(repeated, field), 1e-6)


def test_a_slope_does_not_take_in_a_jump():
    result = srb_cli.fit(TABLE, formula="real ~ age + I(age * (age > 40)) + I(age > 50)")
    found, (_, slope, more, jump) = srb_cli.effects(result, TABLE), column(result)
    np.testing.assert_allclose(figures(found), [slope + more * (TABLE["age"] > 40).mean(), jump], 1e-6)
    assert warning_codes(found) == ["slope_without_jumps"]


def test_a_doubtful_value_in_at_is_remarked_on():
    result = srb_cli.fit(TABLE, formula="real ~ ns(b, df = 2) + I(region == 'west')", resamples=200)
    sound, doubtful = (srb_cli.effects(result, TABLE, at=at) for at in (["b", "region=east"], ["b=20", "region=wst"]))
    assert not sound.notes + sound.warnings
    assert [each.code for each in doubtful.notes + doubtful.warnings] == ["beyond_knots", "unknown_value"]


def test_truth_values_and_switches():
    table = TABLE.with_columns(switch=pl.col("flag").cast(int))
    fits = [srb_cli.fit(table, formula=f"binary ~ b + {name}", family="logistic") for name in ("flag", "switch")]
    start, slope, shift = column(fits[0])
    without, with_it = (expit(start + slope * table["b"].to_numpy() + each).mean() for each in (0, shift))
    for result, name, level in zip(fits, ("flag", "switch"), ("TRUE", "1"), strict=True):
        (effect,) = srb_cli.effects(result, table, of=name, ratio=True).effects
        assert (effect.level, effect.estimate) == (level, pytest.approx(with_it / without))
        np.testing.assert_allclose(figures(srb_cli.effects(result, table, at=name)), [without, with_it], 1e-6)
    assert srb_cli.effects(fits[1], table).effects[1].estimate == pytest.approx(with_it - without)


def test_rows_without_a_prediction_are_counted_and_left_out():
    result = srb_cli.fit(TABLE, formula="binary ~ log(b) + region", family="logistic")
    lost = pl.DataFrame({"b": [None, -1.0, 2.0, 99.0], "region": ["west", "west", "south", "west"]})
    found = srb_cli.effects(result, pl.concat([lost, TABLE.select("b", "region")]), where="b < 50 OR b IS NULL")
    assert found.data.rows_dropped == {"missing": 1, "undefined": 1, "unseen": 1, "where": 1}
    np.testing.assert_allclose(figures(found), figures(srb_cli.effects(result, TABLE)), 1e-9)


@pytest.mark.parametrize(
    "formula, change, asked, lacking",
    [
        ("count ~ a + region", pl.col("count") * (pl.col("region") != "west"), {"of": "region"}, [False, True]),
        (
            "count ~ kind * region",
            pl.when(pl.col("region") == "west").then(pl.lit("p")).otherwise("kind").alias("kind"),
            {"of": "kind", "by": "region"},
            [False, False, True],
        ),
        ("count ~ a + years + b", (2 * pl.col("a")).alias("years"), {}, [False, True, False]),
        ("count ~ log(b)", pl.col("b"), {"at": "b=-1,2"}, [True, False]),
    ],
)
def test_what_the_fit_cannot_tell_has_no_estimate(formula, change, asked, lacking):
    table = TABLE.with_columns(change)
    found = srb_cli.effects(srb_cli.fit(table, formula=formula, family="poisson", resamples=200), table, **asked)
    assert np.isnan(figures(found)).tolist() == lacking and "effects_undetermined" in warning_codes(found)


def test_few_clusters_widen_an_effect_as_they_do_its_coefficient():
    table = TABLE.with_columns(arm=(pl.col("firm") < 3).cast(pl.String), lone=(pl.col("firm") == 9).cast(pl.String))
    result = srb_cli.fit(table, formula="real ~ a + arm + lone", cluster="firm", resamples=8000)
    found, reaches = srb_cli.effects(result, table), column(result, "ci_high") - column(result)
    np.testing.assert_allclose((figures(found, "ci_high") - figures(found))[:2], reaches[1:3], 0.03)
    assert found.effects[2].ci_low is None and warning_codes(found) == ["effects_no_interval"]
    assert found.effects[1].p_value == pytest.approx(result.coefficients[2].p_value, abs=0.02)


@pytest.mark.parametrize(
    "asked, message",
    [
        ({"of": "regin"}, "Did you mean 'region'"),
        ({"at": "region=south"}, "no level 'south'"),
        ({"at": "a=high"}, "It takes numbers"),
        ({"at": "a", "ratio": True}, "Add --of"),
        ({"rate": True}, "--exposure"),
        ({"where": "a > 99"}, "lets none through"),
        ({"by": "nothing"}, "--by"),
    ],
)
def test_bad_requests(asked, message):
    with pytest.raises(srb_cli.InputError, match=message):
        srb_cli.effects(srb_cli.fit(TABLE, formula="real ~ a + region", resamples=200), TABLE, **asked)


@pytest.mark.parametrize(
    "call, asked",
    [("effects", {}), ("validate", {}), ("predict", {"total": True}), ("predict", {"interval": "response"})],
)
def test_format_1_is_to_be_fitted_again(call, asked):
    with pytest.raises(srb_cli.InputError, match="Fit it again"):
        getattr(srb_cli, call)(FIXTURES / "model-v1.srb", TABLE, **asked)


def test_a_slope_by_differences_has_the_interval_of_the_plain_one():
    fits = (
        srb_cli.fit(TABLE, formula=f"binary ~ {term} + b", family="logistic", resamples=200)
        for term in ("a", "I(a + 0)")
    )
    plain, through = (srb_cli.effects(result, mixed_table(9000), of="a").to_frame()[:, 3:] for result in fits)
    np.testing.assert_allclose(through, plain, 1e-6)


@pytest.mark.parametrize(("family", "power"), [("gamma", -1), ("inverse-gaussian", -0.5)])
@pytest.mark.parametrize(("rows", "near"), [(40, True), (20_000, False)])
def test_rows_near_a_pole_of_the_link_leave_the_delta_method(family, power, rows, near):
    """Some replicates of those rows' means are huge or negative, and would make the errors many times too large."""
    x = np.linspace(0.02, 1, rows)
    frame = pl.DataFrame({"x": x, "y": x**power * np.random.default_rng(0).gamma(2, 0.5, rows)})
    result = srb_cli.fit(frame, family=family, errors="pooled")
    (intercept, slope), covariance = column(result), result.covariance()
    predictor, design = intercept + slope * x, np.array([np.ones(rows), x])
    total = design @ (power * predictor ** (power - 1))
    effect = (slope * design @ (power * (power - 1) * predictor ** (power - 2)) + [0, total[0]]) / rows
    found = srb_cli.effects(result, frame)
    assert found.effects[0].std_error == pytest.approx(np.sqrt(effect @ covariance @ effect), 1e-4)
    assert ("effects_near_pole" in warning_codes(found)) == near
    with pytest.warns(Warning, match="1 total is the delta method's") if near else nullcontext():
        error = srb_cli.predict(result, frame, total=True)["std_error"][0]
    assert error == pytest.approx(np.sqrt(total @ covariance @ total), 1e-4)


def test_a_ratio_near_a_pole_has_the_delta_methods_interval_for_its_logarithm():
    x, treated = np.tile(np.linspace(0.02, 1, 20), 2), np.repeat([0, 1], 20)
    frame = pl.DataFrame({"x": x, "t": treated, "y": np.random.default_rng(0).gamma(2, 0.5, 40) / (x + treated / 9)})
    result = srb_cli.fit(frame, formula="y ~ x + t", family="gamma", resamples=10_000)
    designs = [np.column_stack([np.ones(40), x, np.full(40, value)]) for value in (1, 0)]
    means = [1 / (each @ column(result)) for each in designs]
    top, bottom = (-(mean**2) @ each / mean.sum() for mean, each in zip(means, designs, strict=True))
    ratio, spread = means[0].sum() / means[1].sum(), np.sqrt((top - bottom) @ result.covariance() @ (top - bottom))
    found = srb_cli.effects(result, frame, of="t", ratio=True)
    (effect,) = found.effects
    assert "effects_near_pole" in warning_codes(found) and effect.std_error == pytest.approx(ratio * spread)
    assert np.log(effect.ci_high / effect.ci_low) / 2 == pytest.approx(stats.t.ppf(0.975, 37) * spread, 1e-3)


@pytest.mark.parametrize(("reach", "noted"), [(1, False), (30, True)])
def test_an_error_that_few_replicates_decide_gets_a_note(srb, reach, noted):
    """Far from the data, the mean under a log link is lognormal with a wide spread."""
    srb_cli.fit(mixed_table(100), formula="positive ~ a", family="gamma", link="log", method="rb").save("model.srb")
    pl.DataFrame({"a": [3.0 + reach]}).write_csv("far.csv")
    notes = srb("effects", "model.srb", "far.csv", "--format", "json").result["notes"]
    assert ("long_tail" in [each["code"] for each in notes]) == noted
    assert ("Go by the interval" in srb("predict", "model.srb", "far.csv", "--total").errors) == noted
