import json
import os
import signal
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

from srb_cli.cli.main import run
from srb_cli.cli.signals import ENDING
from tests import r_reference

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


class Outcome(NamedTuple):
    code: int
    output: str
    errors: str

    @property
    def result(self):
        assert self.code in (0, 4), self.errors
        return json.loads(self.output)


@pytest.fixture
def srb(capsys, tmp_path, monkeypatch):
    """Runs the command inside this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SRB_TRACEBACK", "1")
    handlers = {number: signal.getsignal(number) for number in ENDING}
    yield lambda *arguments: Outcome(run(list(map(str, arguments))), *capsys.readouterr())
    for number, handler in handlers.items():
        signal.signal(number, handler)


@pytest.fixture(scope="session")
def fit_in_r():
    if not r_reference.available() and not os.environ.get("SRB_REQUIRE_R"):
        pytest.skip("needs R with MASS, sandwich, statmod and jsonlite")
    return r_reference.fit_in_r
