"""Every function of the formula language against R: the columns, the rows used, and the columns of new rows."""

import zipfile

import numpy as np
import polars as pl
import pytest

import srb_cli
from srb_cli.postfit.model_file import read_model
from srb_cli.tables.columns import Batch, Kind
from srb_cli.tables.words import encode
from tests.formula.r_session import number
from tests.support import column, mixed_table, terms

ROW = pl.int_range(400)
TABLE = mixed_table().with_columns(
    gappy=pl.when(ROW % 7 > 0).then(pl.col("b") - 5),
    patchy=pl.when(ROW % 5 > 0).then("region"),
    flag=pl.col("a") > 3.2,
    zeros=(pl.col("b") - 5).clip(0),
    far=pl.col("firm") + 1e6,
    cents=(ROW * 5 - 1000) / 1000,
    code=pl.format("z{}", (pl.col("b") ** 2 // 3).cast(int) // (pl.col("month") + 1)),
)
NEW = TABLE[1:6].with_columns(region=pl.Series(["east", "west", "north", "west", "east"]))
NEW = NEW.with_columns(a=pl.Series([-2.0, 0.5, 3, 6, 9.0]), b=pl.Series([0.25, 1, 5, 9, 12.0]))
# R's predict() keeps what these have learnt.
PREDICTABLE = [
    "ns(a)", "ns(a, 2)", "ns(a, df = 5)", "ns(a, df = 4, intercept = TRUE) - 1", "ns(firm, df = 12)", "ns(far, 4)",
    "ns(a, knots = c(4, 2.5))", "ns(a, df = 3, Boundary.knots = c(2, 4))", "ns(zeros, df = 3)", "ns(log(b), df = 3)",
    "ns(a, knots = quantile(a, c(0.1, 0.5)), Boundary.knots = range(b) - 1.5)", "ns(a, knots = c(3, 3, 4))",
    "bs(a)", "bs(a, df = 7)", "bs(a, 4, deg = 1)", "bs(b, degree = 5, knots = c(3, 6))", "bs(zeros, df = 5)",
    "bs(a, df = 6, intercept = T, Boundary.knots = c(4, 2)) - 1", "bs(b, knots = c(5, 5, 5, 5))", "bs(a, df = 2)",
    "poly(a, 1)", "poly(b, 6)", "poly(far, degree = 3)", "poly(a, 3, raw = TRUE)", "poly(month, 3)",
    "ns(a, 3) * region", "region * poly(a, 2)", "kind:bs(b, df = 4):region", "poly(a, 2):region:ns(b, 2)",
    "ns(a, 2) * ns(b, 3)", "scale(a) * scale(b, scale = FALSE)",
    "scale(a, center = FALSE) + scale(b, center = 2, scale = 3)",
    "scale(a, center = 2)", "cut(a, c(-Inf, 2, 3.14159, Inf))", "cut(firm, seq(0, 40, by = 10), right = FALSE)",
    "cut(firm, c(0, 10, 30), include.lowest = TRUE) * a", "cut(b, c(-9, 0, 4, 20), labels = c('z', 'm', 'a'))",
    "cut(b, 2:8, labels = FALSE)", "as.numeric(cut(b, c(-9, 0, 4, 20)))", "cut(far, 1e6 + c(-1, 9, 19, 99))",
    "cut(firm, c(5, 20, 39), right = FALSE, include.lowest = TRUE)", "relevel(factor(region), ref = 'west') * a",
    "relevel(factor(month), 3)", "relevel(factor(firm %/% 10), '3')", "relevel(cut(a, c(-9, 2, 4, 20)), '(2,4]')",
    "factor(region, levels = c('west', 'none', 'east'))", "factor(month, 4:1, c('d', 'c', 'a', 'a'))",
    "factor(flag, levels = c(TRUE, FALSE))", "interaction(region, kind)", "interaction(month, flag, sep = '_')",
    "interaction(relevel(factor(kind), 'q'), cut(b, c(0, 5, 20)), patchy)", "(a > 3) * b", "(!flag) + (a < 2 | b > 7)",
    "ifelse(gappy > 0, log(gappy), 0)", "ifelse(a > 3, 'up', ifelse(b > 5, 'across', NA))", "is.na(patchy)",
    "is.na(gappy) + ifelse(is.na(gappy), 0, gappy)", "ifelse(a > 3, gappy, 1)", "ifelse(month > 2, '3+', month)",
    "I(gappy > 0 & a > 3)", "I(gappy > 0 | a > 3)", "I(!(patchy == 'west' & flag))", "I(gappy^(month - 1))",
    "I(patchy %in% c('east', 'west')) + I(gappy %in% 1:3 | month %in% 2)", "I(patchy %in% c('east', NA))",
    "I(region < 'o') + I(patchy != 'east')", "as.numeric(flag) + as.integer(3 * gappy)", "I(a * month %% 3)",
    "round(cents, 2) + round(cents * 2) + round(cents * 100, digits = -1)", "log(b, 3) + floor(log(b, base = 2))",
    "asinh(a) + pnorm(a, sd = 2) + qnorm(b / 20) + sin(2 * pi * b / 12)", "pmin(a, b, 3) + pmax(gappy, -Inf)",
    "ifelse(a > 3, flag & b > 5, NA) - 1",
    "tanh(a) + sign(a - 3) + expm1(b / 9) + qlogis(b / 20) + trunc(gappy) + atan(b)",
]  # fmt: skip
# R would learn these again from the new rows. It is asked for the rows of the table instead.
RELEARNT = [
    "cut(a, 4)", "cut(firm, 3, dig.lab = 2)", "cut(b, quantile(b, 0:4 / 4), include.lowest = TRUE)",
    "I(scale(a)^2) + I(b - mean(b))", "ns(scale(a), 3)", "pmin(a, quantile(a, 0.9)) + I(b > median(b))",
    "ifelse(is.na(gappy), mean(gappy, na.rm = TRUE), gappy) + ns(a, 3)", "I((a - min(a)) / (max(a) - min(a)) / sd(b))",
    "as.numeric(factor(region))", "factor(month, labels = c('w', 'x', 'v', 'u'))", "as.numeric(as.character(month))",
]  # fmt: skip
IN_R = """answer <- function(case) {
  read <- function(path) transform(read.csv(path, na.strings = ""), flag = as.logical(flag))
  table <- read(case$path)
  fit <- lm(as.formula(paste("real ~", case$side)), table)
  new <- model.frame(terms(fit), read(case$new), xlev = fit$xlevels, na.action = na.omit)
  list(names = names(coef(fit)), estimates = unname(coef(fit)), rows = nobs(fit), new = model.matrix(terms(fit), new))
}"""


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    TABLE.write_csv(path := tmp_path_factory.mktemp("terms") / "table.csv")
    return path


@pytest.fixture(scope="module")
def answers(ask_r, path):
    NEW.write_csv(new := path.with_name("new.csv"))
    cases = [{"path": str(path), "side": side, "new": str(new)} for side in PREDICTABLE]
    cases += [{"path": str(path), "side": side, "new": str(path)} for side in RELEARNT]
    return dict(zip(PREDICTABLE + RELEARNT, ask_r(IN_R, cases), strict=True))


def encoded(result, frame, folder):
    result.save(folder / "model.srb")
    encoder = read_model(folder / "model.srb").encoder.narrowed()
    columns = {
        name: encode(frame[name].cast(str).str.replace("true", "TRUE")) if kind == Kind.TEXT else frame[name]
        for name, kind in encoder.specification.wanted.items()
    }
    rows = encoder.encode(Batch(frame.height, columns))
    return rows.block.matrix.to_array()[encoder.layout.stored].T, rows


@pytest.mark.parametrize("side", PREDICTABLE + RELEARNT)
def test_a_term_is_the_same_as_in_r(answers, path, tmp_path, side):
    result, answer = srb_cli.fit(path, formula=f"real ~ {side}", resamples=2), answers[side]
    assert result.data.rows_used == answer["rows"]
    np.testing.assert_allclose(column(result), list(map(number, answer["estimates"])), 1e-7, 1e-9)
    for ours, theirs in zip(terms(result), answer["names"], strict=True):
        level = ours[:-1].partition(")[" if ")[" in ours else "[")[2] if ":" not in ours else ""
        assert theirs.replace(" ", "").endswith(level)
    new, expected = (NEW, answer["new"]) if side in PREDICTABLE else (TABLE[50:55], answer["new"][50:55])
    np.testing.assert_allclose(encoded(result, new, tmp_path)[0], expected, 1e-9, 1e-11)


def fit(formula, table=TABLE, **options):
    return srb_cli.fit(table, formula=formula, resamples=200, **options)


def test_the_names_of_terms():
    sides = "ns(a, df = 2) + poly(b, 2, raw = TRUE) + cut(firm, c(-1, 9, Inf)) + relevel(kind, 'q') + (years > 1)"
    assert terms(fit(f"real ~ {sides} + I(flag == TRUE)"))[1:] == [
        *("ns(a,df=2)[1]", "ns(a,df=2)[2]", "poly(b,2,raw=TRUE)[1]", "poly(b,2,raw=TRUE)[2]"),
        *("cut(firm,c(-1,9,Inf))[(9,Inf]]", "kind[p]", "(years>1)[TRUE]", "I(flag==1)[TRUE]"),
    ]


@pytest.mark.parametrize(
    ("python", "in_r"),
    [
        ("C(region, Treatment('west'))", "relevel(factor(region), ref = 'west')"),
        ("C(month, Treatment(reference=3))", "relevel(factor(month), 3)"),
        ("C(region, Treatment(2))", "relevel(factor(region), ref = 'west')"),
        ("C(region, levels=['west', 'none', 'east'])", "factor(region, levels = c('west', 'none', 'east'))"),
        ("bs(Q('b'), degree=5, knots=[3, 6])", "bs(b, degree = 5, knots = c(3, 6))"),
        ("np.where(a > 3, gappy, 1)", "ifelse(a > 3, gappy, 1)"),
        ("splines::ns(a, df = 5L)", "ns(a, df = 5)"),
    ],
)
def test_other_spellings(answers, python, in_r):
    expected = answers.get(in_r) or answers[f"{in_r} * a"]
    result = fit(f"real ~ {python}" + ("" if in_r in answers else " * a"))
    np.testing.assert_allclose(column(result), expected["estimates"], 1e-7)


@pytest.mark.parametrize(
    "response",
    ["as.factor(binary + 1)", "factor(kind, levels = c('q', 'p'))", "relevel(factor(region), 'west')", "(gappy > 0)"],
)
def test_a_factor_as_the_response(fit_in_r, path, response):
    (answer,) = fit_in_r([{"path": path, "call": f"glm({response} ~ a, binomial, table)"}])
    np.testing.assert_allclose(column(fit(f"{response} ~ a", family="binomial")), answer["estimate"], 1e-6)


@pytest.mark.parametrize("call", ["fct_lump_min(code, 20)", "fct_lump_n(code, n = {kept})"])
def test_rare_levels_are_pooled_and_so_are_new_ones(call):
    kept = TABLE["code"].value_counts().filter(pl.col("count") >= 20)["code"].sort().to_list()
    result = fit(f"real ~ {call.format(kept=len(kept))}")
    assert [name.partition("[")[2][:-1] for name in terms(result)[1:]] == [*kept[1:], "Other"]
    rare = TABLE.filter(~pl.col("code").is_in(kept))
    found = srb_cli.predict(result, pl.DataFrame({"code": [rare["code"][0], "never seen", kept[1]]}))["prediction"]
    means = [rare["real"].mean()] * 2 + [TABLE.filter(code=kept[1])["real"].mean()]
    np.testing.assert_allclose(found, means)
    assert f"with {rare.height} rows" in next(note.message for note in result.notes if note.code == "pooled_levels")


def test_a_column_comes_before_a_constant_only_in_its_own_spelling():
    table = TABLE.rename({"a": "pi", "b": "inf"})
    found = fit("real ~ I(2 * pi) + pmin(inf, Inf)", table)
    np.testing.assert_allclose(column(found) * [1, 2, 1], column(fit("real ~ a + b")))


def test_rows_without_a_value_are_counted_by_their_cause():
    result = fit("real ~ I(gappy > 0 & a > 3) + cut(b, c(0, 4, 8))")
    undecided = TABLE.filter(pl.col("gappy").is_null(), pl.col("a") > 3).height
    assert result.data.missing_by_column == {"gappy": undecided, "cut(b,c(0,4,8))": (TABLE["b"] > 8).sum()}


def test_rows_beyond_the_boundary_knots_are_counted(tmp_path):
    result = fit("real ~ ns(a, df = 3, Boundary.knots = c(2, 4))")
    assert encoded(result, NEW, tmp_path)[1].tally.beyond == {"ns(a,df=3,Boundary.knots=c(2,4))": 4}
    (note,) = [note.message for note in result.notes if note.code == "beyond_knots"]
    assert f"in {(~TABLE['a'].is_between(2, 4)).sum()} rows" in note


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("real ~ te(a, b)", r"a surface as s\(x, z\)"),
        ("real ~ C(region, Sum)", "treatment contrasts"),
        ("real ~ ns(a, dg = 3)", "cannot take the argument 'dg'"),
        ("real ~ ns(a, df = 2.5)", "whole number"),
        ("real ~ ns(a, knots = 99)", "between the boundary knots"),
        ("real ~ ns(-zeros, df = 4)", "upper boundary"),
        ("real ~ ns(log(zeros), 2)", "undefined in"),
        ("real ~ ns(region, 2)", "text as a number"),
        ("real ~ log(ns(a, 2))", "several columns"),
        ("poly(real, 2) ~ a", "several columns"),
        ("real ~ poly(a, b)", "'b' is a column"),
        ("real ~ poly(month, 4)", "more different values"),
        ("real ~ cut(month, quantile(month, 0:9 / 9))", "different numbers"),
        ("real ~ cut(a, 1:3, labels = 'x')", "each of the 2 bands"),
        ("real ~ cut(a, 3, ordered_result = TRUE)", "cannot take"),
        ("real ~ I(cut(a, 3) > 'b')", "orders levels"),
        ("real ~ relevel(region, 'wets')", "Did you mean 'west'"),
        ("real ~ relevel(factor(firm), 77)", "a position"),
        ("real ~ relevel(region, 'west') + region:a", "two ways"),
        ("real ~ I(month == c(1, 2))", "%in%"),
        ("real ~ I(month %in% 'a')", "text as a number"),
        ("real ~ as.numeric(region)", r"as.numeric\(factor"),
        ("real ~ ifelse(a > 3, log(gappy), 0)", "undefined in"),
        ("real ~ interaction(firm, round(b^2), sep = '')", "sep"),
        ("real ~ ifelse(a > 3, region, '')", "empty name"),
        ("events + trials ~ a", "cbind"),
    ],
)
def test_what_is_refused(formula, message):
    with pytest.raises(srb_cli.InputError, match=message):
        fit(formula, family="binomial" if "events" in formula else "linear")


