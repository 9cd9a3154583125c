"""What every result has."""

import platform
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any, Literal

from pydantic import Field

from ...core import Finding, Signal
from ...core.files import FORMAT
from ...core.levels import levels
from ...core.model import Model

RESULT = "result.json"
Status = Literal["passed", "failed", "not applicable"]
Equal = Literal["peak", "power"]


class Provenance(Model):
    """What made a result, and when."""

    created: str = Field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))
    platform: str = Field(default_factory=lambda: f"{platform.system()} {platform.machine()}")
    versions: dict[str, str] = Field(
        default_factory=lambda: (
            {"python": platform.python_version()}
            | {name: version(name) for name in ("sweeprig", "numpy", "scipy", "pyroomacoustics")}
        )
    )


class StimulusFacts(Model):
    """How long a stimulus ran, gaps and lead-in included, and how loud it was."""

    duration_s: float
    peak_db: float
    true_peak_db: float
    rms_db: float

    @classmethod
    def of(cls, stimulus: Signal) -> "StimulusFacts":
        """The facts about a signal."""
        return cls(duration_s=stimulus.duration_s, **vars(levels(stimulus)))


class StoredResponse(Model):
    """An impulse response in the result folder, and the time of its first sample."""

    file: str
    start_s: float


class Result(Model):
    """What every result has. `files` lists all that was written beside it."""

    findings: tuple[Finding, ...]
    provenance: Provenance = Field(default_factory=Provenance)
    files: tuple[str, ...] = ()

    def to_json(self) -> dict[str, Any]:
        """The form that is stored."""
        fields = self.model_dump(mode="json")
        last = {key: fields.pop(key) for key in ("provenance", "files")}
        return {"format": FORMAT, "kind": fields.pop("kind"), **fields, **last}
