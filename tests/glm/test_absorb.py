"""Absorbed effects against the same model with dummies, and several kinds of cluster against R's vcovCL."""

import warnings

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import srb_cli
from srb_cli.absorb import projection, schur
from srb_cli.design.keys import KeyIndex, label_keys
from srb_cli.runs import estimating
from srb_cli.tables.columns import Coded
from tests.support import assert_same_fit, column, terms, warning_codes

FAMILIES = {
    "linear": {"family": "linear", "weights": "years"},
    "poisson": {"family": "poisson", "exposure": "years"},
    "logistic": {"family": "logistic"},
    "probit": {"family": "probit"},
    "gamma": {"family": "gamma", "link": "log"},
    "inverse": {"family": "gamma"},
    "tweedie": {"family": "tweedie", "power": 1.5},
    "negative": {"family": "negative-binomial"},
    "counted": {"family": "poisson", "counts": "copies"},
}
RESPONSES = {"probit": "logistic", "inverse": "gamma", "counted": "poisson"}


def panel(seed=0, rows=900, workers=90, firms=25):
    random = np.random.default_rng(seed)
    worker, year = (random.random(rows) ** 2 * workers).astype(int), random.integers(0, 4, rows)
    firm = np.where(random.random(rows) < 0.6, worker % firms, random.integers(0, firms, rows))
    effects = (random.normal(size=workers)[worker] + random.normal(size=firms)[firm] + year / 3) / 3
    x, kind, years = 50 + effects + random.normal(size=rows), random.integers(0, 3, rows), random.uniform(0.5, 2, rows)
    mean = np.exp(predictor := 0.3 * (x - 50) + effects + kind / 5 - 0.5)
    columns = {
        "worker": worker,
        "firm": firm,
        "year": year,
        "x": x,
        "kind": np.array(list("klm"))[kind],
        "years": years,
    }
    return pl.DataFrame(columns).with_columns(
        copies=random.integers(1, 4, rows),
        linear=predictor + random.normal(size=rows),
        poisson=random.poisson(mean * years),
        logistic=(random.random(rows) < mean / (1 + mean)) * 1,
        gamma=(1 + mean) * random.gamma(9, 1 / 9, rows),
        tweedie=random.gamma(random.poisson(2 * mean**0.5), mean**0.5 / 2),
        negative=random.poisson(4 * mean * random.gamma(2, 1 / 2, rows)),
    )


@pytest.fixture(params=["direct", "iterative"])
def exact(request, monkeypatch):
    if request.param == "iterative":
        monkeypatch.setattr(projection, "MOST_OTHER_LEVELS", -1)
    return request.param == "direct"


def both(frame, response, slopes, effects, **options):
    dummies = " + ".join(":".join(f"factor({name})" for name in each.split("^")) for each in effects.split(" + "))
    options |= {"resamples": 200}
    absorbed = srb_cli.fit(frame, formula=f"{response} ~ {slopes} | {effects}", **options)
    return absorbed, srb_cli.fit(frame, formula=f"{response} ~ {dummies} + {slopes}", **options)


