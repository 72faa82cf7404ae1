import json
import os
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

from srb_cli import compiled
from srb_cli.cli.main import run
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
    return lambda *arguments: Outcome(run(list(map(str, arguments))), *capsys.readouterr())


@pytest.fixture(scope="session")
def with_routines():
    if not compiled.available and not os.environ.get("SRB_REQUIRE_COMPILED"):
        pytest.skip("needs the compiled routines")
    assert compiled.available


@pytest.fixture(scope="module", params=["compiled", "pure"])
def each_way(request):
    """Runs a test with the compiled routines, and without."""
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "compiled":
            request.getfixturevalue("with_routines")
        else:
            patch.setattr(compiled, "available", False)
        yield


@pytest.fixture(scope="session")
def fit_in_r():
    if not r_reference.available() and not os.environ.get("SRB_REQUIRE_R"):
        pytest.skip("needs R with the packages that .ci/run installs")
    return r_reference.fit_in_r


@pytest.fixture(scope="session")
def on_table_in_r(fit_in_r):
    return r_reference.on_table
