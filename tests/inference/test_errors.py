"""Guarded errors, other programs' conventions, and the one account that a fit and its saved model share."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import srb_cli
from srb_cli.inference.small_sample import cluster_units, satterthwaite
from tests.dense import DenseFit, design
from tests.support import column, mixed_table, warning_codes

FIGURES = ("std_error", "ci_low", "ci_high", "p_value")
OWN_ERRORS = [{}, {"errors": "pooled"}, {"robust": True}, {"cluster": "firm"}, {"cluster": ["firm", "month"]}]


def uneven(rows=600, seed=0):
    """Errors that grow with `a`, and are five times as large in a small region."""
    frame, random = mixed_table(rows, seed), np.random.default_rng(seed)
    region = np.where(np.arange(rows) % 25 == 0, "south", frame["region"].to_numpy())
    spread = np.exp(frame["a"].to_numpy() / 3) * np.where(region == "south", 5, 1)
    return frame.with_columns(region=pl.Series(region), real=pl.col("a") + spread * random.normal(size=rows))


def figures(rows):
    return np.array([[getattr(each, name) for name in FIGURES] for each in rows], float)


def observed_sandwich(matrix, response, estimates):
    """HC2 on the observed information for the gamma family under the log link: each row's influence on each term."""
    ratios = response / np.exp(matrix @ estimates)
    halves = matrix @ np.linalg.inv(matrix.T * ratios @ matrix)
    return halves * ((ratios - 1) / np.sqrt(1 - (halves * matrix).sum(axis=1) * ratios))[:, None]


def test_each_estimand_takes_the_larger_of_its_two_errors(on_table_in_r):
    frame, fit, row = uneven(), "lm(real ~ a + b + region, d)", np.array([0, 1, 0, 0, -1, 0])
    result = srb_cli.fit(
        frame, formula="real ~ a + b + region", estimates="a - region[south]", tests=["region", "b, a"]
    )
    pooled, robust = on_table_in_r(frame, f"vcov({fit})", f"sandwich::vcovHC({fit}, 'HC2')")
    larger = np.sqrt(np.maximum(pooled.diagonal(), robust.diagonal()))
    assert result.bootstrap.errors == "guarded" and 0 < (robust.diagonal() > pooled.diagonal()).sum() < 6
    np.testing.assert_allclose(column(result, "std_error"), larger, 1e-7)
    np.testing.assert_allclose(column(result, "ci_high") - column(result), stats.t.isf(0.025, 594) * larger, 1e-7)
    np.testing.assert_allclose(column(result, "guard_ratio"), larger / np.sqrt(pooled.diagonal()), 1e-7)
    np.testing.assert_allclose(result.replicates.std(axis=0), larger, 0.08)
    np.testing.assert_allclose(column(result, "replicate_std_error"), result.replicates.std(axis=0, ddof=1))
    assert result.estimates[0].std_error == pytest.approx(max(row @ each @ row for each in (pooled, robust)) ** 0.5)
    for test, picked in zip(result.tests, ([3, 4, 5], [1, 2]), strict=True):
        values = column(result)[picked]
        least = min(values @ np.linalg.solve(each[np.ix_(picked, picked)], values) for each in (pooled, robust))
        assert (test.statistic, test.p_value) == pytest.approx(
            (least, stats.f.sf(least / len(picked), len(picked), 594))
        )


def test_the_report_names_the_errors_and_marks_a_guarded_term(srb, tmp_path):
    uneven().write_csv(tmp_path / "table.csv")
    outcome = srb("fit", "table.csv", "--formula", "real ~ b + region", "--strict")
    lines = outcome.output.splitlines()
    assert [line.split()[0] for line in lines if line.endswith(" R")] == ["region[south]"]
    assert outcome.code == 0 and any(line.startswith("Errors") and "Guarded" in line for line in lines)
    assert srb("fit", "table.csv", "--formula", "real ~ b + region", "--strict", "--errors", "pooled").code == 4


