"""A stimulus on disk, with its parameters beside it."""

from pathlib import Path
from typing import Any

import numpy as np

from ..analysis import Method
from ..analysis.methods import METHODS
from ..core import InputError, Signal
from ..core.errors import blame
from ..core.files import FORMAT, read_table, write_json
from ..core.model import choose

_PCM_STEP = 2.0**-15


def describe(method: Method) -> dict[str, Any]:
    """A method as it is stored."""
    return {"kind": method.kind, **method.model_dump(mode="json")}


def parameters_path(wav: Path) -> Path:
    """sweep.wav has its parameters in sweep.wav.json."""
    return wav.with_name(f"{wav.name}.json")


def write_parameters(path: Path, method: Method) -> None:
    """Write the parameters of a stimulus."""
    write_json(path, {"format": FORMAT, "method": describe(method)})


def read_parameters(wav: Path) -> Method | None:
    """The method whose parameters lie beside `wav`, if there are any."""
    path = parameters_path(wav)
    if not path.exists():
        return None
    stored = read_table(path, syntax="JSON").get("method")
    with blame(path):
        if not isinstance(stored, dict):
            raise InputError("the key 'method' is missing. Delete the file to analyse the stimulus without it")
        return choose("method", stored.pop("kind", ""), METHODS)(**stored)


def made_by(method: Method, stimulus: Signal) -> bool:
    """Whether `stimulus` is still the method's, apart from its level and from rounding to 16 bits."""
    own = method.stimulus()
    if (own.rate, own.samples.shape) != (stimulus.rate, stimulus.samples.shape):
        return False
    scale = np.sum(own.samples * stimulus.samples) / np.sum(own.samples**2)
    return bool(np.abs(stimulus.samples - scale * own.samples).max() <= 4 * _PCM_STEP)
