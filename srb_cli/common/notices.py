"""Warnings and notes that a run gathers for its user."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Notice:
    """A stable code for scripts and a sentence for people."""

    code: str
    message: str


@dataclass
class Notices:
    """A warning says that a result may mislead; a note says what was done."""

    warnings: list[Notice] = field(default_factory=list)
    notes: list[Notice] = field(default_factory=list)

    def warn(self, code: str, message: str) -> None:
        if (notice := Notice(code, message)) not in self.warnings:
            self.warnings.append(notice)

    def note(self, code: str, message: str) -> None:
        if (notice := Notice(code, message)) not in self.notes:
            self.notes.append(notice)