def assert_same_slopes(absorbed, dummies, tolerance):
    places = [terms(dummies).index(name) for name in terms(absorbed)]
    assert [each.status for each in absorbed.coefficients] == [dummies.coefficients[place].status for place in places]
    errors = column(dummies, "model_std_error")[places]
    np.testing.assert_allclose(column(absorbed) / errors, column(dummies)[places] / errors, 0, 1e-5)
    np.testing.assert_allclose(column(absorbed, "model_std_error"), errors, 1e-5)
    np.testing.assert_allclose(
        column(absorbed, "analytic_std_error"), column(dummies, "analytic_std_error")[places], tolerance
    )
    assert (absorbed.data.rows_used, absorbed.model.residual_df) == (dummies.data.rows_used, dummies.model.residual_df)
    assert absorbed.model.deviance == pytest.approx(dummies.model.deviance, 1e-7)
    assert absorbed.model.null_deviance == pytest.approx(dummies.model.null_deviance, 1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_gives_the_fit_with_dummies(name, exact):
    errors = [{}, {"robust": True}, {"cluster": "firm"}][list(FAMILIES).index(name) % 3]
    frame = panel(len(name))
    absorbed, dummies = both(
        frame, RESPONSES.get(name, name), "x * kind", "worker + firm + year", **FAMILIES[name], **errors
    )
    assert_same_slopes(absorbed, dummies, 1e-5 if exact or "cluster" in errors else 0.01)
    assert (absorbed.model.aic or 0) == pytest.approx(dummies.model.aic or 0, 1e-7)
    with warnings.catch_warnings(action="ignore"):
        ours, theirs = (srb_cli.predict(each, frame)["prediction"].to_numpy() for each in (absorbed, dummies))
    np.testing.assert_allclose(ours, theirs, 1e-5, 1e-6)


@given(st.integers(0, 10**6), st.sampled_from(["worker", "worker + firm", "firm^year + worker", "firm^year + year"]))
def test_random_panels(seed, effects):
    frame = panel(seed, 300 + seed % 200, 20 + seed % 100, 2 + seed % 20)
    assert_same_slopes(*both(frame, "linear", "x + years", effects, robust=True), 1e-6)


def test_absorbed_and_collinear_predictors_are_aliased(exact):
    frame = panel().with_columns(
        born=pl.col("worker").sin(),
        age=pl.col("year") - pl.col("worker").sin(),
        shifted=pl.col("x") + pl.col("firm") ** 2,
    )
    absorbed, dummies = both(
        frame, "poisson", "born + x + age + shifted", "worker + firm + year", family="poisson", cluster="worker"
    )
    assert terms(absorbed, "aliased") == ["born", "age", "shifted"] and "aliased" in warning_codes(absorbed)
    assert_same_slopes(absorbed, dummies, 1e-5)
    with pytest.raises(srb_cli.NoEstimateError, match="never varies within"):
        srb_cli.fit(frame, formula="linear ~ born | worker + firm")


def test_a_separated_slope_has_no_estimate(exact):
    frame = panel().with_columns(pl.col("poisson") * (pl.col("kind") != "m"))
    absorbed, dummies = both(frame, "poisson", "x + kind", "worker + firm", family="poisson", cluster="firm")
    assert terms(absorbed, "separated") == ["kind[m]"]
    assert_same_slopes(absorbed, dummies, 1e-5)


def test_perfect_levels_are_counted_and_a_binary_model_is_warned_of():
    frame = panel(workers=200)
    result = srb_cli.fit(frame, response="logistic", predictors="x", absorb="worker", family="logistic")
    sizes = frame.group_by("worker").agg(pl.len(), constant=pl.col("logistic").n_unique() == 1)
    (factor,), lost = result.model.absorbed, sizes.filter("constant")
    assert (factor.term, factor.levels, factor.levels_set_aside) == ("worker", sizes.height, lost.height)
    assert result.data.rows_dropped["separated"] == lost["len"].sum()
    assert warning_codes(result) == ["incidental_parameters"]
    assert not srb_cli.fit(frame, formula="logistic ~ x | year", family="logistic").warnings


def chain(links):
    """Each worker joins one firm to the next, so that no panel is more weakly connected."""
    random, worker = np.random.default_rng(0), np.repeat(np.arange(links), 4)
    firm, x = worker + np.tile([0, 0, 1, 1], links), random.normal(size=4 * links)
    return pl.DataFrame(
        {"worker": worker, "firm": firm, "x": x + firm, "y": x + firm**1.5 - worker + random.normal(size=4 * links)}
    )


def test_a_chain_converges_or_exits_with_3(monkeypatch):
    frame = chain(1200)
    result = srb_cli.fit(frame, absorb="worker,firm")
    # In a chain, each pair of a worker and a firm has a free mean.
    x, y = (frame.select(pl.col(name) - pl.col(name).mean().over("worker", "firm"))[name].to_numpy() for name in "xy")
    assert column(result)[0] == pytest.approx(x @ y / (x @ x), abs=1e-5 * column(result, "std_error")[0])
    assert result.model.residual_df == 2399
    monkeypatch.setattr(schur, "MOST_STEPS", 100)
    with pytest.raises(srb_cli.NoEstimateError, match="weakly linked"):
        srb_cli.fit(frame, absorb="worker,firm")


def test_new_levels_and_unlinked_pairs_get_no_prediction(exact):
    frame = pl.concat([panel(), panel(1).with_columns(pl.col("worker", "firm") + 1000)])
    result = srb_cli.fit(frame, formula="linear ~ x | worker + firm")
    assert result.model.residual_df == both(frame, "linear", "x", "worker + firm")[1].model.residual_df
    with pytest.warns(UserWarning, match="2 rows of 4.*'777' in 'worker'.*'0, 1001'"):
        found = srb_cli.predict(
            result, pl.DataFrame({"worker": [0, 1000, 777, 0], "firm": [1, 1001, 1, 1001], "x": 50})
        )
    assert found["prediction"].is_null().to_list() == [False, False, True, True]


def test_out_of_core_gives_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr(projection, "MOST_OTHER_LEVELS", -1)
    panel(rows=40_000, workers=3000, firms=300).write_parquet(path := tmp_path / "panel.parquet", row_group_size=5000)
    options = {"formula": "poisson ~ x | worker + firm", "family": "poisson", "resamples": 200}
    assert_same_fit(srb_cli.fit(path, memory="1MB", **options), srb_cli.fit(path, **options), 1e-4)


@pytest.mark.parametrize("kinds", [["worker", "firm"], ["firm", "year"], ["kind", "year", "firm"]])
def test_several_kinds_of_cluster_are_those_of_vcovcl(on_table_in_r, kinds):
    frame = panel()
    result = srb_cli.fit(
        frame,
        formula="poisson ~ x + years + copies + gamma",
        family="poisson",
        cluster=kinds,
        resamples=4000,
        errors="hc0",
    )
    fit = "glm(poisson ~ x + years + copies + gamma, 'poisson', d, control = tight)"
    call = f"sandwich::vcovCL({fit}, d[c{tuple(kinds)}], 'HC0', fix = %s)"
    fixed, plain = on_table_in_r(frame, call % "TRUE", call % "FALSE")
    np.testing.assert_allclose(column(result, "analytic_std_error"), np.sqrt(fixed.diagonal()), 1e-5)
    np.testing.assert_allclose(column(result, "replicate_std_error"), np.sqrt(fixed.diagonal()), 0.04)
    assert ("covariance_repaired" in warning_codes(result)) == (np.linalg.eigvalsh(plain)[0] < 0) == ("year" in kinds)
    assert result.bootstrap.cluster_counts == {kind: frame[kind].n_unique() for kind in kinds}
    assert set(column(result, "df")) == {min(result.bootstrap.cluster_counts.values()) - 1}


def test_keys_never_change_as_model_files_hold_them():
    def scramble(word):
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            word = (word ^ word >> shift) * factor % 2**64
        return word

    labels = ["Zürich", "12", "21", *map(str, range(100, 900))]
    expected = [
        sum(scramble(256 * place + byte) for place, byte in enumerate(each.encode(), 1)) % 2**64 for each in labels
    ]
    for count in (3, len(labels)):
        assert label_keys(Coded(np.arange(count), labels[:count])).tolist() == expected[:count]
    assert label_keys(Coded(np.arange(1), pl.Series([12.0]))).tolist() == expected[1:2]


@given(st.sets(st.integers(0, 2**64 - 1), min_size=1), st.integers(0, 2**64 - 1))
def test_the_index_finds_each_key(keys, other):
    index = KeyIndex(np.array(sorted(keys), np.uint64))
    assert index.find(index.keys).tolist() == list(range(len(keys)))
    assert (int(index.keys[index.find(np.array([other], np.uint64))][0]) == other) == (other in keys)


def test_rows_alone_in_a_smaller_factor_give_no_residual(exact):
    alone = pl.int_range(pl.len()) < 80
    frame = panel(rows=600, workers=120).with_columns(
        firm=pl.when(alone).then(pl.int_range(pl.len()) + 99).otherwise("firm")
    )
    absorbed, dummies = both(frame, "linear", "x", "worker + firm")
    assert absorbed.model.absorbed[1].levels_set_aside >= 80
    assert_same_slopes(absorbed, dummies, 0.01)


def test_terms_that_are_learnt_from_the_data_go_with_absorbed_effects():
    absorbed, dummies = both(panel(), "linear", "ns(x, df = 3) + cut(years, 3)", "worker + firm")
    assert_same_slopes(absorbed, dummies, 1e-6)
    banded = srb_cli.fit(panel(), formula="linear ~ x | cut(years, 3)")
    assert column(banded)[0] == pytest.approx(column(srb_cli.fit(panel(), formula="linear ~ x + cut(years, 3)"))[1])


@pytest.mark.parametrize("kinds", [["state"], ["state", "year"]])
@pytest.mark.parametrize("treated", [1, 3, 15])
def test_a_treatment_given_to_few_states(kinds, treated):
    state, year = np.divmod(np.arange(600), 20)
    frame = pl.DataFrame({"state": state, "year": year, "law": (state < treated) * (year > 9) * 1})
    frame = frame.with_columns(y=np.random.default_rng(0).normal(size=600))
    result = srb_cli.fit(frame, formula="y ~ law | state + year", cluster=kinds)
    expected = {1: ["singular_scores"], 3: ["few_effective_clusters"] * (len(kinds) - 1), 15: []}[treated]
    assert [code for code in warning_codes(result) if code != "covariance_repaired"] == expected
    assert (result.coefficients[0].p_value is None) == (treated == 1)


def test_the_cures_for_clusters_that_cannot_be():
    with pytest.raises(srb_cli.InputError, match="Leave out --cluster"):
        srb_cli.fit(panel(), formula="linear ~ x | firm", cluster="firm", holdout=0.3)
    with pytest.raises(srb_cli.InputError, match="Repeat the flag"):
        srb_cli.fit(panel(), formula="linear ~ x", cluster="firm,year")


def test_the_interval_for_two_kinds_of_cluster_has_each_kinds_cr2(on_table_in_r):
    frame, fit = panel(firms=12), "lm(linear ~ x, d)"
    both_ways = f"sandwich::vcovCL({fit}, d[c('firm', 'worker')], 'HC0')"
    added = [
        f"clubSandwich::vcovCR({fit}, d${kind}, 'CR2') - sandwich::vcovCL({fit}, d${kind}, 'HC0')"
        for kind in ("firm", "worker")
    ]
    variance = sum(on_table_in_r(frame, both_ways, *added))[1, 1]
    slope = srb_cli.fit(frame, formula="linear ~ x", cluster=["firm", "worker"]).coefficients[1]
    assert slope.std_error == pytest.approx(np.sqrt(variance))
    assert slope.ci_high - slope.estimate == pytest.approx(stats.t.isf(0.025, 11) * np.sqrt(variance), 1e-6)


def test_rows_that_a_slope_separates_may_take_whole_levels_or_all_with_them(exact):
    frame = panel(workers=30, firms=5).with_columns(own=(pl.col("worker") == 3) * (pl.col("logistic") - 0.5))
    absorbed, dummies = both(frame, "logistic", "x + own", "worker + firm", family="logistic", cluster="firm")
    assert terms(absorbed, "separated") == ["own"]
    assert_same_slopes(absorbed, dummies, 1e-5)
    with pytest.raises(srb_cli.NoEstimateError, match="perfectly"):
        srb_cli.fit(frame.with_columns(own=pl.col("logistic")), formula="logistic ~ own | firm", family="logistic")


def test_a_third_factor_loses_the_most_levels_that_it_does_with_any_other(exact):
    """Each firm lies in one region, so all 5 regions are redundant, though they have one group with the workers."""
    frame = panel().with_columns(region=pl.col("firm") % 5)
    absorbed, dummies = both(frame, "linear", "x", "worker + firm + region")
    assert absorbed.model.residual_df == dummies.model.residual_df


@pytest.mark.parametrize("errors", [{}, {"cluster": "firm"}])
def test_the_observed_information_is_that_of_the_model_with_dummies(exact, errors, monkeypatch):
    found, frame = [], panel()
    monkeypatch.setattr(
        estimating, "report_fit", lambda fit, *_: found.append(fit.with_observed_information().covariance_factor)
    )
    result = srb_cli.fit(frame, formula="gamma ~ x + years | worker + firm", family="gamma", link="log", **errors)
    dummies = frame.select("worker", "firm").to_dummies().to_numpy()
    design = np.column_stack([frame["x"] - 50, frame["years"], dummies])
    weights = (frame["gamma"] / srb_cli.predict(result, frame)["prediction"]).to_numpy()
    expected = np.linalg.pinv(design.T * weights @ design, 1e-10)[:2, :2]
    np.testing.assert_allclose(found[0] @ found[0].T, expected, 1e-5)
