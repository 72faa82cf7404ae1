"""What each function learns from the rows, written into its tree as R's makepredictcall() writes it into its call."""

from collections import Counter
from collections.abc import Iterator
from functools import partial

import numpy as np

from srb_cli.common import limits
from srb_cli.common.arrays import Array
from srb_cli.common.errors import InputError, counted, listed, quoted
from srb_cli.common.notices import Notices
from srb_cli.formula import curves, grouping
from srb_cli.formula.settings import Settings, evenly
from srb_cli.formula.signatures import SUMMARIES, operands_of, with_settings
from srb_cli.formula.smooths import learn_smooth
from srb_cli.formula.sorted_sample import SortedSample
from srb_cli.formula.trees import ABSENT, Tree, branches, vector

Combinations = Counter[tuple[str, ...]]
COUNTING = ("interaction", "fct_lump_min", "fct_lump_n", "factor", "as.numeric")


def has_to_learn(tree: Tree) -> bool:
    """Whether the outermost call still needs something from the rows. Its branches must need nothing more."""
    operation = tree[0]
    if operation in ("ns", "bs"):
        settings = Settings(tree)
        return "Boundary.knots" not in settings or ("df" in settings and "knots" not in settings)
    if operation == "smooth":
        return "knots" not in Settings(tree)
    if operation == "poly":
        return not Settings(tree).truth("raw", False)
    if operation == "cut":
        return len(Settings(tree).values("breaks")) == 1
    if operation == "factor":
        return "labels" in Settings(tree) and "levels" not in Settings(tree)
    if operation == "as.numeric":
        return grouping.makes_levels(tree[1]) and tree[1][0] not in ("arranged", "cut") and not _is_listed(tree[1])
    return operation in (*SUMMARIES, *COUNTING, "root_mean_square")


def _is_listed(tree: Tree) -> bool:
    return tree[0] == "factor" and "levels" in Settings(tree)


def next_to_learn(tree: Tree) -> Iterator[Tree]:
    """The innermost calls that have to learn. Those around them wait for another pass."""
    inner = [call for branch in branches(tree) for call in next_to_learn(branch)]
    yield from inner or ([tree] if has_to_learn(tree) else [])


def learn_from_numbers(tree: Tree, sample: SortedSample, name: str, notices: Notices) -> Tree:
    """The call with its knots, breaks or statistic filled in from `sample`. `name` is its variable, for messages."""
    operation, settings = tree[0], Settings(tree)
    if operation in ("ns", "bs"):
        return _spline(tree, sample, name, notices)
    if operation == "smooth":
        return learn_smooth(tree, sample, name)
    if operation == "poly":
        return ("orthogonal", tree[1], *map(vector, _recurrence(sample, curves.polynomial_degree(settings), name)))
    if operation == "cut":
        return with_settings(
            tree, {"breaks": vector(_even_breaks(sample, settings.whole("breaks", 0, 2, limits.TERMS)))}
        )
    if operation in ("quantile", "median"):
        probabilities = settings.numbers("probs") if "probs" in settings else evenly(0, 1, 5)
        if ((probabilities < 0) | (probabilities > 1 + 1e-14)).any():
            raise settings.wrong("probs", "from 0 to 1")
        return vector(sample.quantiles(np.array([0.5]) if operation == "median" else probabilities.clip(0, 1)).tolist())
    if operation in ("min", "max", "range"):
        return vector({"min": [sample.low], "max": [sample.high], "range": [sample.low, sample.high]}[operation])
    centre = 0.0 if operation == "root_mean_square" else _mean(sample)
    if operation == "mean":
        return ("number", centre)
    squares = sample.sums(partial(_deviations, centre, 2))
    return ("number", float(np.sqrt(squares / (sample.rows - 1))) if sample.rows > 1 else float("nan"))


def _deviations(centre: float, power: int, values: Array) -> Array:
    return (values - centre) ** power


def _mean(sample: SortedSample) -> float:
    """The mean, corrected by a second pass as R's is."""
    mean = sample.low
    for _ in range(2):
        mean += float(sample.sums(partial(_deviations, mean, 1))) / sample.rows
    return mean


