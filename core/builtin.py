"""Finding the TOML file of a rig or a scenario, from a built-in name such as `quickstart` or from a path.

A rig describes a simulated measurement chain. A scenario describes a batch of measurements to run and compare.
"""

import os
from pathlib import Path
from typing import Literal

from .errors import unknown_name

Kind = Literal["rig", "scenario"]
_SCENARIOS = Path(__file__).parent.parent / "scenarios"


def built_in(kind: Kind) -> dict[str, Path]:
    """Return the rig or scenario files that come with sweeprig, by name."""
    folder = _SCENARIOS / "rigs" if kind == "rig" else _SCENARIOS
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def locate(kind: Kind, name: str | os.PathLike[str], *, folder: Path = Path()) -> Path:
    """Return the TOML file of the rig or the scenario that a user has named.

    A built-in name wins, in any letter case. Anything else is a path relative to `folder`. A bare word that is
    neither raises an InputError that lists the built-in names.
    """
    known = built_in(kind)
    text = os.fspath(name)
    if text.lower() in known:
        return known[text.lower()]
    path = folder / text
    if Path(text).name == text and not path.suffix and not os.path.isfile(path):  # noqa: PTH113 (never raises)
        raise unknown_name(kind, text, [*known, "or the path of a TOML file"])
    return path
