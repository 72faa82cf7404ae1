"""The paper's simulation study: how far each bootstrap's quantile of the root lies from the true one."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from srb_cli.bootstrap.draws import Seed, stream
from srb_cli.bootstrap.products import multiply_on_threads
from srb_cli.bootstrap.schemes import Scheme
from srb_cli.bootstrap.size import choose_size, size_for_gamma
from srb_cli.bootstrap.srb import build_operator
from srb_cli.common import limits
from srb_cli.common.arrays import Array
from srb_cli.common.notices import Notice, Notices
from srb_cli.common.options import FOLDS, ROOTS, BootstrapOptions, ResourceOptions, check_fraction, choose, require
from srb_cli.common.progress import Progress
from srb_cli.common.resources import format_size
from srb_cli.engine.base import Engine
from srb_cli.engine.opening import open_engine
from srb_cli.inference.roots import Sampled, quantiles, root_quantile
from srb_cli.linalg.cholesky import inverse_cholesky
from srb_cli.results.fit import RootQuantile
from srb_cli.runs.resampling import choose_scheme
from srb_cli.studies.designs import SETTINGS, Design
from srb_cli.studies.truth import BATCH, true_sample

# The numbers of the random streams.
COLUMNS, RESPONSE = 11, 12


@dataclass(frozen=True)
class Study:
    family: str
    n: int
    p: int
    datasets: int
    repeats: int
    resamples: int
    gammas: list[float]
    roots: list[str]
    folds: list[str]
    quantile: float
    truth_draws: int
    intercept: bool
    pareto: str
    redraw: bool
    seed: int
    pool: str

    def __post_init__(self) -> None:
        for flag, values, choices in (("--root", self.roots, ROOTS), ("--fold", self.folds, FOLDS)):
            for value in values:
                choose(flag, value, choices)
        choose("--pareto", self.pareto, ("classic", "lomax"))
        check_fraction("--quantile", self.quantile)
        require(1 <= self.p <= limits.TERMS, f"-p must be between 1 and {limits.TERMS:,}.")
        require(self.n > self.p + 1, f"-n must be well above -p, which is {self.p:,}.")
        require(self.datasets >= 1 and self.repeats >= 1, "--datasets and --repeats must be at least 1.")
        require(2 <= self.truth_draws <= limits.REPLICATE_VALUES // self.p, "--truth-draws is out of range. Try 3000.")
        BootstrapOptions(pool=self.pool, resamples=self.resamples, seed=self.seed).check_replicates(self.p)


class Method(NamedTuple):
    method: str
    fold: str | None
    gamma: float
    subsample_size: int


@dataclass(frozen=True)
class SimulationRow:
    root: str
    method: str
    fold: str | None
    gamma: float
    subsample_size: int
    # In percent, over the data sets, of each data set's mean over its repeats.
    error_mean: float
    error_sd: float | None
    seconds: float
    errors: Array = field(repr=False)
    times: Array = field(repr=False)

    @property
    def label(self) -> str:
        return {"rb": "RB", "subsample": "Subsampling"}.get(self.method, f"SRB, {self.fold} fold")


@dataclass(frozen=True)
class Simulation:
    rows: list[SimulationRow]
    truth: list[RootQuantile]
    study: Study
    warnings: list[Notice]
    notes: list[Notice]


# From a seed to each root's value in each resample.
Resampler = Callable[[Seed], dict[str, Array]]


def _methods(study: Study, terms: int, notices: Notices) -> Iterator[Method]:
    yield Method("rb", None, 1.0, study.n)
    for fold in study.folds:
        for gamma in study.gammas:
            slots = choose_size(BootstrapOptions(fold=fold, gamma=gamma), study.n, terms, None, Notices()).slots
            yield Method("srb", fold, gamma, slots)
    for gamma in study.gammas if "pivot" in study.roots else ():
        if (slots := size_for_gamma(study.n, gamma)) > terms + 1:
            yield Method("subsample", None, gamma, slots)
        else:
            notices.note("no_subsampling", f"Subsampling is left out at gamma {gamma:g}, as it needs b above p.")


def _prepare(study: Study, method: Method, design: Design, scheme: Scheme, seed: Seed) -> Resampler:
    if method.method == "subsample":
        subsampling = Subsampling(design, scheme, method.subsample_size)
        return lambda seed: {"pivot": subsampling.pivots(seed, study.resamples)}
    operator = build_operator(scheme, method.subsample_size, method.fold or "", seed)

    def resample(seed: Seed) -> dict[str, Array]:
        sampled = Sampled.of(operator, operator.replicate(seed, study.resamples))
        return {root: sampled.root(root) for root in study.roots}

    return resample


def _run_dataset(
    study: Study, methods: list[Method], design: Design, truth: dict[str, float], seed: Seed, engine: Engine
) -> Iterator[tuple[str, Method, float, float]]:
    """For each root and method: the mean error in percent, and the seconds for a fold and one set of resamples."""
    fit = design.fit(design.responses(stream(seed, RESPONSE), 1)[0], engine)
    with closing(fit.data.store):
        options = BootstrapOptions(pool=study.pool, seed=study.seed)
        scheme = choose_scheme(fit, options, [method.subsample_size for method in methods])
        for method in methods:
            started = time.perf_counter()
            resample = _prepare(study, method, design, scheme, seed)
            prepared = time.perf_counter()
            repeats = [resample((*seed, repeat, method.subsample_size)) for repeat in range(study.repeats)]
            seconds = prepared - started + (time.perf_counter() - prepared) / study.repeats
            for root in repeats[0]:
                estimates = quantiles(np.array([values[root] for values in repeats]), [study.quantile])[0]
                yield root, method, 100 * float(np.abs(estimates / truth[root] - 1).mean()), seconds


class Subsampling:
    """The paper's appendix: the residual bootstrap on the first b rows alone. Only a pivot survives that."""

    def __init__(self, design: Design, scheme: Scheme, rows: int) -> None:
        self.scheme, self.rows = scheme, rows
        columns = design.columns[:, :rows]
        estimate = scheme.fit.data.basis.to_user(scheme.fit.solution.estimate)
        self._scaled = columns * np.sqrt(design.model.link.inverse(estimate @ columns).slope)
        self._inverse_factor = inverse_cholesky(self._scaled @ self._scaled.T).transposed().T
        self._whitened_sums = self._inverse_factor @ self._scaled.sum(axis=1)

    def pivots(self, seed: Seed, resamples: int) -> Array:
        """The pivot in each resample, shape (resamples,): the change in the estimate, in the information's norm."""

        def project(first: int, values: Array) -> Array:
            return self._scaled[:, first : first + len(values)] @ values

        fit, draws = self.scheme.fit, self.scheme.single_draws(seed, resamples)
        products = multiply_on_threads(fit.data.engine, project, draws, range(self.rows), len(self._scaled))
        whitened = self._inverse_factor @ products.projections
        squares = np.einsum("ij,ij->j", whitened, whitened)
        if not fit.model.linear:
            return np.sqrt(squares)
        means = (products.sums - self._whitened_sums @ whitened) / self.rows
        return np.sqrt(squares / ((products.squares - squares) / self.rows - means**2))


