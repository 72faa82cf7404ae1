"""Ridge, lasso and elastic net, and cross-validation."""

import math

from srb_cli.common.classes import structure
from srb_cli.common.options.declaration import choose, flag, make_tuples, require

# Each kind's alpha, unless one is given.
ALPHAS = {"ridge": 0.0, "lasso": 1.0, "elastic-net": 0.5}
RULES = ("min", "1se")
STANDARDIZATIONS = ("numbers", "all", "none")
USUAL_FOLDS, MOST_FOLDS = 5, 100


@structure
class PenaltyOptions:
    PANEL = "Penalties"

    penalty: str | None = flag(None, "Shrink the coefficients: ridge, lasso or elastic-net.", value="NAME")
    alpha: float | None = flag(None, "The lasso's part of an elastic net, from 0 to 1.", value="A", shown="0.5")
    strength: str | None = flag(
        None,
        "The penalty's strength. Give a number, or min or 1se to choose it by cross-validation.",
        "--lambda",
        value="L",
        shown="min",
    )
    cv: str | None = flag(
        None, "Cross-validate in K folds, or by a column's values.", value="K|COL", shown="5, to choose --lambda"
    )
    standardize: str | None = flag(
        None, "The columns to scale to variance 1 for the penalty: numbers, all or none.", value="NAME", shown="numbers"
    )
    unpenalized: tuple[str, ...] = flag((), "Terms that --penalty leaves free.", value="TERMS")

    def __post_init__(self) -> None:
        make_tuples(self, "unpenalized")
        if self.penalty is None:
            settings = {"--alpha": self.alpha, "--lambda": self.strength, "--standardize": self.standardize}
            for name, value in (settings | {"--unpenalized": self.unpenalized or None}).items():
                require(value is None, f"{name} applies to a penalty. Add --penalty ridge, lasso or elastic-net.")
        else:
            object.__setattr__(self, "penalty", choose("--penalty", self.penalty.replace("_", "-"), list(ALPHAS)))
            choose("--standardize", self.standardize or "numbers", STANDARDIZATIONS)
        require(self.alpha is None or self.penalty == "elastic-net", "--alpha applies to --penalty elastic-net only.")
        require(0 <= self.lasso_part <= 1, f"--alpha must lie from 0 to 1, not {self.lasso_part:g}. Try 0.5.")
        require(
            self.rule is not None or 0 < self.fixed_strength < math.inf,
            "--lambda must be min, 1se or a number above 0. For no penalty, leave out --penalty.",
        )
        if self.cv is None and self.penalty and self.rule:
            object.__setattr__(self, "cv", USUAL_FOLDS)
        require(
            self.cv is None or self.fold_column is not None or 2 <= self.fold_count <= MOST_FOLDS,
            f"--cv takes a whole number of folds from 2 to {MOST_FOLDS}, or a column. Try 5.",
        )

    @property
    def lasso_part(self) -> float:
        """glmnet's alpha."""
        return ALPHAS.get(str(self.penalty), 0.0) if self.alpha is None else self.alpha

    @property
    def rule(self) -> str | None:
        """How cross-validation chooses the strength, or None if that is given."""
        return "min" if self.strength is None else self.strength if self.strength in RULES else None

    @property
    def fixed_strength(self) -> float:
        """The strength that was given as a number, and otherwise NaN."""
        return _number(self.strength)

    @property
    def fold_column(self) -> str | None:
        return str(self.cv) if self.cv is not None and math.isnan(_number(self.cv)) else None

    @property
    def fold_count(self) -> int:
        """The number of folds, if --cv gives a whole number, and otherwise 0."""
        return int(count) if (count := _number(self.cv)).is_integer() else 0


def _number(value: object) -> float:
    try:
        return float(str(value))
    except ValueError:
        return math.nan
