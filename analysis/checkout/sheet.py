"""What a checkout finds."""

from collections.abc import Iterable
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Reading:
    """A value for each looped input, or one for the card. Where a value is None, `note` says why."""

    label: str
    values: tuple[float | None, ...]
    unit: str
    note: str = ""


@dataclass(frozen=True)
class Fault:
    """A `code` for scripts, the worst `size` among the inputs, the evidence, and what to do."""

    code: str
    size: float | None
    unit: str
    message: str
    advice: str


@dataclass
class Qualification:
    """The result for the looped `inputs`. `thd_db` has a reading for each level, and `unchecked` gives reasons."""

    rate: int
    inputs: tuple[int, ...] = ()
    readings: dict[str, Reading] = field(default_factory=dict)
    thd_db: dict[int, Reading] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)

    def read(self, key: str, label: str, values: Iterable[float | None], unit: str, *, absent: str = "") -> None:
        """Enter a reading. `absent` is the reason for any None."""
        plain = tuple(None if value is None else float(value) for value in values)
        self.readings[key] = Reading(label, plain, unit, absent if None in plain else "")

    def blame(self, code: str, size: float | None, unit: str, message: str, advice: str) -> None:
        """Enter a fault, unless one of its kind is there."""
        if all(fault.code != code for fault in self.faults):
            self.faults.append(Fault(code, None if size is None else float(size), unit, message, advice))
