"""Several models from one read, and the table that sets them side by side."""

from srb_cli.common.classes import structure
from srb_cli.common.options.declaration import choose, flag, make_tuples, require

CELLS = ("errors", "intervals", "p", "stars")


@structure
class SeveralOptions:
    PANEL = "Models"

    formula: tuple[str, ...] = flag((), "A model to fit, written as in R: 'y ~ a + log(b)'.", value="TEXT")
    response: tuple[str, ...] = flag(
        (), "The columns to explain, each by a model of its own.", "-y", "--response", value="COLS"
    )
    each: tuple[str, ...] = flag((), "Fit a model for each of these predictors, beside those of -x.", value="COLS")
    adjusted: bool = flag(False, "With --each, also fit the model that has all its predictors.")
    by: tuple[str, ...] = flag((), "Fit every model within each group of these columns.", value="COLS")
    same_rows: bool = flag(False, "Use only the rows that every model can use.")

    def __post_init__(self) -> None:
        make_tuples(self, "formula", "response", "each", "by")
        for role in ("formula", "response", "each", "by"):
            require(all(isinstance(each, str) for each in getattr(self, role)), f"{role} takes text, not values.")
        require(
            not (self.formula and (self.response or self.each)),
            "--formula names the response and the predictors itself. Leave out -y and --each.",
        )
        require(bool(self.each) or not self.adjusted, "--adjusted applies to the predictors of --each. Name some.")


@structure
class TableOptions:
    PANEL = "Output"

    names: tuple[str, ...] = flag((), "The heading of each model's column, in order.", "--name", value="TEXT")
    cells: tuple[str, ...] = flag(
        (),
        "What to show with each estimate: errors, intervals, p or stars. Put commas between them.",
        value="LIST",
        shown="errors, or intervals for ratios",
    )

    def __post_init__(self) -> None:
        make_tuples(self, "names", "cells")
        cells = [choose("--cells", each.strip(), CELLS) for item in self.cells for each in str(item).split(",")]
        object.__setattr__(self, "cells", tuple(cells))
