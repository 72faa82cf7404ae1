"""Models that every engine must fit to the same numbers."""

import polars as pl

from tests.support import mixed_table

TABLE = mixed_table(30_000).with_columns(
    pl.when(pl.col("b") > 1.1).then("a"),
    group=pl.int_range(30_000) * 7 % 9000,
    store=pl.int_range(30_000) ** 2 // 11 % 1201,
    rare=pl.col("count") * (pl.col("region") != "west"),
)
RESPONSES = {
    "linear": "real", "logistic": "binary", "probit": "binary", "poisson": "count", "negative-binomial": "count",
    "gamma": "positive", "inverse-gaussian": "positive", "tweedie": "count",
}  # fmt: skip
WAYS = [{}, {"method": "rb"}, {"fold": "paper"}, {"robust": True}, {"cluster": "firm"}, {"cluster": "group"}]
WAYS += [{"robust": True, "method": "rb"}, {"cluster": "group", "method": "rb"}]


def _case(family, response, **more):
    more |= {"power": 1.5} if family == "tweedie" else {}
    return {"family": family, "formula": f"{response} ~ b + a * region + C(month)", "resamples": 40} | more


CASES = [_case(*model, **way) for model, way in zip(RESPONSES.items(), WAYS, strict=True)]
CASES += [
    _case("poisson", "rare", exposure="years", weights="weight", where="firm > 3"),
    _case("binomial", "events", trials="trials", link="log"),
    _case("linear", "real", formula="real ~ a + I(a + 1) + I(b + 1e4) + I((b + 1e4)**2) + kind"),
    _case("linear", "real", max_vif=3),
    _case("linear", "real", formula="real ~ region | positive ~ b + a", cluster="firm"),
    _case("linear", "real", formula="real ~ a | store | kind ~ b + i(month, years, ref = 2)", weights="weight"),
    _case("logistic", "binary", sampling_weights="years", strata="month", cluster="firm", where="firm > 3"),
    _case("poisson", "rare", firth=True, counts="weight", anova=True),
    _case("poisson", "count", absorb="firm^kind,trials", cluster=["firm", "store"]),
    _case("linear", "real", absorb="group,store", robust=True),
    _case("poisson", "count", formula="count ~ s(b) + a + (1 | firm)", cluster="store"),
    _case("linear", "real", penalty="ridge", strength="1se", cv=2),
]
