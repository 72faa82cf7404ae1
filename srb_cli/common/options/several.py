"""Several models from one read, and the table that sets them side by side."""

from srb_cli.common.classes import structure
from srb_cli.common.options.declaration import choose, flag, make_tuples, require

CELLS = ("errors", "intervals", "p", "stars")


@structure
class SeveralOptions:
    PANEL = "Models"

    formula: tuple[str, ...] = flag((), "As in R: 'y ~ a + log(b)'. Repeat it for several models.", value="TEXT")
    response: tuple[str, ...] = flag(
        (), "The response. Repeat it for a model of each.", "-y", "--response", value="COLS"
    )
    each: tuple[str, ...] = flag((), "A model for each of these predictors, beside those of -x.", value="COLS")
    adjusted: bool = flag(False, "With --each, also the model that has them all.")
    by: tuple[str, ...] = flag((), "Fit every model to each group.", value="COLS")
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

    names: tuple[str, ...] = flag((), "A heading for each column, in order. Repeatable.", "--name", value="TEXT")
    cells: tuple[str, ...] = flag(
        (),
        "errors, intervals, p or stars; what stands with each estimate, with commas between.",
        value="LIST",
        shown="errors, or intervals for ratios",
    )

    def __post_init__(self) -> None:
        make_tuples(self, "names", "cells")
        cells = [choose("--cells", each.strip(), CELLS) for item in self.cells for each in str(item).split(",")]
        object.__setattr__(self, "cells", tuple(cells))
