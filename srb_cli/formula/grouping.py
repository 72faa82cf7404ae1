"""The functions that make levels, and the order in which each puts them."""

from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.errors import InputError, quoted, suggestion
from srb_cli.formula.computed import Computed, either, label_of, number_in
from srb_cli.formula.settings import Constant, Settings
from srb_cli.formula.signatures import LEVEL_MAKERS, settings_of
from srb_cli.formula.trees import ABSENT, Tree, branches, is_truth
from srb_cli.tables.numbers import is_plain

OTHER = "Other"


def makes_levels(tree: Tree) -> bool:
    if tree[0] == "I":
        return makes_levels(tree[1])
    return tree[0] in LEVEL_MAKERS and not (tree[0] == "cut" and is_truth(settings_of(tree)["labels"], False))


def is_plain_factor(tree: Tree) -> bool:
    return tree[0] == "factor" and tree[2:] == (ABSENT, ABSENT)


def uses_of_names(tree: Tree, as_levels: bool = False) -> Iterator[tuple[str, bool]]:
    """Each use of a column, and whether it takes the column's values as mere labels."""
    if tree[0] == "name":
        yield tree[1], as_levels
    for branch in branches(tree):
        yield from uses_of_names(branch, tree[0] in LEVEL_MAKERS and tree[0] != "cut")


def group(tree: Tree, operands: Sequence[Computed]) -> Computed:
    """Evaluate a call that makes levels, such as cut() or factor(), on its operands' values."""
    settings = Settings(tree)
    if tree[0] == "cut":
        return _cut(tree, operands[0])
    if tree[0] == "paste":
        indices, combinations = combine(operands)
        labels = [settings.text("sep", ".").join(parts) for parts in combinations]
        return Computed(indices, either(each.missing for each in operands), labels)
    operand = operands[0].as_levels()
    if tree[0] == "factor" and "levels" in settings:
        names = _factor_labels(settings)
        found = match(operands[0], operand, settings.values("levels"))
        return operand.relabelled([None if index is None else names[index] for index in found])
    if tree[0] == "fct_other":
        other, kept = settings.text("other_level", OTHER), match(operands[0], operand, settings.values("keep"))
        pairs = zip(operand.labels or (), kept, strict=True)
        return operand.relabelled([other if index is None else label for label, index in pairs])
    return operand


def match(original: Computed, levels: Computed, table: Sequence[Constant]) -> list[int | None]:
    """Each label's index in a table. Where either is a number, 1 is also '01' and '1.0'."""
    indices: dict[float | str, int] = {}
    for index, value in reversed(list(enumerate(table))):
        if value is not None:
            indices[label_of(value).upper() if original.truth else label_of(value)] = index
            if (original.labels is None or not isinstance(value, str)) and is_plain(label_of(value)):
                indices[float(label_of(value))] = index
    return [indices.get(label, indices.get(number_in(label))) for label in levels.labels or ()]


def combine(operands: Sequence[Computed]) -> tuple[Array, list[tuple[str, ...]]]:
    """The combinations of levels that occur, and each row's index among them."""
    indices: Array = np.zeros(())
    combinations: list[tuple[str, ...]] = [()]
    for operand in map(Computed.as_levels, operands):
        labels = operand.labels or ()
        crossed = indices * len(labels) + operand.values
        distinct, indices = np.unique(crossed, return_inverse=True)
        pairs = (divmod(int(each), len(labels)) for each in distinct[~np.isnan(distinct)].tolist())
        combinations = [(*combinations[earlier], labels[last]) for earlier, last in pairs]
        indices = np.where(np.isnan(crossed), np.nan, indices.reshape(crossed.shape))
    return indices, combinations


def _factor_labels(settings: Settings) -> list[str]:
    levels = list(map(label_of, settings.values("levels")))
    if len(set(levels)) < len(levels):
        raise settings.wrong("levels", "all different")
    labels = list(map(label_of, settings.values("labels"))) if "labels" in settings else levels
    if len(labels) != len(levels) or not all(labels):
        raise settings.wrong("labels", f"one name for each of the {len(levels):,} levels")
    return labels