def _spline(tree: Tree, sample: SortedSample, name: str, notices: Notices) -> Tree:
    settings = Settings(tree)
    low, high = curves.boundary_of(settings) if "Boundary.knots" in settings else (sample.low, sample.high)
    if low == high:
        raise InputError(f"{quoted(name)} has the one value {low:g} in all rows used. Leave it out.")
    knots = settings.numbers("knots")
    if "df" in settings and "knots" not in settings:
        fewest = settings.truth("intercept", False) + (1 if tree[0] == "ns" else curves.spline_degree(settings))
        count = settings.whole("df", 0, 1, curves.MOST_COLUMNS) - fewest
        if count < 0:
            notices.warn("spline_df", f"The df of {quoted(name)} is too small, so it has {fewest} columns, as in R.")
        if count > 0:
            knots = sample.quantiles(evenly(0, 1, count + 2)[1:-1], (low, high))
        if not (knots < high).all():
            raise InputError(
                f"{quoted(name)} has too few values below {high:g}, so a knot falls on its upper boundary. Lower df, "
                "or place the knots with knots = c(...)."
            )
        if (knots == low).any():
            notices.warn(
                "tied_knots",
                f"So many rows of {quoted(name)} have the value {low:g} that a knot falls on its lower boundary and "
                "adds nothing to the curve. Lower df, or place the knots with knots = c(...).",
            )
    return with_settings(tree, {"df": ABSENT, "knots": vector(knots.tolist()), "Boundary.knots": vector([low, high])})


def _moments(alpha: Array, norms: Array, values: Array) -> Array:
    squares = curves.orthogonal_polynomials(values, alpha, norms)[-1] ** 2
    return np.array([squares, squares * (values - alpha[0])])


def _recurrence(sample: SortedSample, degree: int, name: str) -> tuple[list[float], list[float]]:
    """Stieltjes' procedure: each polynomial is made from the two before it, and then measured."""
    if len(sample.smallest_distinct(degree + 1)) <= degree:
        raise InputError(f"{quoted(name)} needs more different values than its degree, {degree}. Lower the degree.")
    alpha, norms, unit = [_mean(sample)], [sample.rows**0.5], sample.high - sample.low
    for _ in range(degree):
        square, moment = sample.sums(partial(_moments, np.array(alpha), np.array([*norms, unit]))).tolist()
        norms.append(unit * square**0.5)
        alpha.append(alpha[0] + moment / square)
    return alpha[:-1], norms


def _even_breaks(sample: SortedSample, bands: int) -> list[float]:
    low, high = sample.low, sample.high
    margin = (high - low or abs(low) or 1) / 1000
    if low == high:
        return list(evenly(low - margin, high + margin, bands + 1))
    return [low - margin, *evenly(low, high, bands + 1)[1:-1], high + margin]


def learn_from_levels(tree: Tree, counts: Combinations, name: str, notices: Notices) -> Tree:
    """The call with its levels filled in. `counts` has the rows with each combination of the operands' levels."""
    operation, operands, settings = tree[0], operands_of(tree), Settings(tree)
    orders = [grouping.all_levels(each, {labels[index] for labels in counts}) for index, each in enumerate(operands)]
    if operation == "as.numeric":
        return ("as.numeric", ("arranged", tree[1], vector(orders[0])))
    if operation == "factor":
        return with_settings(tree, {"levels": vector([label for label in orders[0] if counts[label,]])})
    if operation == "interaction":
        return _interaction(tree, counts, orders, name)
    if operation == "fct_lump_min":
        fewest = settings.number("min")
    else:
        fewest = sorted(counts.values(), reverse=True)[: settings.whole("n", 0, 1, limits.TERMS)][-1]
    kept = [label for label in orders[0] if counts[label,] >= max(fewest, 1)]
    if not (pooled := [count for count in counts.values() if count < fewest]):
        return ("arranged", tree[1], vector(kept))
    other = settings.text("other_level", grouping.OTHER)
    notices.note(
        "pooled_levels",
        f"{quoted(name)} keeps {counted(len(kept), 'level')} and pools {len(pooled):,}, with "
        f"{counted(sum(pooled), 'row')}, as {quoted(other)}.",
    )
    return ("fct_other", tree[1], vector(kept), ("string", other))


def _interaction(tree: Tree, counts: Combinations, orders: list[list[str]], name: str) -> Tree:
    """The first factor varies fastest."""
    indices = [{label: index for index, label in enumerate(order)} for order in orders]
    ordered = sorted(counts, key=lambda labels: [own[label] for own, label in zip(indices, labels, strict=True)][::-1])
    separator = Settings(tree).text("sep", ".")
    labels = Counter(map(separator.join, ordered))
    if twins := [label for label, count in labels.items() if count > 1]:
        raise InputError(f"In {quoted(name)}, different combinations are all named {listed(twins)}. Add sep = '_'.")
    return ("arranged", ("paste", *operands_of(tree), ("string", separator)), vector(list(labels)))
