"""How the fit is resampled, and what is asked of the resamples."""

from srb_cli.common import limits
from srb_cli.common.classes import structure
from srb_cli.common.options.declaration import check_fraction, check_gamma, choose, flag, make_tuples, require

ROOTS = ("l2", "max", "max-t", "pivot")
METHODS = ("srb", "rb")
FOLDS = ("calibrated", "paper")
POOLS = ("weighted", "paper")
# The errors that reproduce other programs' tables, with plain Wald intervals.
CONVENTIONS = ("model", "hc0", "hc1", "hc2", "hc3", "survey")
# Those whose replicates are drawn from the pool of residuals.
POOLED_ERRORS = ("guarded", "pooled", "model")
ERRORS = ("guarded", "pooled", "robust", "cluster", *CONVENTIONS)
# Each combination of them takes its own passes.
MOST_WAYS = 5


@structure
class BootstrapOptions:
    PANEL = "Bootstrap"

    method: str = flag(
        "srb", "The bootstrap to run: srb or rb. The classical rb draws every row in every resample.", value="NAME"
    )
    fold: str = flag(
        "calibrated",
        "How a subsample stands in for all rows: calibrated or paper. The latter is the paper's method to the letter.",
        value="NAME",
    )
    pool: str | None = flag(
        None,
        "How residuals are pooled for resampling: weighted or paper. The latter counts every row alike.",
        value="NAME",
        shown="paper under --fold paper, else weighted",
    )
    gamma: float | None = flag(
        None, "Set the subsample size to n^G, where n is the number of rows.", value="G", shown="from n and p"
    )
    subsample_size: int | None = flag(None, "Set the subsample size as a number of rows.", value="B")
    time_gain: float | None = flag(
        None, "Set the subsample size so as to be this many times as fast as the classical bootstrap.", value="G"
    )
    errors: str | None = flag(
        None,
        "The kind of standard errors: guarded, pooled, model, hc0, hc1, hc2 or hc3. Guarded errors are the larger of "
        "the pooled and the robust one. The last five reproduce R, Stata and fixest.",
        value="NAME",
        shown="guarded",
    )
    robust: bool = flag(False, "Use standard errors that allow for unequal variances and heavy tails.")
    cluster: tuple[str, ...] = flag(
        (), "Cluster the standard errors by this column, whose rows may be correlated.", value="COL"
    )
    sampling_weights: str | None = flag(
        None, "A survey's weights, or inverse probabilities. --cluster then names the sampling units.", value="COL"
    )
    strata: str | None = flag(None, "A survey's strata.", value="COL")
    resamples: int = flag(1000, "The number of bootstrap resamples.", "-R", "--resamples", value="N")
    seed: int = flag(0, "The random seed. The same seed gives the same numbers.", value="N")

    def __post_init__(self) -> None:
        make_tuples(self, "cluster")
        object.__setattr__(self, "cluster", tuple(dict.fromkeys(map(str, self.cluster))))
        require(len(self.cluster) <= MOST_WAYS, f"--cluster takes at most {MOST_WAYS} columns. Keep the coarsest.")
        require(
            len(self.cluster) < 2 or (self.method, self.fold) == ("srb", "calibrated"),
            "Only the calibrated fold can resample several clustering dimensions. Leave out --method and --fold.",
        )
        choose("--method", self.method, METHODS)
        choose("--fold", self.fold, FOLDS)
        object.__setattr__(self, "errors", self._settled_errors())
        if self.pool is None:
            object.__setattr__(self, "pool", "paper" if self.fold == "paper" else "weighted")
        choose("--pool", str(self.pool), POOLS)
        sizes = {"--gamma": self.gamma, "--subsample-size": self.subsample_size, "--time-gain": self.time_gain}
        given = [flag for flag, value in sizes.items() if value is not None]
        require(len(given) < 2, f"{' and '.join(given)} each set the subsample size. Keep one.")
        if self.method == "rb":
            given += ["--fold paper"] * (self.fold == "paper")
            require(not given, f"--method rb uses every row, so {' and '.join(given)} cannot apply. Keep one.")
        require(not (self.robust and self.cluster), "--robust and --cluster conflict: --cluster is robust too. "
                "Keep one.")  # fmt: skip
        require(self.resamples >= 2, f"--resamples (-R) must be at least 2, not {self.resamples}. Try 1000.")
        require(self.seed >= 0, "--seed cannot be negative.")
        require(self.subsample_size is None or self.subsample_size >= 1, "--subsample-size must be at least 1.")
        if self.gamma is not None:
            check_gamma("--gamma", self.gamma)
        require(
            self.time_gain is None or 1 <= self.time_gain < self.resamples,
            f"--time-gain must be at least 1 and below the number of resamples, {self.resamples:,}.",
        )

    def _settled_errors(self) -> str:
        if self.sampling_weights is not None or self.strata is not None:
            others = {
                "--errors or srb compare": str(self.errors).lower() not in ("none", "survey"),
                "a second --cluster": len(self.cluster) > 1,
                "--method rb": self.method == "rb",
                "--fold paper": self.fold == "paper",
            }
            for name, given in others.items():
                require(
                    not given,
                    f"A survey design decides its own errors, from one stage of sampling units, so {name} cannot "
                    "apply. Leave that out, or pass --weights in place of --sampling-weights and --strata.",
                )
            return "survey"
        own = "cluster" if self.cluster else "robust" if self.robust else None
        if self.errors is None:
            return own or ("pooled" if self.literal or self.pool else "guarded")
        errors = choose("--errors", str(self.errors).lower(), ERRORS)
        require(errors != "survey", "--errors survey needs a design. Pass --sampling-weights or --strata.")
        if self.cluster:
            require(
                errors in ("cluster", "hc0", "hc1"),
                f"--errors {errors} does not go with --cluster. Pass hc0 for R's vcovCL or hc1 for Stata and fixest, "
                "or leave --errors out for CR2.",
            )
        require(errors != "cluster" or bool(self.cluster), "--errors cluster needs a column. Name it with --cluster.")
        require(
            not self.robust or errors not in POOLED_ERRORS,
            f"--errors {errors} and --robust conflict. Keep one, or pass one of hc0 to hc3.",
        )
        require(
            errors != "guarded" or not self.literal,
            "--method rb and --fold paper are the paper's method to the letter, which has no guard. Leave them out "
            "for --errors guarded.",
        )
        require(
            errors not in CONVENTIONS or self.fold != "paper",
            f"The paper's fold has a covariance of its own, and cannot give that of --errors {errors}. Keep one.",
        )
        return errors

    @property
    def literal(self) -> bool:
        """Whether the paper's method is asked for, whose intervals are the replicates' own quantiles."""
        return self.method == "rb" or self.fold == "paper"

    @property
    def scheme(self) -> str:
        """What is resampled: "pooled" residuals, "robust" scores of rows, or the scores of each "cluster"."""
        return "cluster" if self.cluster else "pooled" if self.errors in POOLED_ERRORS else "robust"

    def check_replicates(self, terms: int, affordable: int = limits.REPLICATE_VALUES) -> None:
        """`affordable` is the most resamples that the memory budget holds, so that the advice meets both limits."""
        require(
            self.resamples * terms <= limits.REPLICATE_VALUES,
            f"Resamples times terms would pass the limit of {limits.REPLICATE_VALUES:,}. "
            f"Lower --resamples (-R) to {min(limits.REPLICATE_VALUES // terms, affordable)} or fewer.",
        )


