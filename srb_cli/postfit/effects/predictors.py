"""The table's columns behind a model's predictors: what --of and --at may name."""

from collections.abc import Collection, Sequence
from functools import partial

from srb_cli.common.errors import InputError, quoted, suggestion
from srb_cli.design.encoder import Encoder
from srb_cli.design.specification import Variable
from srb_cli.postfit.columns import ColumnValues, survey
from srb_cli.postfit.new_rows import Context, has_columns
from srb_cli.tables import names
from srb_cli.tables.columns import Kind

HEAD_ROWS = 64


class PredictorColumns:
    def __init__(self, encoder: Encoder, context: Context) -> None:
        predictors, self._context, self.encoder = encoder.specification.predictors, context, encoder
        self.kinds, self.values, self.notices = encoder.specification.wanted, ColumnValues(encoder), context.notices
        self.survey = partial(survey, encoder, context)
        self.variables = list(dict.fromkeys(each for term in predictors.terms for each in term.variables))
        self.names = list(dict.fromkeys(name for each in self.variables for name in each.expression.names))
        # The encoder adds absorbed effects to the offset.
        self.in_offsets = {name for offset in sum(predictors.absorbed, predictors.offsets) for name in offset.names}

    def resolve(self, name: str, choices: Collection[str], flag: str) -> str:
        if len(found := names.matches(name, choices)) != 1:
            raise InputError(
                f"{flag} names {quoted(name)}, which is no column among the model's predictors. "
                f"{suggestion(name, choices)}"
            )
        return found[0]

    def uses(self, column: str) -> list[Variable]:
        return [each for each in self.variables if column in each.expression.names]

    def binary(self, columns: Sequence[str]) -> dict[str, frozenset[str | float]]:
        """The values of those number columns that hold no others than 0 and 1.

        --where does not count, or the treated alone would seem to have a constant. The first rows settle most columns.
        """
        table = self._context.table
        present = [name for name in columns if self.kinds[name] == Kind.NUMBER and has_columns(table, [name])]
        own = {name: table.resolve(name, "which the model needs") for name in present}
        head = table.head(dict.fromkeys(own.values(), Kind.NUMBER), HEAD_ROWS) if own else {}
        likely = [name for name in own if not any(value and abs(value - 1) > 0 for value in head[own[name]])]
        extents = survey(self.encoder, self._context._replace(condition=None), likely)
        return {name: extent.values for name, extent in extents.items() if extent.values and extent.values <= {0, 1}}
