"""Answers that rest on little: Student's intervals against R's lm and clubSandwich, thin terms against confint."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import srb_cli
from srb_cli.inference.small_sample import sample, student, student_tail
from tests.support import column, mixed_table, terms, warning_codes


def ends(result):
    return np.column_stack([column(result, "ci_low"), column(result, "ci_high")])


def kinds(result):
    return [each.interval for each in result.coefficients]


def clustered(sizes, treated, seed=0):
    random, group = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    x, level = random.lognormal(size=len(group)), random.choice(["k", "l", "m"], len(group))
    y = x + random.normal(size=len(sizes))[group] + random.normal(size=len(group))
    return pl.DataFrame({"x": x, "treated": (group < treated) * 1, "level": level, "group": group, "y": y})


def thin_table(rows=1500, seed=3):
    random = np.random.default_rng(seed)
    x, level = random.normal(size=rows), np.where(np.arange(rows) % (rows // 12) == 1, "rare", "common")
    mean = np.exp(0.3 * x - 0.5)
    responses = {"poisson": random.poisson(mean), "binomial": (random.random(rows) < mean / (1 + mean)) * 1}
    return pl.DataFrame({"x": x, "level": level, "gamma": mean * random.gamma(2, 0.5, rows)} | responses)


def test_a_small_linear_model_has_the_intervals_and_tests_of_lm(on_table_in_r):
    frame, fit = mixed_table(14), "lm(real ~ a + b + region, d, weights = weight)"
    options = {"formula": "real ~ a + b + region", "weights": "weight", "level": 0.9, "resamples": 20_000}
    result = srb_cli.fit(frame, **options, tests="region", estimates="a + 2 * b")
    intervals, table, anova, covariance, predicted = on_table_in_r(
        frame, f"confint({fit}, level = 0.9)", f"coef(summary({fit}))", f"anova({fit})", f"vcov({fit})",
        f"predict({fit}, interval = 'confidence', level = 0.9)",
    )  # fmt: skip
    assert set(kinds(result)) == {"student"} and set(column(result, "df")) == {9} and not result.warnings
    np.testing.assert_allclose(ends(result), intervals, 1e-9)
    for field in ("p_value", "analytic_p_value"):
        np.testing.assert_allclose(column(result, field), table[:, 3], 1e-7)
    (test,), (estimate,), row = result.tests, result.estimates, np.array([0, 1, 2, 0, 0])
    assert (test.f_statistic, test.p_value, test.df) == pytest.approx((*anova[2, 3:], 9), 1e-8)
    reach = stats.t.isf(0.05, 9) * np.sqrt(row @ covariance @ row)
    assert (estimate.ci_low, estimate.ci_high) == pytest.approx(row @ table[:, 0] + np.array([-reach, reach]), 1e-6)
    found = srb_cli.predict(result, frame).to_numpy()
    np.testing.assert_allclose(found[:, 1:] - found[:, :1], predicted[:, 1:] - predicted[:, :1], 1e-8)


@pytest.mark.parametrize(
    "sizes", [[8] * 10, [2, 3, 60, 1, 25, 9, 4, 4, 30, 12, 7, 2], [1] * 40], ids=["even", "uneven", "rows"]
)
def test_cr2_and_its_degrees_are_those_of_clubsandwich(on_table_in_r, sizes):
    frame, fit = clustered(sizes, 4), "lm(y ~ x + treated + level, d)"
    # The classical bootstrap leaves out the degrees of freedom for heavy tails, which clubSandwich lacks.
    errors = {"robust": True, "method": "rb"} if max(sizes) == 1 else {"cluster": "group"}
    result = srb_cli.fit(frame, formula="y ~ x + treated + level", tests="treated, level", **errors)
    arguments = "vcov = 'CR2', cluster = d$group"
    table, joint = on_table_in_r(
        frame,
        f"as.data.frame(clubSandwich::conf_int({fit}, {arguments}, p_values = TRUE))[c('df', 'CI_L', 'CI_U', 'p_val')]",
        f"as.data.frame(clubSandwich::Wald_test({fit}, diag(5)[3:5, ], {arguments}))[c('Fstat', 'df_denom', 'p_val')]",
    )
    np.testing.assert_allclose(
        np.column_stack([column(result, "df"), ends(result), column(result, "p_value")]), table, 1e-6
    )
    (test,) = result.tests
    assert (test.f_statistic, test.df, test.p_value) == pytest.approx(joint, 1e-6)
    assert (test.statistic > test.critical_value) == (test.p_value < 0.05) and not result.warnings


@pytest.mark.parametrize("errors", [{"robust": True}, {"cluster": "group"}], ids=["robust", "cluster"])
def test_a_sample_of_the_rows_gives_nearly_the_degrees_of_all(monkeypatch, errors):
    frame = clustered(np.random.default_rng(0).integers(500, 6000, 40), 5).with_columns(
        pl.col("x") ** 2, rare=(pl.int_range(pl.len()) % 9000 == 0) * 1
    )
    whole = srb_cli.fit(frame, exclude="group", **errors)
    monkeypatch.setattr(sample, "SMALL_TABLE", 0)
    sampled = srb_cli.fit(frame, exclude="group", **errors)
    assert kinds(whole) == kinds(sampled) and kinds(whole).count("student") >= 2
    assert not np.array_equal(column(sampled, "df"), column(whole, "df"), equal_nan=True)
    np.testing.assert_allclose(column(sampled, "df"), column(whole, "df"), 0.06)
    np.testing.assert_allclose(np.diff(ends(sampled)), np.diff(ends(whole)), 0.01)


@pytest.mark.parametrize("small_table", [0, sample.SMALL_TABLE])
def test_a_term_that_rests_on_one_cluster_has_no_interval(monkeypatch, small_table):
    monkeypatch.setattr(sample, "SMALL_TABLE", small_table)
    frame = clustered([3000] * 12, 1)
    result = srb_cli.fit(frame, formula="y ~ x + treated", cluster="group", tests="treated", estimates="treated + x")
    assert kinds(result) == ["student", "student", None] and "'treated'" in result.warnings[-1].message
    lost = result.coefficients[2]
    assert (lost.std_error, lost.ci_low, lost.ci_high, lost.p_value, lost.analytic_p_value) == (None,) * 5
    assert result.tests[0].p_value is None and result.estimates[0].ci_low is None
    with pytest.warns(UserWarning, match="3,000 rows .* no interval"):
        assert srb_cli.predict(result, frame)["ci_low"].null_count() == 3000
    own = srb_cli.fit(frame, formula="y ~ x + factor(group)", cluster="group")
    assert kinds(own) == [None, "student", *[None] * 11]


def profile_roots(on_table_in_r, frame, result, term, others, family):
    """By R's refits: the root of the deviance's rise at the term's ends and at 0, over what each should be."""
    (thin,) = [each for each in result.coefficients if each.term == term]
    refit = f"deviance(glm(y ~ {others} + offset(%r * {term}), {family}, d, control = tight))"
    rises = np.array(on_table_in_r(frame, *(refit % value for value in (thin.ci_low, thin.ci_high, 0))))
    wanted = stats.t.isf([0.025, 0.025, thin.p_value / 2], thin.df or np.inf)
    return np.sqrt(rises - result.model.deviance) / result.bootstrap.sigma / wanted


