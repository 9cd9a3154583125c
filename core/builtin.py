"""Finding a rig or scenario by its built-in name or its path."""

import os
from pathlib import Path
from typing import Literal

from .errors import unknown

Kind = Literal["rig", "scenario"]
_SCENARIOS = Path(__file__).parent.parent / "scenarios"


def built_in(kind: Kind) -> dict[str, Path]:
    """The files that come with sweeprig, by name."""
    folder = _SCENARIOS / "rigs" if kind == "rig" else _SCENARIOS
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def locate(kind: Kind, name: str | os.PathLike[str], *, folder: Path = Path()) -> Path:
    """A bare word is a built-in name if there is one. Anything else is a path, taken from `folder`."""
    known, text = built_in(kind), os.fspath(name)
    if text.lower() in known:
        return known[text.lower()]
    path = folder / text
    if Path(text).name == text and not path.suffix and not os.path.isfile(path):  # noqa: PTH113 (never raises)
        raise unknown(kind, text, [*known, "or the path of a TOML file"])
    return path
