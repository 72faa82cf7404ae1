"""The flags that `predict`, `effects` and `validate` share."""

from srb_cli.common.classes import structure
from srb_cli.common.options import flag


@structure
class ApplyOptions:
    PANEL = "Questions"

    where: tuple[str, ...] = flag((), "Use only the rows that meet an SQL condition, or all of several.", value="SQL")
    level: float | None = flag(None, "Of the intervals.", value="L", shown="the fit's")
