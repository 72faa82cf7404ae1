"""Panels so sparse that much is separated or not estimable, against a linear program and dense least squares."""

import warnings

import numpy as np
import polars as pl
import pytest
from scipy.linalg import null_space
from scipy.optimize import linprog

import srb_cli
from srb_cli.absorb import projection, schur
from srb_cli.glm.separation import SeparationCheck
from tests.support import column


def sparse_panel(seed):
    random = np.random.default_rng(seed)
    rows, family = int(random.integers(60, 260)), ["poisson", "logistic", "poisson", "linear"][seed % 4]
    sizes = {"w": rows // random.integers(3, 7), "f": rows // random.integers(5, 14), "t": random.integers(3, 16)}
    codes = {name: random.integers(0, size, rows) for name, size in list(sizes.items())[: 2 + seed // 4 % 2]}
    codes["f"] = np.where(random.random(rows) < random.choice([0, 0.6, 0.9]), codes["w"] % sizes["f"], codes["f"])
    effects = sum(random.normal(size=sizes[name])[own] for name, own in codes.items()) / 2
    x, trait = random.normal(size=rows), random.normal(size=sizes["w"])[codes["w"]] + (codes["f"] % 3)
    z = [trait, trait + x, 1.0 * (random.random(rows) < 0.03), random.normal(size=rows)][seed // 8 % 4]
    mean = np.exp(0.4 * x + effects - (family == "poisson") * 0.8)
    y = {"poisson": random.poisson(mean), "logistic": 1 * (random.random(rows) < mean / (1 + mean)), "linear": mean}
    return pl.DataFrame(codes | {"x": x, "z": z, "y": y[family]}), family, list(codes)


def dense_design(frame, fitted, factors):
    dummies = [frame[name].to_numpy()[:, None] == fitted[name].unique().sort().to_numpy() for name in factors]
    return np.column_stack([*dummies, frame["x"], frame["z"]])


def separated_rows(design, y, family):
    """Those that some direction carries toward a perfect fit, while no row's fit gets worse."""
    sides = {"poisson": -1.0 * (y == 0), "logistic": 2.0 * y - 1, "linear": 0 * y}[family]
    free, (rows, width) = sides != 0, design.shape
    gains = np.column_stack([-sides[:, None] * design, np.eye(rows)])
    still = np.column_stack([design, np.zeros((rows, rows))])[~free]
    bounds = [(None, None)] * width + [(0, 1 * each) for each in free]
    found = linprog(np.r_[np.zeros(width), -np.ones(rows)], gains, np.zeros(rows), still, np.zeros(len(still)), bounds)
    return found.x[width:] > 0.5


def inverse_link(predictor, family):
    mean = {"poisson": np.exp, "logistic": lambda each: 1 / (1 + np.exp(-each)), "linear": np.positive}[family](
        predictor
    )
    return mean, {"poisson": mean, "logistic": mean * (1 - mean), "linear": np.ones(len(mean))}[family]


def maximize(design, y, family):
    coefficients = np.zeros(design.shape[1])
    for _ in range(60):
        mean, weights = inverse_link(design @ coefficients, family)
        step = np.linalg.pinv(design.T * weights @ design, 1e-13, hermitian=True) @ (design.T @ (y - mean))
        coefficients += step / max(size := np.abs(design @ step).max(), 1)
        if size < 1e-8:
            return coefficients
    return None


def check_panel(seed):
    frame, family, factors = sparse_panel(seed)
    design, y = dense_design(frame, frame, factors), frame["y"].to_numpy()
    kept = ~separated_rows(design, y, family)
    null = null_space(design[kept], 1e-10) if kept.any() else np.eye(design.shape[1])
    aliased = bool(np.linalg.matrix_rank(design) == np.linalg.matrix_rank(design[:, :-1]))
    # Once z is left out as aliased, x need only be told apart from the effects.
    moving = null_space(design[kept, :-1], 1e-10)[-1:] if aliased and kept.any() else null[-2:]
    statuses = ["separated" if np.abs(each).max(initial=0) > 1e-8 else "ok" for each in moving] + ["aliased"] * aliased
    options = {"formula": f"y ~ x + z | {' + '.join(factors)}", "family": family, "resamples": 20}
    if "ok" not in statuses or kept.sum() <= len(null) - null.shape[1]:
        with pytest.raises(srb_cli.SrbError, match=r"perfectly|No slope|no slope|only"):
            srb_cli.fit(frame, **options)
        return
    result, coefficients = srb_cli.fit(frame, **options), maximize(design[kept], y[kept], family)
    assert (result.data.rows_used, [each.status for each in result.coefficients]) == (kept.sum(), statuses)
    if coefficients is None:
        return
    if statuses == ["ok", "ok"]:
        np.testing.assert_allclose(column(result), coefficients[-2:], 1e-5, 1e-6)
    # The fit's own rows, and then new combinations of their levels and predictors.
    shuffled = [frame.with_columns(pl.col(name).shuffle(seed)) for name in ("f", "z", factors[-1], "x")]
    new = dense_design(others := pl.concat([frame, *shuffled]), frame, factors)
    distances = np.abs(new @ null).max(axis=1)
    # A predictor that is all but the value which the levels imply may pass for it.
    estimable, clear = distances < 1e-8, (distances < 1e-8) | (distances > 1e-4)
    with warnings.catch_warnings(action="ignore"):
        found = srb_cli.predict(result, others)["prediction"].to_numpy()
    np.testing.assert_array_equal(~np.isnan(found[clear]), estimable[clear])
    np.testing.assert_allclose(found[estimable], inverse_link(new[estimable] @ coefficients, family)[0], 1e-4, 1e-6)


@pytest.mark.parametrize("seed", range(32))
def test_rows_terms_and_predictions(seed, monkeypatch):
    monkeypatch.setattr(projection, "MOST_OTHER_LEVELS", -1 if seed % 3 else 1000)
    monkeypatch.setattr(schur, "PATIENCE", 1 if seed % 3 == 1 else 25)
    check_panel(seed)


@pytest.mark.parametrize("seed", [0, 9])
def test_the_graph_alone_finds_what_two_factors_separate(seed, monkeypatch):
    monkeypatch.setattr(SeparationCheck, "check", lambda *_, **__: None)
    frame, family, _ = sparse_panel(seed)
    result = srb_cli.fit(frame, formula="y ~ x | w + f", family=family, resamples=20)
    assert "separated_rows" in [each.code for each in result.notes]
    design = dense_design(frame, frame, ["w", "f"])[:, :-1]
    assert result.data.rows_used == (~separated_rows(design, frame["y"].to_numpy(), family)).sum()
