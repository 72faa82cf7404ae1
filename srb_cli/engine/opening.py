"""Sets up the engine that a run asks for, and takes it down however the run ends."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from srb_cli.common.deferred import require_extra
from srb_cli.common.options import ResourceOptions
from srb_cli.common.progress import Progress
from srb_cli.common.resources import available_threads, default_budget, parse_size
from srb_cli.common.scratch import Scratch
from srb_cli.engine.base import Engine, Workplace
from srb_cli.engine.threads import ThreadEngine


@contextmanager
def open_engine(options: ResourceOptions, progress: Progress) -> Iterator[Engine]:
    budget = default_budget() if options.memory is None else parse_size(options.memory)
    with closing(Scratch(options.scratch)) as scratch:
        workplace = Workplace(options.threads or available_threads(), budget, scratch, progress)
        engine = ThreadEngine(workplace) if options.scheduler is None else _dask_engine(workplace, options.scheduler)
        with closing(engine):
            yield engine


def _dask_engine(workplace: Workplace, address: str) -> Engine:
    for module in ("dask", "distributed"):
        require_extra(module, "dask", "--scheduler", "dask[distributed]")
    from srb_cli.engine.dask_cluster import DaskEngine

    return DaskEngine(workplace, address)