@structure
class QuestionOptions:
    PANEL = "Questions"

    roots: tuple[str, ...] = flag(
        None,
        "How to measure the distance of all estimates from the truth: l2, max, max-t or pivot.",
        "--root",
        value="NAME",
        shown=ROOTS[0],
    )
    quantiles: tuple[float, ...] = flag(
        (0.95,),
        "The quantile to report of the root, which is the estimates' distance from the truth.",
        "--quantile",
        value="Q",
    )
    level: float = flag(0.95, "The confidence level of the intervals.", value="L")
    simultaneous: bool = flag(False, "Widen the intervals so that they hold for all terms at once.")
    exp: bool = flag(False, "Show the coefficients as ratios of odds, risks, rates or means.")
    estimates: tuple[str, ...] = flag(
        (), "An interval for a function of the coefficients: 'lift = exp(treated)'.", "--estimate", value="EXPR"
    )
    tests: tuple[str, ...] = flag((), "A joint test: 'a = b, c = 0', or a term's name.", "--test", value="TEXT")
    anova: bool = flag(False, "Test each term, given the others.")
    holdout: float | None = flag(
        None, "Keep this fraction of the rows or clusters out of the fit, and validate on it.", value="SHARE"
    )
    show: tuple[str, ...] = flag(
        (), "The terms to show in tables and pictures.", value="TERMS", shown="all", panel="Output"
    )
    verbose: bool = flag(False, "Also report the bootstrap's settings and the solver's iterations.", panel="Output")
    # Tables and pictures for publication show the root only then.
    root_asked: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "root_asked", self.roots is not None)
        object.__setattr__(self, "roots", self.roots if self.root_asked else ROOTS[0])
        make_tuples(self, "roots", "quantiles", "estimates", "tests", "show")
        for root in self.roots:
            choose("--root", root, ROOTS)
        for quantile in self.quantiles:
            check_fraction("--quantile", quantile)
        check_fraction("--level", self.level)
        if self.holdout is not None:
            check_fraction("--holdout", self.holdout)