@pytest.mark.parametrize(("rows", "errors"), [(51, "pooled"), (52, "guarded")])
def test_below_fifty_residual_degrees_the_default_stays_pooled(rows, errors):
    assert srb_cli.fit(uneven(rows), formula="real ~ a").bootstrap.errors == errors


@pytest.mark.parametrize("options", [{"method": "rb"}, {"fold": "paper"}, {"pool": "weighted"}])
def test_the_papers_method_and_a_named_pool_are_not_guarded(options):
    result = srb_cli.fit(uneven(), formula="real ~ a + region", **options)
    assert result.bootstrap.errors == "pooled"
    if "pool" not in options:
        reflected = np.quantile(2 * column(result) - result.replicates, [0.025, 0.975], axis=0)
        np.testing.assert_allclose([column(result, "ci_low"), column(result, "ci_high")], reflected)
        np.testing.assert_allclose(column(result, "std_error"), result.replicates.std(axis=0, ddof=1))


def test_a_guarded_likelihood_interval_divides_the_deviance_by_the_larger_variance():
    counts = np.r_[np.random.default_rng(0).poisson(1, 990), [0] * 8, 3, 9]
    frame = pl.DataFrame({"rare": np.arange(1000) >= 990, "y": counts}).cast(pl.Int8)
    term = srb_cli.fit(frame, formula="y ~ 0 + factor(rare)", family="poisson").coefficients[1]
    steps = np.array([term.ci_low, term.ci_high]) - term.estimate
    # The level's robust variance is its counts' own over their mean, and it has 12 events.
    dispersion = counts[990:].var(ddof=1) / 1.2
    assert term.interval == "likelihood" and term.std_error == pytest.approx((dispersion / 12) ** 0.5)
    np.testing.assert_allclose(24 * (np.expm1(steps) - steps) / dispersion, stats.t.isf(0.025, 998) ** 2, 1e-4)


@pytest.mark.parametrize("rows", [300, 120_000])
def test_robust_errors_use_the_observed_information_and_allow_for_heavy_tails(rows):
    frame = mixed_table(rows).with_columns(y=np.random.default_rng(1).lognormal(0, 2.5, rows))
    options = {"formula": "y ~ a + b + factor(firm)" if rows > 300 else "y ~ a + b", "family": "gamma", "link": "log"}
    frame = frame.with_columns(pl.col("firm").mod(20).add(10).cast(pl.String))
    result, guarded = srb_cli.fit(frame, **options, robust=True), srb_cli.fit(frame, **options)
    matrix = design(frame, ["a", "b", *["firm"] * (rows > 300)])
    influences = observed_sandwich(matrix, frame["y"].to_numpy(), column(result))
    errors = np.linalg.norm(influences, axis=0)
    np.testing.assert_allclose(column(result, "std_error"), errors, 1e-4)
    df = 2 * errors**4 / (influences**4).sum(axis=0)
    if rows == 300:
        scaled = matrix * np.sqrt(frame["y"].to_numpy() / np.exp(matrix @ column(result)))[:, None]
        rest = np.eye(rows) - scaled @ (inverse := np.linalg.pinv(scaled))
        spectra = [np.linalg.eigvalsh(rest * (each**2 / rest.diagonal()) @ rest) for each in inverse]
        df = np.minimum(df, [each.sum() ** 2 / (each @ each) for each in spectra])
    np.testing.assert_allclose(column(result, "df"), df, 1e-6 if rows == 300 else 0.02)
    pooled = column(srb_cli.fit(frame, **options, errors="pooled"), "std_error")
    np.testing.assert_allclose(column(guarded, "std_error"), np.maximum(pooled, errors), 1e-4)


