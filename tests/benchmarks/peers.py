"""One peer, one process: read the file, fit, and print the estimates and their ordinary standard errors.

Runs in the peers' own environment: `peers.py PEER CASE_AS_JSON`. The peer `floor` only reads and forms one X'X.
"""

import json
import sys
import warnings


def read(case):
    """With polars, the quickest reader that any of them accepts."""
    import polars as pl

    frame = (pl.scan_csv if case["path"].endswith(".csv") else pl.scan_parquet)(case["path"])
    if case.get("where"):
        frame = frame.filter(pl.sql_expr(case["where"]))
    if case.get("predictors"):
        frame = frame.select(case["response"], *case["predictors"]).drop_nulls()
    if case.get("event"):
        frame = frame.with_columns((pl.col(case["response"]) == case["event"]).cast(pl.Int8))
    frame = frame.collect()
    names = [
        name for name in frame.columns if name not in (case["response"], case.get("exposure"), case.get("weights"))
    ]
    factors = [name for name in names if frame[name].dtype == pl.String]
    return frame, [name for name in names if name not in factors], factors


def with_levels(frame, factors):
    import polars as pl

    return frame.with_columns(pl.col(name).cast(pl.Enum(frame[name].unique().sort())) for name in factors)


def floor(case):
    frame, numbers, _ = read(case)
    matrix = frame.select(numbers).to_numpy().astype(float, copy=False)
    (matrix.T @ matrix).sum()
    return {}


def glum(case):
    from glum import GeneralizedLinearRegressor

    frame, numbers, factors = read(case)
    response = frame[case["response"]].to_numpy()
    if factors:
        matrix = with_levels(frame.select(*numbers, *factors), factors).to_pandas()
    else:
        matrix = frame.select(numbers).to_numpy().astype(float, copy=False)
    rows = {"offset": frame[case["exposure"]].log().to_numpy()} if "exposure" in case else {}
    rows |= {"sample_weight": frame[case["weights"]].to_numpy()} if "weights" in case else {}
    del frame
    family = {"logistic": "binomial", "tweedie": f"tweedie ({case.get('power')})"}.get(case["family"], case["family"])
    model = GeneralizedLinearRegressor(family=family, alpha=0, drop_first=True).fit(matrix, response, **rows)
    errors = model.std_errors(matrix, response, robust=False, expected_information=True, dispersion=1.0, **rows)
    return dict(zip(numbers, zip(model.coef_, errors[1:], strict=True), strict=False))


def glum_lasso(case):
    """A path of 100 strengths in five folds, on glmnet's scale and range."""
    from glum import GeneralizedLinearRegressorCV

    frame, numbers, factors = read(case)
    matrix = with_levels(frame.select(*numbers, *factors), factors).to_pandas()
    model = GeneralizedLinearRegressorCV(
        family="poisson", l1_ratio=1, cv=5, min_alpha_ratio=1e-4, scale_predictors=True, drop_first=True
    )
    model.fit(matrix, frame[case["response"]].to_numpy(), offset=frame[case["exposure"]].log().to_numpy())
    return {name: model.coef_[numbers.index(name)] for name in ("car_age", "log_density")}


def rustystats(case):
    import rustystats

    frame, numbers, factors = read(case)
    terms = {name: {"type": "linear"} for name in numbers} | {name: {"type": "categorical"} for name in factors}
    family = {"logistic": "binomial"}.get(case["family"], case["family"])
    more = {"exposure": case.get("exposure"), "weights": case.get("weights"), "var_power": case.get("power", 1.5)}
    model = rustystats.glm_dict(response=case["response"], terms=terms, data=frame, family=family, **more).fit()
    fitted = dict(zip(model.feature_names, zip(model.params, model.bse(), strict=True), strict=True))
    return {name: fitted[name] for name in numbers}


def statsmodels(case):
    import numpy as np
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    frame, numbers, factors = read(case)
    parts = [np.ones((frame.height, 1)), frame.select(numbers).to_numpy()]
    if factors:
        parts.append(frame.select(factors).to_dummies(drop_first=True).to_numpy())
    family = families.Binomial() if case["family"] == "logistic" else families.Poisson()
    model = GLM(frame[case["response"]].to_numpy(), np.hstack(parts), family).fit()
    return dict(zip(numbers, zip(model.params[1:], model.bse[1:], strict=True), strict=False))


def pyfixest(case):
    """The factors are absorbed, which is what it is for, so it gives no estimate for their levels."""
    import pyfixest

    frame, numbers, factors = read(case)
    formula = f"{case['response']} ~ {' + '.join(numbers)} | {' + '.join(factors)}"
    table = with_levels(frame, factors).to_pandas()
    more = {}
    if "exposure" in case:
        table["offset"], more = frame[case["exposure"]].log().to_numpy(), {"offset": "offset"}
    model = (pyfixest.feols if case["family"] == "linear" else pyfixest.fepois)(
        formula, table, vcov="iid", lean=True, copy_data=False, store_data=False, **more
    )
    return {name: (model.coef()[name], model.se()[name]) for name in numbers}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    peers = {peer.__name__: peer for peer in (floor, glum, glum_lasso, rustystats, statsmodels, pyfixest)}
    print(json.dumps(peers[sys.argv[1]](json.loads(sys.argv[2]))))
