"""fixest's i(): a column for each level of a factor but its references, perhaps times a number."""

from collections.abc import Callable
from dataclasses import replace

from srb_cli.formula.algebra import FLAG
from srb_cli.formula.computed import label_of
from srb_cli.formula.expressions import Variable, from_node
from srb_cli.formula.settings import constants
from srb_cli.formula.signatures import match_arguments
from srb_cli.formula.syntax import Node


def read_indicators(call: Node, read_variable: Callable[[Node], Variable]) -> list[Variable]:
    """The variables whose product is the call's term."""
    given = {name: nodes[0] for name, nodes in match_arguments("i", call.parts, FLAG).items()}
    factor = replace(read_variable(given["factor_var"]), categorical=True)
    values = constants(from_node(given["ref"], FLAG, str).tree) if "ref" in given else []
    references = tuple("NA" if value is None else label_of(value) for value in values)
    if "var" not in given:
        return [replace(factor, omitted=references) if references else factor]
    return [replace(factor, omitted=references), replace(read_variable(given["var"]), omitted=())]