@pytest.mark.parametrize("family", ["binomial", "poisson", "binomial('cloglog')"])
@pytest.mark.parametrize("small_table", [0, sample.SMALL_TABLE])
def test_a_thin_level_against_a_thin_reference_is_profiled(on_table_in_r, monkeypatch, family, small_table):
    """With the other parameters moved in a straight line, this interval would be a fifth too short."""
    monkeypatch.setattr(sample, "SMALL_TABLE", small_table)
    group, place = np.divmod(np.arange(3000), 1000)
    columns = {"thin": (group == 1) * 1, "thick": (group == 2) * 1, "kind": np.array([*"pqr"])[place % 3]}
    frame = pl.DataFrame(columns | {"y": (place < np.array([1, 2, 100])[group]) * 1})
    name, _, link = family.strip("')").partition("('")
    result = srb_cli.fit(frame, response="y", family=name, link=link or None, errors="pooled")
    np.testing.assert_allclose(profile_roots(on_table_in_r, frame, result, "thin", "thick + kind", family), 1, 0.003)


@pytest.mark.parametrize(("name", "link"), [("binomial", "logit"), ("binomial", "probit"), ("Gamma", "log")])
def test_the_slopes_of_a_small_table_are_profiled(on_table_in_r, name, link):
    random = np.random.default_rng(1)
    a, b, c = random.lognormal(0, 0.7, (3, 40))
    y = random.gamma(1, np.exp(a - b)) if name == "Gamma" else (random.logistic(size=40) < 2 * (a - b)) * 1
    frame = pl.DataFrame({"a": a, "b": b, "c": c, "y": y})
    result = srb_cli.fit(frame, response="y", family=name.lower(), link=link, errors="pooled")
    roots = profile_roots(on_table_in_r, frame, result, "a", "b + c", f"{name}('{link}')")
    np.testing.assert_allclose(roots, 1, 0.003)


