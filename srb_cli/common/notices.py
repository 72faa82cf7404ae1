"""Warnings and notes that a run gathers for its user."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from srb_cli.common.errors import InputError, quoted, suggestion
from srb_cli.common.notice_codes import NOTES, WARNINGS


@dataclass(frozen=True)
class Notice:
    """A stable code for scripts and a sentence for people."""

    code: str
    message: str


@dataclass
class Notices:
    """A warning says that a result may mislead; a note says what was done."""

    # The codes of warnings that the user expects. They become notes.
    allowed: Collection[str] = ()
    warnings: list[Notice] = field(default_factory=list)
    notes: list[Notice] = field(default_factory=list)

    def __post_init__(self) -> None:
        codes = [self.allowed] if isinstance(self.allowed, str) else self.allowed
        self.allowed = {code.strip() for item in codes for code in str(item).split(",")} - {""}
        if unknown := sorted(self.allowed - {*WARNINGS, *NOTES}):
            raise InputError(f"--allow {quoted(unknown[0])} is no warning's code. {suggestion(unknown[0], WARNINGS)}")

    def warn(self, code: str, message: str) -> None:
        if code in self.allowed:
            self.note(code, message)
        elif (notice := Notice(code, message)) not in self.warnings:
            self.warnings.append(notice)

    def note(self, code: str, message: str) -> None:
        if (notice := Notice(code, message)) not in self.notes:
            self.notes.append(notice)

    def has(self, code: str) -> bool:
        """Whether a warning or a note with this code has been given."""
        return any(notice.code == code for notice in (*self.warnings, *self.notes))

    def recall(self, warnings: Mapping[str, str], prefix: str) -> None:
        """Gives again the warnings of an earlier run, from their messages by code."""
        for code, message in warnings.items():
            self.warn(code, prefix + message)
