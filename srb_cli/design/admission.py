"""The rows that --where and the weights let in."""

from collections import Counter

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.design.specification import Specification
from srb_cli.design.variables import Variables


def admit(specification: Specification, values: Variables, dropped: Counter[str]) -> Array:
    """Counts the others in `dropped`."""
    admitted, response = np.ones(values.batch.height, bool), specification.response
    if specification.where is not None:
        from srb_cli.formula import row_filter

        admitted &= row_filter.passing_rows(specification.where, specification.where_columns, values.batch)
        dropped["where"] = int((~admitted).sum())
    for expression in specification.multiples.values():
        zero = admitted & (values.numbers(expression) == 0)
        if expression is specification.trials and response and not response.categorical:
            # Events without trials stay, to be reported.
            zero &= ~(values.numbers(response.expression) > 0)
        dropped["zero_weight"] += int(zero.sum())
        admitted &= ~zero
    return admitted