@pytest.mark.parametrize(
    ("options", "fit"),
    [
        ({"formula": "real ~ a + region", "weights": "weight"}, "lm(real ~ a + region, d, weights = weight)"),
        ({"formula": "binary ~ a + kind", "family": "probit"}, "glm(binary ~ a + kind, binomial('probit'), d, control = tight)"),  # noqa: E501
        ({"formula": "count ~ a", "family": "poisson", "exposure": "years"}, "glm(count ~ a + offset(log(years)), poisson, d, control = tight)"),  # noqa: E501
        ({"formula": "positive ~ a", "family": "gamma", "link": "log"}, "glm(positive ~ a, Gamma('log'), d, control = tight)"),  # noqa: E501
    ],
    ids=["linear", "probit", "poisson", "gamma"],
)  # fmt: skip
def test_the_conventions_give_the_tables_of_r(on_table_in_r, options, fit):
    frame, names = mixed_table(80), ["hc0", "hc1", "hc2", "hc3"]
    table, *covariances = on_table_in_r(
        frame,
        f"coef(summary({fit}))",
        *(f"sandwich::vcovHC({fit}, '{name.upper()}')" for name in names),
        *(f"sandwich::vcovCL({fit}, d$firm, '{name}')" for name in ("HC0", "HC1")),
        *(f"sandwich::vcovCL({fit}, d[c('firm', 'month')], 'HC0', fix = TRUE)",),
    )
    model = srb_cli.fit(frame, **options, errors="model")
    np.testing.assert_allclose(np.c_[column(model, "std_error"), column(model, "p_value")], table[:, [1, 3]], 1e-5)
    np.testing.assert_allclose(model.replicates.std(axis=0), table[:, 1], 0.08)
    asked = [{"errors": name} for name in names] + [{"errors": name, "cluster": "firm"} for name in names[:2]]
    for errors, covariance in zip([*asked, {"errors": "hc0", "cluster": ["firm", "month"]}], covariances, strict=True):
        result, expected = srb_cli.fit(frame, **options, **errors), np.sqrt(covariance.diagonal())
        df = result.bootstrap.clusters - 1 if "cluster" in errors else np.inf if "family" in options else 76
        assert result.bootstrap.errors == errors["errors"]
        np.testing.assert_allclose(column(result, "std_error"), expected, 1e-6)
        np.testing.assert_allclose(column(result, "ci_high") - column(result), stats.t.isf(0.025, df) * expected, 1e-6)
        np.testing.assert_allclose(result.replicates.std(axis=0), expected, 0.1)


@pytest.mark.parametrize(
    "errors", [{"errors": "hc1"}, {"errors": "hc3"}, {"errors": "hc1", "cluster": "firm"}, *OWN_ERRORS]
)
def test_counted_rows_have_the_errors_of_repeated_ones(errors):
    frame, options = uneven(120), {"formula": "positive ~ a + kind", "family": "gamma", "link": "log"}
    repeated = frame[np.repeat(np.arange(120), frame["weight"])]
    counted, expected = (
        srb_cli.fit(frame, **options, **errors, counts="weight"),
        srb_cli.fit(repeated, **options, **errors),
    )
    np.testing.assert_allclose(figures(counted.coefficients), figures(expected.coefficients), 1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"errors": "hc2", "cluster": "firm"},
        {"errors": "pooled", "robust": True},
        {"errors": "guarded", "method": "rb"},
        {"errors": "hc1", "fold": "paper"},
        {"errors": "cluster"},
        {"errors": "hc4"},
    ],
)
def test_errors_that_cannot_be_had_are_refused(options):
    with pytest.raises(srb_cli.InputError, match="errors"):
        srb_cli.fit(mixed_table(), formula="real ~ a", **options)


@pytest.mark.parametrize("errors", [*OWN_ERRORS, {"errors": "model"}, {"errors": "hc3"}])
def test_no_linear_estimand_moves_with_the_seed(errors):
    def everything(seed):
        asked = {"estimates": "2 * a - region[west]", "tests": "region", "subsample_size": 30}
        result = srb_cli.fit(frame := uneven(), formula="real ~ a + region", seed=seed, **asked, **errors)
        rows = [*result.coefficients, *srb_cli.effects(result, frame).effects]
        others = [result.estimates[0].ci_low, result.tests[0].p_value or 0]
        predicted = [srb_cli.predict(result, frame.head(9), total=total)[:, -3:] for total in (False, True)]
        return np.concatenate([figures(rows), others, *predicted], axis=None)

    np.testing.assert_array_equal(everything(0), everything(1))