def test_rows_that_are_all_but_certain_do_not_hold_a_profile_back(on_table_in_r):
    """Under cloglog their weights change by huge factors, but stay negligible."""
    (cars,) = on_table_in_r(thin_table(), "mtcars[c('am', 'hp', 'wt')]")
    result = srb_cli.fit(pl.DataFrame(cars, ["y", "hp", "wt"]), family="binomial", link="cloglog")
    (manual, power, weight), term = cars.T, result.coefficients[1]

    # R's own refit diverges at the upper end.
    def deviance(others, slope):
        hazard = np.exp(others[0] + slope * (power - power.mean()) + others[1] * (weight - weight.mean()))
        return -2 * np.where(manual, np.log(-np.expm1(-hazard)), -hazard).sum()

    least = [optimize.minimize(deviance, [0, -5], at, "Nelder-Mead").fun for at in (term.ci_low, term.ci_high, 0)]
    wanted = stats.norm.isf([0.025, 0.025, term.p_value / 2])
    np.testing.assert_allclose(np.sqrt(np.array(least) - result.model.deviance), wanted, 0.003)


@pytest.mark.parametrize("family", ["poisson", "binomial", "gamma"])
@pytest.mark.parametrize("rows", [1500, 60_000])
def test_a_thin_term_has_nearly_the_interval_of_confint(on_table_in_r, monkeypatch, family, rows):
    monkeypatch.setattr(sample, "SMALL_TABLE", 10_000)
    frame, formula = thin_table(rows), f"{family} ~ x + level"
    link = "log" if family == "gamma" else None
    result = srb_cli.fit(
        frame, formula=formula, family=family, link=link, estimates="exp(level[rare])", errors="pooled"
    )
    assert kinds(result) == ["bootstrap", "bootstrap", "likelihood"]
    thin, (ratio,) = result.coefficients[2], result.estimates
    # The deviance of R's refits at each end and at 0, in units of the pool's variance.
    in_r = "Gamma('log')" if link else family
    refit = f"deviance(glm({family} ~ x + offset(%r * (level == 'rare')), {in_r}, d, control = tight))"
    rises = np.array(on_table_in_r(frame, *(refit % value for value in (thin.ci_low, thin.ci_high, 0))))
    rises = (rises - result.model.deviance) / result.bootstrap.sigma**2
    np.testing.assert_allclose(np.sqrt(rises), [1.96, 1.96, stats.norm.isf(thin.p_value / 2)], 0.005)
    assert np.log([ratio.ci_low, ratio.ci_high]) == pytest.approx([thin.ci_low, thin.ci_high], 1e-3)


@pytest.mark.parametrize("null", [0, 1.5])
def test_a_single_thin_constraint_is_tested_by_the_likelihood(on_table_in_r, null):
    frame = pl.DataFrame({"x": np.arange(400) % 2, "y": np.isin(np.arange(400), [0, *range(1, 30, 2)]) * 1})
    result = srb_cli.fit(frame, family="logistic", tests=f"x = {null}", errors="pooled")
    (reduced,) = on_table_in_r(frame, f"deviance(glm(y ~ offset({null} * x), binomial, d, control = tight))")
    (test,), term = result.tests, result.coefficients[1]
    assert test.p_value == pytest.approx(stats.chi2.sf(reduced - result.model.deviance, 1), 1e-3)
    assert test.statistic == pytest.approx(((term.estimate - null) / term.model_std_error) ** 2)
    assert test.critical_value == pytest.approx(((term.estimate - term.ci_low) / term.model_std_error) ** 2, 1e-4)


