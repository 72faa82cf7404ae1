"""The start of a penalized fit: the plain fit of the columns that have no penalty.

Only those can be aliased or separated, so this one fit clears every obstacle that the penalized one could meet.
"""

from dataclasses import replace

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.basis import Basis
from srb_cli.design.data import Data
from srb_cli.design.layout import lay_out
from srb_cli.glm.fit import Fit
from srb_cli.glm.fitting import fit_model
from srb_cli.glm.irls import Solution
from srb_cli.glm.model import Model
from srb_cli.glm.response import ResponseSummary


@structure
class Start:
    # Without the rows and the columns that the plain fit set aside.
    data: Data
    model: Model
    parameters: Array
    # These are the fields of `Fit`.
    responses: ResponseSummary
    aliases: Array
    recessions: Array
    aliased: list[int]
    null_data: Data

    def finished(self, model: Model, solution: Solution, edf: float) -> Fit:
        """The fit at a penalized solution, whose information includes the penalty and whose deviance does not."""
        obstacles = self.aliases, self.recessions, self.aliased
        return Fit(self.data, model, solution, self.responses, *obstacles, self.null_data, edf=edf)


def start_from_free_columns(
    data: Data, model: Model, responses: ResponseSummary, penalized: Array, *, estimate_shape: bool
) -> Start:
    """`penalized` is a mask of the layout columns. Their parameters start at 0."""
    whole, layout = data.basis, data.basis.layout
    if penalized.all():
        none = np.zeros((0, len(penalized)))
        return Start(data, model, np.zeros(whole.size), responses, none, none, [], data.null_design())
    # The leading terms have the same place in a chunk with or without the others, which the passes are thus spared.
    leading = replace(layout.predictors, terms=layout.predictors.terms[: layout.terms[~penalized].max() + 1])
    narrow = Basis.of(lay_out(leading, layout.levels), whole.centres[: len(leading.dense_terms)])
    narrow = narrow.keeping(~penalized[narrow.columns])
    plain = fit_model(data.with_basis(narrow), model, responses, estimate_shape=estimate_shape)
    free, kept, coefficients = plain.data.basis, penalized.copy(), np.zeros(len(penalized))
    kept[free.columns], coefficients[free.columns] = True, free.unwhiten(plain.solution.point.parameters)
    basis = whole.keeping(kept[whole.columns])
    padding = (0, 0), (0, len(penalized) - len(narrow.layout.names))
    obstacles = np.pad(plain.aliases, padding), np.pad(plain.recessions, padding), plain.aliased
    rows = plain.data.with_basis(basis)
    return Start(rows, plain.model, coefficients[basis.columns], responses, *obstacles, plain.null_data)
