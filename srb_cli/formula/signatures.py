"""The functions that a formula may call, and R's matching of arguments to their parameters."""

from collections.abc import Sequence
from typing import NamedTuple

from srb_cli.common.errors import InputError, listed, quoted, suggestion
from srb_cli.formula.arithmetic import SAME_IN_NUMPY
from srb_cli.formula.syntax import Node
from srb_cli.formula.trees import Tree, branches


class Signature(NamedTuple):
    """Operands have a value for each row; settings, which come after them, are the same for all."""

    operands: tuple[str, ...]
    settings: tuple[str, ...]
    required: tuple[str, ...]
    # Those that may be given without their name, in order.
    positional: tuple[str, ...]


def _signature(text: str) -> Signature:
    """Operands, a semicolon and settings. One that may be left out ends in ?, or in = if it must be named too."""
    operands, _, settings = (part.split() for part in text.partition(";"))
    return Signature(
        tuple(name.rstrip("?=") for name in operands),
        tuple(name.rstrip("?=") for name in settings),
        tuple(name for name in operands + settings if name[-1] not in "?=" and name != "..."),
        tuple(name.rstrip("?") for name in operands + settings if name[-1] != "="),
    )


ONE_NUMBER = ["I", "ceiling", *SAME_IN_NUMPY]
ROW_BY_ROW = dict.fromkeys([*ONE_NUMBER, "is.na"], "x") | {
    "log": "x base?",
    "round": "x digits?",
    "plogis": "q",
    "qlogis": "p",
    "pnorm": "q mean? sd?",
    "qnorm": "p mean? sd?",
    "pmin": "...",
    "pmax": "...",
    "ifelse": "test yes no",
    "as.numeric": "x",
    "as.integer": "x",
    "as.character": "x",
}
VECTORS = {"c": "...", "seq": "; from to by? length.out?"}
SUMMARIES = dict.fromkeys(["mean", "sd", "median", "min", "max", "range"], "x; na.rm=")
SUMMARIES |= {"quantile": "x; probs? na.rm? names?"}
CURVES = {
    "ns": "x; df? knots? intercept? Boundary.knots?",
    "bs": "x; df? knots? degree? intercept? Boundary.knots?",
    "poly": "x; degree? raw=",
    "s": "x z?; k=",
}
GROUPINGS = {
    "factor": "x; levels? labels?",
    "relevel": "x; ref",
    "cut": "x; breaks labels? include.lowest? right? dig.lab?",
    "interaction": "...; drop= sep=",
    "fct_lump_min": "f; min other_level=",
    "fct_lump_n": "f; n other_level=",
    "fct_other": "f; keep other_level=",
}
PUBLIC = ROW_BY_ROW | VECTORS | SUMMARIES | CURVES | GROUPINGS | {"scale": "x; center? scale?"}
# What operators and patsy's calls are written as, and what a function becomes once it has learnt from the data.
INTERNAL = {
    "In": "x; table",
    "treatment": "x; reference",
    "root_mean_square": "x",
    "orthogonal": "x; alpha norms",
    "smooth": "x; k knots values roughness",
    "tensor": "x z",
    "paste": "...; sep",
    "arranged": "x; levels",
    "column": "curve; index",
    "i": "factor_var var?; ref?",
}
SIGNATURES = {name: _signature(text) for name, text in (PUBLIC | INTERNAL).items()}
LEVEL_MAKERS = {*GROUPINGS, "treatment", "arranged"}
BASES = {*CURVES, "orthogonal", "smooth", "tensor"}

PREFIXES = ("np.", "numpy.", "base::", "stats::", "splines::", "forcats::")
SYNONYMS = {"as.factor": "factor", "as.double": "as.numeric", "where": "ifelse", "maximum": "pmax", "minimum": "pmin"}
SYNONYMS |= {"ceil": "ceiling", "arcsinh": "asinh", "arcsin": "asin", "arctan": "atan", "isnan": "is.na"}
SMOOTHS = "Write a smooth curve as s(x), and a surface as s(x, z), which is a tensor product."
CONTRASTS = "srb codes levels by treatment contrasts alone. Use factor(x), and relevel() to choose the reference."
LACKING = dict.fromkeys(["te", "ti", "t2", "lo", "pspline"], SMOOTHS)
LACKING |= dict.fromkeys(["ordered", "as.ordered", "Sum", "Poly", "Helmert", "Diff"], CONTRASTS)
LACKING |= dict.fromkeys(["rcs", "cr"], "For a restricted, or natural, cubic spline write ns(x, df = 4).")
LACKING |= dict.fromkeys(["lag", "lead", "diff", "L", "cumsum", "rank"], "srb computes each row from that row alone.")
LACKING |= dict.fromkeys(["Surv", "strata"], "srb does not fit survival models.")
LACKING |= {
    "Error": "Write a random intercept as + (1 | g).",
    "offset": "An offset is a term of its own with one value, as in + offset(log(years)).",
    "cbind": "It can only stand for a binomial response, as cbind(events, failures).",
    "i": "i() is a term of its own, as in + i(period, treated, ref = 5).",
}


def function_name(written: str, flag: str) -> str:
    name = next((written.removeprefix(prefix) for prefix in PREFIXES if written.startswith(prefix)), written)
    if (name := SYNONYMS.get(name, name)) not in PUBLIC:
        hint = LACKING.get(name) or suggestion(name, PUBLIC)
        raise InputError(f"{flag} has no function {quoted(name)}. {hint}")
    return name


def match_arguments(name: str, given: Sequence[Node], flag: str) -> dict[str, list[Node]]:
    """A call's arguments by parameter. As in R, names match first, whole or by a unique start, and then positions."""
    signature, matched = SIGNATURES[name], dict[str, list[Node]]()
    parameters = [each for each in (*signature.operands, *signature.settings) if each != "..."]
    usage = f"It takes {listed(parameters)}." if parameters else "It takes values without names."
    for node in (node for node in given if node.kind == "argument"):
        found = [node.text] if node.text in parameters else [each for each in parameters if each.startswith(node.text)]
        if len(found) != 1 or found[0] in matched:
            raise InputError(f"In {flag}, srb's {name}() cannot take the argument {quoted(node.text)}. {usage}")
        matched[found[0]] = [node.parts[0]]
    free = [each for each in signature.positional if each not in matched]
    for node in (node for node in given if node.kind != "argument"):
        if not free:
            raise InputError(f"In {flag}, {name}() has too many values without a name. {usage}")
        matched.setdefault(free[0] if free[0] == "..." else free.pop(0), []).append(node)
    needed = [*signature.required, *(["..."] if "..." in signature.operands and name != "c" else [])]
    if absent := [each for each in needed if each not in matched]:
        raise InputError(f"In {flag}, {name}() lacks its argument {quoted(absent[0])}. Give it.")
    return matched


def operands_of(tree: Tree) -> tuple[Tree, ...]:
    count = len(SIGNATURES[tree[0]].settings) if tree[0] in SIGNATURES else 0
    return branches(tree)[: len(tree) - 1 - count]


def settings_of(tree: Tree) -> dict[str, Tree]:
    names = SIGNATURES[tree[0]].settings
    return dict(zip(names, tree[len(tree) - len(names) :], strict=True))


def with_settings(tree: Tree, changes: dict[str, Tree]) -> Tree:
    return (tree[0], *operands_of(tree), *(settings_of(tree) | changes).values())
