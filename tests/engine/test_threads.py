"""What comes out of a pass does not show which thread did what."""

import threading
import time
from contextlib import closing

import pytest

from srb_cli.common.progress import Progress
from srb_cli.engine.base import Workplace
from srb_cli.engine.threads import ThreadEngine


@pytest.fixture(params=[2, 5])
def engine(request):
    with closing(ThreadEngine(Workplace(request.param, 2**30, None, Progress()))) as engine:
        yield engine


def test_each_item_is_done_once_and_comes_in_order(engine):
    done = []

    def work(item):
        time.sleep(item * 7 % 3 / 1000)
        done.append(item)
        return -item

    for place, result in enumerate(engine.map(work, range(60))):
        assert result == -place
        assert len(done) <= place + 1 + 2 * engine.workplace.threads
    assert sorted(done) == list(range(60))


def test_as_many_threads_work_as_were_asked_for(engine):
    threads = engine.workplace.threads
    together = threading.Barrier(threads, timeout=60)

    def work(item):
        if item < threads:
            together.wait()
        return threading.current_thread()

    workers = set(engine.map(work, range(4 * threads)))
    assert len(workers) == threads


def test_the_earliest_error_is_raised(engine):
    def work(item):
        time.sleep(0.05 * (item == 3))
        if item >= 3:
            raise ValueError(f"item {item}")

    for _ in range(5):
        with pytest.raises(ValueError, match="item 3"):
            list(engine.map(work, range(20)))