def test_the_paper_fold_keeps_the_plain_intervals():
    result = srb_cli.fit(thin_table(60), formula="gamma ~ x + level", family="gamma", link="log", fold="paper")
    reflected = np.quantile(2 * column(result) - result.replicates, [0.025, 0.975], axis=0)
    np.testing.assert_allclose(ends(result), reflected.T)
    assert set(kinds(result)) == {"bootstrap"}


def test_the_change_of_kind_does_not_jump():
    frame, seen, reaches = mixed_table(260), set(), []
    for rows in range(90, 260, 4):
        result = srb_cli.fit(frame.head(rows), formula="real ~ a", resamples=20_000, method="rb")
        seen.add(kinds(result)[1])
        reaches.append(
            np.diff(ends(result)[1])[0] / 2 / column(result, "model_std_error")[1] / stats.t.isf(0.025, rows - 2)
        )
    assert seen == {"student", "bootstrap"}
    np.testing.assert_allclose(reaches, 1, 0.025)


def test_simultaneous_intervals_take_each_terms_own_degrees():
    frame, options = clustered([8] * 10, 3), {"formula": "y ~ x + treated", "cluster": "group", "resamples": 20_000}
    apart, together = srb_cli.fit(frame, **options), srb_cli.fit(frame, **options, simultaneous=True)
    degrees = column(apart, "df")
    tails = 2 * stats.t.sf(
        np.diff(ends(together))[:, 0] / np.diff(ends(apart))[:, 0] * stats.t.isf(0.025, degrees), degrees
    )
    np.testing.assert_allclose(tails, tails[0])
    assert 0.05 / 3 * 0.9 < tails[0] < 0.03


def test_predictions_from_few_clusters_have_their_own_degrees_of_freedom():
    frame = clustered([20] * 30, 3)
    result = srb_cli.fit(
        frame,
        formula="y ~ x + treated",
        cluster="group",
        estimates=["Intercept + x", "Intercept + x + treated"],
    )
    found = srb_cli.predict(result, pl.DataFrame({"x": [1, 1], "treated": [0, 1]}))
    ratios = (found["ci_high"] - found["ci_low"]).to_numpy() / [each.ci_high - each.ci_low for each in result.estimates]
    np.testing.assert_allclose(ratios, 1, 1e-6)


@given(st.integers(0, 10**6), st.sampled_from([{}, {"robust": True}, {"cluster": "firm"}]), st.booleans())
def test_a_p_value_agrees_with_its_interval_of_any_kind(seed, errors, simultaneous):
    frame, level = mixed_table(40 + seed % 300, seed), 0.5 + seed % 49 / 100
    options = {"family": "poisson", "level": level, "simultaneous": simultaneous, "resamples": 200}
    result = srb_cli.fit(frame, formula="count ~ a + kind + region + years", **options, **errors)
    low, high = ends(result).T
    assert np.array_equal(column(result, "p_value") < 1 - level, (low > 0) | (high < 0)), terms(result)


@given(st.floats(0.01, 7), st.floats(1, 1e7))
def test_the_quick_forms_of_students_t(score, degrees):
    exact, degrees = stats.t.isf(stats.norm.sf(score), degrees), np.array([degrees])
    assert student.to_student(score, degrees)[0] == pytest.approx(exact, 1e-3 if score > 4 else 2e-5)
    assert student.to_normal(np.array([exact]), degrees)[0] == pytest.approx(score, 1e-7)


def many_terms(seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=(1000, 100))
    return pl.DataFrame(x).with_columns(y=random.random(1000) < 1 / (1 + np.exp(-x[:, :5].sum(axis=1))))


def test_bias_is_warned_of_where_terms_are_many_but_not_where_one_is_thin():
    result = srb_cli.fit(frame := many_terms(0), family="logistic", resamples=200)
    (warning,) = result.warnings
    reduced = srb_cli.fit(frame, family="logistic", resamples=200, firth=True)
    shift = np.abs((column(result) - column(reduced)) / column(result, "model_std_error")).max()
    assert warning.code == "biased" and "--firth" in warning.message and not reduced.warnings
    assert float(warning.message.split("about ")[1].split()[0]) == pytest.approx(shift, abs=0.2)
    one_event = thin_table().with_columns(
        poisson=pl.when(pl.col("level") == "rare").then(pl.int_range(1500) == 1).otherwise("poisson")
    )
    assert "biased" not in warning_codes(srb_cli.fit(one_event, formula="poisson ~ x + level", family="poisson"))