def run_simulation(study: Study, resources: ResourceOptions, progress: Progress, notices: Notices) -> Simulation:
    """Section 5 of the paper: each method's relative error in the root's quantile, and its time, by data set."""
    draw = partial(Design.draw, study.family, study.n, study.p, intercept=study.intercept, pareto=study.pareto)
    outcomes = defaultdict(list)
    with open_engine(resources, progress) as engine:
        needed = 8 * study.n * (4 * study.p + 3 * BATCH * engine.workplace.threads)
        require(
            needed <= engine.workplace.ceiling,
            f"The simulation holds its design in memory and needs about {format_size(needed)}. Lower -n or -p.",
        )
        design = draw(stream((study.seed,), COLUMNS))
        methods = list(_methods(study, len(design.coefficients), notices))
        with progress.phase("true quantile"):
            sample = true_sample(design, study.truth_draws, (study.seed,), engine)
        truth = [root_quantile(root, sample.root(root), study.quantile) for root in study.roots]
        targets = {each.root: each.quantile for each in truth}
        with progress.phase("data sets"):
            for dataset in progress.track(range(study.datasets), study.datasets):
                seed = (study.seed, dataset)
                design = draw(stream(seed, COLUMNS)) if study.redraw else design
                for root, method, error, seconds in _run_dataset(study, methods, design, targets, seed, engine):
                    outcomes[root, method].append((error, seconds))
    rows = []
    for root, method in sorted(outcomes, key=lambda key: study.roots.index(key[0])):
        errors, times = np.array(outcomes[root, method]).T
        spread = float(errors.std(ddof=1)) if study.datasets > 1 else None
        rows.append(SimulationRow(root, *method, float(errors.mean()), spread, float(times.mean()), errors, times))
    return Simulation(rows, truth, study, notices.warnings, notices.notes)


def paper_defaults(family: str) -> tuple[str, int, float, int]:
    """The family's own name, and its rows, quantile and number of refits."""
    family = choose("--family", "linear" if family == "gaussian" else family, list(SETTINGS))
    return family, *SETTINGS[family][:3]
