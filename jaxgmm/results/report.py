"""What a summary says besides its numbers, gathered as a result is built."""

from dataclasses import dataclass, field

from jaxgmm.core.errors import warn
from jaxgmm.results.tables.entries import Facts


@dataclass
class Report:
    facts: Facts = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def fact(self, name: str, value: object) -> None:
        self.facts.append((name, str(value)))

    def note(self, *texts: str) -> None:
        self.notes.extend(texts)

    def warn(self, *texts: str) -> None:
        """Issue each as a warning, and keep it as a note."""
        self.notes.extend(map(warn, texts))

    def copy(self) -> "Report":
        return Report(list(self.facts), list(self.notes))
