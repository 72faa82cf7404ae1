"""Some of a model's terms, apart from the rest: their columns, and their design at given values."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.design.encoder import Encoder
from srb_cli.design.layout import Layout
from srb_cli.design.specification import Term
from srb_cli.tables.columns import Batch, Coded


def names_in(term: Term) -> set[str]:
    """The table's columns that a term is computed from."""
    return {name for variable in term.variables for name in variable.expression.names}


def columns_of(layout: Layout, terms: Sequence[Term]) -> Array:
    """Which block columns belong to the terms, as a mask."""
    own = {column for term in terms for column in term.columns}
    chosen = [each in own for each in (*layout.predictors.dense_terms, *layout.predictors.coded_terms)]
    return np.repeat(chosen, [1] * layout.dense_width + [cells.size for cells in layout.cells])


def as_batch(settings: Sequence[Mapping[str, str | float]]) -> Batch:
    """A row for each of the settings."""
    columns: dict[str, list[Any]] = {name: [each[name] for each in settings] for name in settings[0]}
    codes = np.arange(len(settings))
    return Batch(
        len(settings),
        {name: Coded(codes, own) if isinstance(own[0], str) else np.array(own, float) for name, own in columns.items()},
    )


def term_design(encoder: Encoder, terms: Sequence[Term], settings: Sequence[Mapping[str, str | float]]) -> Array:
    """The terms' design rows, shape (settings, block columns): 0 in other terms, and NaN if they are undefined."""
    alone = replace(encoder.specification.predictors, terms=tuple(terms), offsets=(), absorbed=())
    own = Encoder(replace(encoder.specification, predictors=alone), encoder.levels).narrowed()
    block, rows, *_ = own.encode(as_batch(settings))
    design = np.full((len(settings), encoder.layout.width), np.nan)
    design[rows] = 0
    design[np.ix_(rows, columns_of(encoder.layout, terms))] = block.matrix.to_array().T
    return design
