"""Something about a measurement that its reader should know."""

from dataclasses import dataclass
from typing import Literal, get_args

from .errors import unknown

Code = Literal[
    "no_signal",
    "clipping",
    "truncated",
    "low_snr",
    "dropout",
    "impulsive_noise",
    "clock_drift",
    "time_variance",
    "time_aliasing",
    "multiple_responses",
]


@dataclass(frozen=True)
class Finding:
    """A `code` for scripts, and a `message` with the evidence and what to do."""

    code: Code
    message: str

    def __post_init__(self) -> None:
        if self.code not in get_args(Code):
            raise unknown("finding code", self.code, get_args(Code))