@pytest.mark.parametrize("errors", [*OWN_ERRORS, {"errors": "hc1", "cluster": "firm"}])
def test_a_saved_model_gives_the_intervals_of_its_fit(tmp_path, errors):
    frame = uneven(150).with_columns(pl.col("firm") % 9)
    result = srb_cli.fit(frame, formula="real ~ a + region", estimates="Intercept + 5 * a + region[south]", **errors)
    result.save(tmp_path / "model")
    effects = srb_cli.effects(tmp_path / "model", frame).effects
    np.testing.assert_allclose(figures(effects), figures(result.coefficients[1:]), 1e-6)
    predicted, (expected,) = (
        srb_cli.predict(tmp_path / "model", pl.DataFrame({"a": 5, "region": "south"})),
        result.estimates,
    )
    assert predicted.row(0) == pytest.approx((expected.estimate, expected.ci_low, expected.ci_high), 1e-6)


@pytest.mark.parametrize("errors", [{"robust": True}, {"cluster": "firm"}])
def test_a_model_of_many_terms_keeps_its_degrees_of_freedom_as_a_fold(tmp_path, errors):
    frame = uneven(900).with_columns(treated=(pl.col("firm") < 5) & (pl.col("month") > 2), rare=pl.int_range(900) < 6)
    result = srb_cli.fit(frame, formula="real ~ treated + rare + a + factor(firm) + factor(month)", **errors)
    result.save(tmp_path / "model")
    effects = srb_cli.effects(tmp_path / "model", frame, of=["treated", "rare", "a"]).effects
    found, expected = figures(effects), figures(result.coefficients[1:4])
    assert np.nanmin(column(result, "df")[1:4]) < 7
    np.testing.assert_allclose(found[:, 0], expected[:, 0], 1e-6)
    np.testing.assert_allclose(found[:, 2] - found[:, 1], expected[:, 2] - expected[:, 1], 0.06)


@settings(max_examples=20)
@given(
    st.integers(0, 10**6), st.sampled_from(OWN_ERRORS), st.sampled_from(["real", "count", "positive"]), st.booleans()
)
def test_an_interval_depends_on_neither_the_reference_nor_the_centring(seed, errors, response, exact):
    """The first reference has two rows, which once gave every other estimand its one degree of freedom."""
    frame = uneven(150 + seed % 200, seed)
    frame = frame.with_columns(region=pl.when(pl.int_range(pl.len()) < 2).then(pl.lit("a")).otherwise("region"))
    frame = frame.with_columns(pl.col("count") + 1)
    families = {"real": {}, "count": {"family": "poisson"}, "positive": {"family": "gamma", "link": "log"}}

    def everything(table, **options):
        result = srb_cli.fit(
            table, formula=f"{response} ~ a * kind + region", **families[response], **errors, **options
        )
        means = srb_cli.effects(result, table, at="kind").means
        errors_of_means = [each.std_error for each in means]
        return np.concatenate([srb_cli.predict(result, table.tail(20)), np.array(errors_of_means, float)], axis=None)

    with pytest.MonkeyPatch.context() as patch:
        for module in (satterthwaite, cluster_units):
            patch.setattr(module, "MOST_EXACT_TERMS", 24 * exact)
        moved = everything(frame.with_columns(pl.col("a") + 1000), reference={"region": "west", "kind": "q"})
        # A cluster's fold takes its principal axes, which only rounding orders where two leverages are equal.
        np.testing.assert_allclose(moved, everything(frame), 1e-5)