def test_the_table_marks_thin_terms(srb, tmp_path):
    thin_table().write_csv(tmp_path / "thin.csv")
    lines = srb("fit", "thin.csv", "--formula", "poisson ~ x + level", "--family", "poisson").output.splitlines()
    assert [line.split()[0] for line in lines if line.endswith(" L")] == ["level[rare]"]
    assert any(line.startswith("L: ") and "likelihood" in line for line in lines)


def test_a_small_unseen_share_is_made_up_for():
    """In a mean of 24 groups' means, a group of one row has 1/24 of the weight, and no residual."""
    sizes = np.array([1, *[2] * 23])
    frame = pl.DataFrame(
        {"g": np.repeat([f"g{place}" for place in range(24)], sizes), "y": np.random.default_rng(0).normal(size=47)}
    )
    total = " + ".join(f"g[g{place}]" for place in range(24))
    (estimate,) = srb_cli.fit(frame, formula="y ~ 0 + g", robust=True, estimates=total).estimates
    seen = (frame.group_by("g").agg(pl.var("y"))["y"].drop_nulls() / 2).sum()
    reach = stats.t.isf(0.025, 23) * np.sqrt(seen * (1 / sizes).sum() / (1 / sizes[1:]).sum())
    assert (estimate.df, estimate.ci_high - estimate.estimate) == pytest.approx((23, reach), 1e-6)


@pytest.mark.parametrize(("events", "share"), [(30, 1), (64, 0.5), (110, 0)])
def test_the_likelihood_takes_over_gradually_as_events_get_few(events, share):
    frame = pl.DataFrame({"y": np.arange(100_000) < events}).cast(pl.Int8)
    result = srb_cli.fit(frame, formula="y ~ 1", family="poisson", method="rb")
    (each,), level = result.coefficients, result.bootstrap.sigma**2 * stats.t.isf(0.025, 99_999) ** 2
    steps = [optimize.brentq(lambda step: 2 * events * (np.expm1(step) - step) - level, 0, side) for side in (-1, 1)]
    plain = np.quantile(2 * each.estimate - result.replicates, [0.025, 0.975])
    np.testing.assert_allclose(
        ends(result)[0], share * (each.estimate + np.array(steps)) + (1 - share) * plain, 0, 3e-4
    )


def test_one_term_has_the_same_interval_simultaneously():
    """The replicates of four clusters have short tails, which must not set the critical score."""
    options = {"formula": "y ~ 1", "cluster": "group", "resamples": 50_000, "level": 0.99}
    apart, together = (srb_cli.fit(clustered([8] * 4, 0), **options, simultaneous=flag) for flag in (False, True))
    np.testing.assert_allclose(np.diff(ends(together)), np.diff(ends(apart)), 0.06)


def test_the_bias_grows_with_the_dispersion():
    random = np.random.default_rng(0)
    frame = pl.DataFrame(random.normal(size=(2000, 30))).with_columns(y=random.poisson(random.gamma(0.02, 50, 2000)))
    result = srb_cli.fit(frame, family="poisson", resamples=200)
    (warning,) = [each for each in result.warnings if each.code == "biased"]
    # That of the intercept is half the terms over the events, times the dispersion.
    expected = 31 / 2 / frame["y"].sum() * result.bootstrap.sigma**2 / result.coefficients[0].analytic_std_error
    assert float(warning.message.split("about ")[1].split()[0]) == pytest.approx(expected, 0.25)


@pytest.mark.parametrize("most_values", [0, student_tail.MOST_VALUES])
@given(st.floats(0.001, 8), st.lists(st.floats(0.3, 199.9), min_size=1, max_size=5))
def test_students_t_is_exact_for_few_degrees_of_freedom(most_values, score, degrees):
    exact, degrees = stats.t.isf(stats.norm.sf(score), degrees), np.array(degrees)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(student_tail, "MOST_VALUES", most_values)
        np.testing.assert_allclose(student.to_student(score, degrees), exact, 1e-8)
        np.testing.assert_allclose(student.to_normal(exact, degrees), score, 1e-8)


def test_students_t_at_its_ends():
    scores = student.to_normal(np.array([0, np.inf, np.nan, 1e200]), np.full(4, 5.0))
    np.testing.assert_array_equal(scores, [0, np.inf, np.nan, np.inf])
