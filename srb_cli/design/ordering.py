"""The order of a factor's levels, where the formula or --reference has a say in it."""

from collections.abc import Mapping, Sequence

from srb_cli.common import limits
from srb_cli.common.errors import InputError, listed, quoted
from srb_cli.common.notices import Notices
from srb_cli.design.levels import Levels, PieceLevels, merge_levels
from srb_cli.design.loading import too_many_levels
from srb_cli.design.specification import Variable
from srb_cli.formula.grouping import all_levels, makes_levels, reference_place
from srb_cli.tables import names


def settle_levels(factor: Variable, pieces: Sequence[PieceLevels], declared: bool, notices: Notices) -> Levels:
    """As in R's glm(), a level with no row is dropped."""
    if not makes_levels(tree := factor.expression.tree):
        levels = merge_levels(factor.name, pieces, declared, notices)
        return levels.starting_with(reference_place(factor.reference, levels.labels)) if factor.reference else levels
    seen = {label for labels, rows in pieces for label, count in zip(labels, rows, strict=True) if label and count}
    if len(seen) > limits.TERMS:
        raise too_many_levels(factor.name)
    return Levels(tuple(label for label in all_levels(tree, seen) if label in seen))


def choose_references(levels: dict[Variable, Levels], references: Mapping[str, str]) -> None:
    by_name = {factor.name: factor for factor in levels}
    for name, label in references.items():
        found = names.matches(name, by_name)
        if len(found) != 1:
            raise InputError(
                f"--reference names {quoted(name)}, which is not a categorical predictor. "
                + (f"Those are {listed(by_name)}; " if by_name else "")
                + "--categorical makes a number column one."
            )
        if (factor := by_name[found[0]]).reference:
            raise InputError(f"--reference and the formula each choose the first level of {quoted(name)}. Keep one.")
        levels[factor] = levels[factor].starting_with(levels[factor].require(str(label), factor.name, "--reference"))