def _breaks(settings: Settings) -> Array:
    breaks = np.sort(settings.numbers("breaks", finite=False))
    if len(breaks) < 2 or (breaks[1:] == breaks[:-1]).any():
        raise settings.wrong("breaks", "a number of bands, or different numbers; quantiles of tied values coincide")
    return breaks


def _cut(tree: Tree, operand: Computed) -> Computed:
    settings, values = Settings(tree), operand.values
    breaks, right = _breaks(settings), settings.truth("right", True)
    bands = np.searchsorted(breaks, values, "left" if right else "right") - 1.0
    if settings.truth("include.lowest", False):
        bands = np.where(values == breaks[0 if right else -1], 0 if right else len(breaks) - 2, bands)
    outside = (bands < 0) | (bands > len(breaks) - 2)
    bands, missing = np.where(outside, np.nan, bands), either([operand.missing, outside & ~np.isnan(values)])
    return Computed(bands, missing, _band_labels(settings)) if makes_levels(tree) else Computed(bands + 1, missing)


def _band_labels(settings: Settings) -> list[str]:
    breaks, right = _breaks(settings), settings.truth("right", True)
    if "labels" in settings:
        if len(labels := list(map(label_of, settings.values("labels")))) != len(breaks) - 1 or not all(labels):
            raise settings.wrong("labels", f"FALSE, or one name for each of the {len(breaks) - 1:,} bands")
        return labels
    fewest = settings.whole("dig.lab", 3, 1, 22)
    for digits in range(fewest, max(fewest, 12) + 1):
        if len(set(ends := [f"{end + 0:.{digits}g}".replace("inf", "Inf") for end in breaks])) == len(breaks):
            break
    else:
        return [f"Range_{band}" for band in range(1, len(breaks))]
    labels = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in pairwise(ends)]
    if settings.truth("include.lowest", False):
        labels[0 if right else -1] = f"[{labels[0 if right else -1][1:-1]}]"
    return labels


def all_levels(tree: Tree, seen: Collection[str]) -> list[str]:
    """A factor's levels in R's order. Bands and listed levels are there whether or not they were `seen`."""
    if tree[0] == "I":
        return all_levels(tree[1], seen)
    if not makes_levels(tree):
        numeric = not any(np.isnan(number_in(label)) for label in seen)
        return sorted(seen, key=(lambda label: (float(label), label)) if numeric else None)
    settings = Settings(tree)
    if tree[0] == "cut":
        return list(dict.fromkeys(_band_labels(settings)))
    if tree[0] == "arranged":
        return list(map(label_of, settings.values("levels")))
    if tree[0] == "factor" and "levels" in settings:
        return list(dict.fromkeys(_factor_labels(settings)))
    if tree[0] == "fct_other":
        other = settings.text("other_level", OTHER)
        return [*(label for label in all_levels(tree[1], set(seen) - {other}) if label != other), other]
    levels = all_levels(tree[1], seen)
    if tree[0] == "factor":
        return [label for label in levels if label in seen]
    first = reference_index(tree, levels)
    return [levels[first], *levels[:first], *levels[first + 1 :]]


def reference_index(call: Tree, levels: Sequence[str]) -> int:
    """The first level's index. A number counts from 1 in relevel(); in Treatment() it is a label, or counts from 0."""
    (name,) = settings_of(call)
    if len(values := Settings(call).values(name)) != 1 or (value := values[0]) is None:
        raise Settings(call).wrong(name, "one level")
    if call[0] == "treatment" or not isinstance(value, float):
        for spell in (str, lambda label: float(label) if is_plain(label) else label.casefold()):
            if len(found := [index for index, each in enumerate(levels) if spell(each) == spell(label_of(value))]) == 1:
                return found[0]
    if isinstance(value, float) and value.is_integer():
        if call[0] == "relevel" and 1 <= value <= len(levels):
            return int(value) - 1
        if call[0] == "treatment" and -len(levels) <= value < len(levels):
            return int(value) % len(levels)
    hint = suggestion(label_of(value), levels)
    if call[0] == "relevel" and isinstance(value, float):
        hint = "As in R, a number is a position; put a level in quotes."
    raise InputError(f"The reference {quoted(label_of(value))} is no level in the rows used. {hint}")
