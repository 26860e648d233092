"""What the check reports."""

from dataclasses import dataclass

from reorderd.text import printable


@dataclass(frozen=True)
class Violation:
    where: str
    problem: str
    details: tuple[str, ...] = ()

    def __str__(self) -> str:
        lines = (f"{self.where}: {self.problem}", *(f"  {detail}" for detail in self.details))
        return "\n".join(map(printable, lines))
