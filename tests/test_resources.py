import pytest

from srb_cli.common import resources


@pytest.mark.parametrize(("text", "size"), [("2GB", 2e9), ("1.5 GiB", 1.5 * 2**30), ("500m", 5e8), (3_000_000, 3e6)])
def test_sizes(text, size):
    assert resources.parse_size(text) == size


@pytest.mark.parametrize(
    "files",
    [
        {"jobs/memory.max": "1000000000", "jobs/one/memory.max": "max", "jobs/one/cpu.max": "50000 100000"},
        {"jobs/memory.max": "2000000000", "jobs/one/memory.high": "1000000000", "cpu.max": "50000 100000"},
        {"memory/memory.limit_in_bytes": "1000000000", "cpu/cpu.cfs_quota_us": "100", "cpu/cpu.cfs_period_us": "100"},
    ],
)
def test_container_limits_bind(tmp_path, monkeypatch, files):
    for name, content in (files | {"membership": "0::/jobs/one"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    monkeypatch.setattr(resources, "CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(resources, "MEMBERSHIP", tmp_path / "membership")
    assert (resources.default_budget(), resources.available_threads()) == (600_000_000, 1)
