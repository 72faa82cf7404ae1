"""The tutorial and the guides show what their commands print."""

import difflib

import pytest

from tests.manual import transcripts


@pytest.mark.parametrize("page", transcripts.PAGES, ids=lambda page: page.stem)
def test_the_page_shows_real_output(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, differing = transcripts.follow(page)
    changes = "\n".join(difflib.unified_diff(page.read_text("utf-8").splitlines(), text.splitlines(), lineterm=""))
    assert not differing, f"{changes}\nIf the change is meant, run: python -m tests.manual.transcripts {page}"
    for name in transcripts.pictures(page):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("shown", "matches"),
    [
        (["a 1.25", "b 20", "Time 9.99 s"], True),
        (["a 1.26", "..."], True),
        (["...", "b 20", "..."], True),
        (["a 1.27", "..."], False),
        (["a -1.25", "..."], False),
        (["...", "b 21", "..."], False),
        (["a 1.25", "b 20"], False),
        (["...", "b 20", "...", "a 1.25", "..."], False),
        ([], False),
    ],
)
def test_what_counts_as_the_same_output(shown, matches):
    printed = ["a   1.25", "b     20", "Time 0.12 s"]
    assert (transcripts.aligned(shown, printed, transcripts.same_line) is not None) == matches