def test_a_term_that_another_spans_has_no_wald_test(on_table_in_r):
    frame = mixed_table().with_columns(town=pl.col("region") + pl.col("kind"))
    fit = "lm(real ~ region + town, d)"
    (expected,) = on_table_in_r(frame, f"anova(lm(real ~ region, d), {fit})[2, 'F']")
    for reference in ("east", "west"):
        options = {"formula": "real ~ region + town", "anova": True, "reference": {"region": reference}}
        region, town = srb_cli.fit(frame, **options, errors="hc0").anova
        assert (region.df, region.p_value, town.df) == (0, None, 3) and town.p_value > 0
    absorbed = srb_cli.fit(frame, formula="real ~ town | region", anova=True, errors="model").anova
    assert absorbed[0].statistic / 3 == pytest.approx(expected)


def test_a_variance_that_is_not_positive_gives_no_interval():
    """The scores cancel within each row and each column of a chessboard."""
    first, second = np.divmod(np.arange(36), 6)
    frame = pl.DataFrame({"p": first, "q": second, "y": 5.0 + (first + second) % 2 + first / 100})
    result = srb_cli.fit(frame, formula="y ~ 1", cluster=["p", "q"], errors="hc0")
    assert np.isnan(figures(result.coefficients)).all() and "singular_scores" in warning_codes(result)
    own, alone = (srb_cli.fit(frame, formula="y ~ 1", cluster=each) for each in (["p", "q"], "p"))
    np.testing.assert_allclose(figures(own.coefficients), figures(alone.coefficients))


def test_intervals_for_responses_follow_a_variance_that_grows_with_the_mean(tmp_path):
    random = np.random.default_rng(0)
    x = random.uniform(1, 10, 20_000)
    frame = pl.DataFrame({"x": x, "y": x + x**2 * random.normal(0, 0.01, 20_000)})
    srb_cli.fit(frame).save(tmp_path / "model")
    with pytest.warns(UserWarning, match="do not have the family's variance"):
        found = srb_cli.predict(tmp_path / "model", frame, interval="response")
    covered = frame["y"].is_between(found["ci_low"], found["ci_high"]).to_numpy()
    np.testing.assert_allclose([covered[x > 9].mean(), covered[x < 3].mean()], 0.95, 0.025)
    even = frame.with_columns(y=x + random.normal(size=20_000))
    assert (
        srb_cli.predict(srb_cli.fit(even), even, interval="response")
        .select(pl.col("ci_high") - pl.col("ci_low"))
        .std()
        .item()
        < 1e-3
    )


def test_the_fits_warnings_travel_with_its_model(tmp_path):
    frame = uneven()
    srb_cli.fit(frame, formula="real ~ a + region", errors="pooled").save(tmp_path / "model")
    (warning,) = srb_cli.effects(tmp_path / "model", frame).warnings
    assert warning.code == "unequal_variances" and warning.message.startswith("From the fit")
    allowed = srb_cli.fit(frame, formula="real ~ a + region", errors="pooled", allow="unequal_variances")
    assert not srb_cli.effects(allowed, frame).warnings


def test_the_tests_of_r_are_warned_of_where_a_term_is_guarded():
    result = srb_cli.fit(uneven(), formula="real ~ b + region", anova=True)
    (warning,) = result.warnings
    assert warning.code == "anova_overdispersed" and "'region'" in warning.message and "'b'" not in warning.message


def test_the_pooled_error_is_the_pools():
    frame = mixed_table()
    result = srb_cli.fit(frame, formula="count ~ a + region", family="poisson", errors="pooled")
    dense = DenseFit(design(frame, ["a", "region"]), frame["count"], "poisson")
    np.testing.assert_allclose(column(result, "std_error"), dense.pooled_errors, 1e-7)


def test_an_exact_fit_gets_a_note_and_no_interval_of_zero_width():
    result = srb_cli.fit(mixed_table().with_columns(y=pl.lit(3.0)), formula="y ~ a")
    assert np.isnan(figures(result.coefficients)).all() and not result.warnings
