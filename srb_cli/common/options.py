"""Everything a caller can choose, checked before any file is read. Light enough for `--help` to import."""

import codecs
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import field, fields
from typing import Any, TypeVar

from srb_cli.common import limits
from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError, quoted, suggestion

ROOTS = ("l2", "max", "max-t", "pivot")
METHODS = ("srb", "rb")
FOLDS = ("calibrated", "paper")
POOLS = ("weighted", "paper")
DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "bar": "|", "pipe": "|"}
DELIMITER_NAMES |= {"space": " ", "blank": " ", "blanks": " ", "whitespace": " "}

Options = TypeVar("Options")


def choose(flag: str, value: str, choices: Sequence[str]) -> str:
    if value not in choices:
        raise InputError(f"{flag} {quoted(value)} is not known. {suggestion(str(value), choices)}")
    return value


def require(holds: bool, message: str) -> None:
    if not holds:
        raise InputError(message)


def check_gamma(flag: str, gamma: float) -> None:
    require(0 < gamma <= 1, f"{flag} must be above 0 and at most 1, not {gamma:g}. Try 0.8.")


def check_share(flag: str, share: float) -> None:
    require(0 < share < 1, f"{flag} must lie between 0 and 1, not {share:g}. Write 95% as 0.95.")


def _make_tuples(options: object, *names: str) -> None:
    """Let a caller give one value where several are allowed."""
    for name in names:
        value = getattr(options, name)
        value = () if value is None else (value,) if isinstance(value, str | int | float) else tuple(value)
        object.__setattr__(options, name, value)


def gather(kind: type[Options], values: Mapping[str, Any]) -> Options:
    """One group of options from a function's arguments; None stands for the default."""
    names = [option.name for option in fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: values[name] for name in names if values.get(name) is not None})


@structure
class ReadOptions:
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    header: bool | None = None
    na: tuple[str, ...] = ()
    not_na: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        _make_tuples(self, "na", "not_na")
        if self.delimiter is not None:
            delimiter = DELIMITER_NAMES.get(self.delimiter.lower(), self.delimiter)
            require(
                len(delimiter) == 1 and delimiter.isascii() and delimiter not in '"\r\n\0',
                f"--delimiter {quoted(delimiter)} must be one ASCII character, 'tab' or 'space'.",
            )
            object.__setattr__(self, "delimiter", delimiter)
        require(self.decimal in (None, ".", ","), f"--decimal {quoted(self.decimal)} must be '.' or ','.")
        require((self.skip_rows or 0) >= 0, "--skip-rows cannot be negative.")
        for token in set(self.na) & set(self.not_na):
            raise InputError(f"{quoted(token)} is given to both --na and --not-na. Keep one.")
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
                codecs.getincrementaldecoder(self.encoding)
            except (LookupError, ValueError):
                raise InputError(f"--encoding {quoted(self.encoding)} is not known. Try utf-8 or cp1252.") from None


@structure
class ModelOptions:
    family: str = "linear"
    link: str | None = None
    power: float | None = None
    theta: float | None = None
    response: str | None = None
    predictors: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    reference: Mapping[str, str] = field(default_factory=dict)
    event: str | None = None
    formula: str | None = None
    intercept: bool = True
    weights: str | None = None
    trials: str | None = None
    offset: str | None = None
    exposure: str | None = None
    cluster: str | None = None
    where: str | None = None
    max_vif: float | None = None

    def __post_init__(self) -> None:
        _make_tuples(self, "predictors", "exclude", "categorical")
        for role in ("response", "weights", "trials", "offset", "exposure", "cluster"):
            require(isinstance(getattr(self, role), str | None), f"{role} takes a column's name, not its values.")
        if self.event is not None:
            object.__setattr__(self, "event", str(self.event))
        if self.formula is not None:
            require(
                self.response is None and not self.predictors,
                "--formula names the response and the predictors itself. Leave out -y and -x.",
            )
        require(self.event is None or self.trials is None, "--event and --trials conflict: with trials the response "
                "is a count of events. Keep one.")  # fmt: skip
        require(self.max_vif is None or self.max_vif > 1, "--max-vif must be above 1, the least VIF. Try 5.")


@structure
class BootstrapOptions:
    method: str = "srb"
    fold: str = "calibrated"
    pool: str | None = None
    gamma: float | None = None
    subsample_size: int | None = None
    time_gain: float | None = None
    robust: bool = False
    cluster: str | None = None
    resamples: int = 1000
    seed: int = 0

    def __post_init__(self) -> None:
        choose("--method", self.method, METHODS)
        choose("--fold", self.fold, FOLDS)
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
        self.check_replicates(1)
        require(self.seed >= 0, "--seed cannot be negative.")
        require(self.subsample_size is None or self.subsample_size >= 1, "--subsample-size must be at least 1.")
        if self.gamma is not None:
            check_gamma("--gamma", self.gamma)
        require(
            self.time_gain is None or 1 <= self.time_gain < self.resamples,
            f"--time-gain must be at least 1 and below the number of resamples, {self.resamples:,}.",
        )

    @property
    def errors(self) -> str:
        return "cluster" if self.cluster else "robust" if self.robust else "pooled"

    def check_replicates(self, terms: int) -> None:
        require(
            self.resamples * terms <= limits.REPLICATE_VALUES,
            f"Resamples times terms would pass the limit of {limits.REPLICATE_VALUES:,}. "
            f"Lower --resamples (-R) to {limits.REPLICATE_VALUES // terms:,} or fewer.",
        )


@structure
class QuestionOptions:
    roots: tuple[str, ...] = ("l2",)
    quantiles: tuple[float, ...] = (0.95,)
    level: float = 0.95
    simultaneous: bool = False
    exp: bool = False
    estimates: tuple[str, ...] = ()
    tests: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        _make_tuples(self, "roots", "quantiles", "estimates", "tests")
        for root in self.roots:
            choose("--root", root, ROOTS)
        for quantile in self.quantiles:
            check_share("--quantile", quantile)
        check_share("--level", self.level)


@structure
class ResourceOptions:
    threads: int | None = None
    memory: str | int | None = None
    scratch: str | os.PathLike[str] | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        require(
            self.threads is None or 1 <= self.threads <= limits.THREADS,
            f"--threads must be between 1 and {limits.THREADS}.",
        )


def check_positive(flag: str, value: float) -> None:
    require(math.isfinite(value) and value > 0, f"{flag} must be a number above 0, not {value:g}.")