def test_a_curve_is_one_term_to_a_test(fit_in_r, path):
    extra = "{b <- coef(fit)[7:9]; c(b %*% solve(vcov(fit)[7:9, 7:9], b))}"
    (answer,) = fit_in_r(
        [{"path": path, "call": "glm(real ~ b + ns(a, df = 3) * kind, gaussian, table)", "extra": extra}]
    )
    result = fit("real ~ b + ns(a, df = 3) * kind", tests=["kind:ns(a, df = 3)", "ns(a,df=3):kind"])
    assert [each.statistic for each in result.tests] == pytest.approx(answer["extra"] * 2, rel=0.05)


def test_a_stored_tree_that_cannot_be_computed_is_damage(tmp_path):
    fit("real ~ ns(a, 3)").save(tmp_path / "whole")
    with zipfile.ZipFile(tmp_path / "whole") as source, zipfile.ZipFile(tmp_path / "changed", "w") as target:
        for member in source.namelist():
            target.writestr(member, source.read(member).replace(b'"name"', b'"system"'))
    with pytest.raises(srb_cli.InputError, match="damaged"):
        srb_cli.predict(tmp_path / "changed", NEW)


def test_declared_codes_keep_their_spelling_when_pooled(tmp_path):
    codes = pl.col("month").replace_strict({1: "007", 2: "7", 3: "70", 4: "70"})
    TABLE.with_columns(code=pl.when(ROW < 3).then(ROW.cast(str)).otherwise(codes)).write_csv(tmp_path / "codes.csv")
    result = fit("real ~ 0 + fct_lump_min(code, 5)", tmp_path / "codes.csv", categorical="code")
    assert [name.partition("[")[2] for name in terms(result)] == ["007]", "7]", "70]", "Other]"]
