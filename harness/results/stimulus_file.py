"""A stimulus on disk, with its parameters beside it."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...analysis import Method, Turns
from ...analysis.deconvolution.inverse import one_channel
from ...analysis.methods import METHODS
from ...core import InputError, Signal, read_audio
from ...core.errors import blame
from ...core.files import FORMAT, read_table, write_json
from ...core.limits import MAX_RATE, MIN_RATE
from ...core.plugins import choose_model, guarded, is_reference, plugin_of

_PCM_STEP = 2.0**-15


class Played(NamedTuple):
    """A stimulus file, its method if its parameters lie beside it, and a note if they no longer fit."""

    signal: Signal
    method: Method | None
    turns: Turns
    notes: list[str]


def describe(method: Method) -> dict[str, Any]:
    """A method as it is stored."""
    return {"kind": method.kind, **method.model_dump(mode="json")}


def stimulus_of(method: Method) -> Signal:
    """A method's stimulus. If it is a plugin's, so is any failure."""
    if (plugin := plugin_of(method)) is None:
        return method.stimulus()
    with guarded(plugin.name):
        stimulus = method.stimulus()
        if (stimulus.channels, stimulus.rate) != (1, method.rate) or not stimulus.samples.any():
            raise InputError(f"its stimulus is {stimulus}, and must be one channel that sounds, at {method.rate} Hz")
    return stimulus


def parameters_path(wav: Path) -> Path:
    """sweep.wav has its parameters in sweep.wav.json."""
    return wav.with_name(f"{wav.name}.json")


def write_parameters(path: Path, method: Method, turns: Turns) -> None:
    """Write the parameters of a stimulus."""
    write_json(path, {"format": FORMAT, "method": describe(method), "turns": turns.model_dump(mode="json")})


def read_stimulus(wav: Path, channel: int | None = None) -> Played:
    """What a file plays. Unless it holds turns, that is its one signal, or the channel that is named."""
    signal, path, notes = read_audio(wav), parameters_path(wav), list[str]()
    if not MIN_RATE <= signal.rate <= MAX_RATE:
        raise InputError(f"{wav}: its rate is {signal.rate} Hz, and a stimulus's must be {MIN_RATE} to {MAX_RATE} Hz")
    if channel and channel > signal.channels:
        raise InputError(f"{wav}: --stimulus-channel is {channel}, and it has {signal.channels} channel(s)")
    method, turns = _parameters(path, notes)
    if method and not channel and _alike(turns.spread(stimulus_of(method)), signal):
        return Played(signal, method, turns, [])
    with blame(wav):
        chosen = Signal(signal.samples[channel - 1], signal.rate) if channel else signal
        signal = Signal(one_channel(chosen, remedy="Choose one with --stimulus-channel"), signal.rate)
    if method and not _alike(stimulus_of(method), signal):
        method, notes = None, [f"{path.name} describes another signal than {wav.name}, and was ignored."]
    return Played(signal, method, Turns(), notes)


def _parameters(path: Path, notes: list[str]) -> tuple[Method | None, Turns]:
    if not path.exists():
        return None, Turns()
    stored = read_table(path, syntax="JSON")
    method, turns = stored.get("method"), stored.get("turns", {})
    with blame(path):
        if not isinstance(method, dict) or not isinstance(turns, dict):
            raise InputError("the key 'method' is missing. Delete the file to analyse the stimulus without it")
        if isinstance(source := method.get("file"), str) and not Path(source).is_file():
            notes.append(f"{path.name} names {source}, which is gone, so the stimulus was analysed without its method.")
            return None, Turns()
        if is_reference(kind := str(method.pop("kind", ""))):  # the file may come from anyone
            notes.append(
                f"{path.name} names the code {kind}, which is never run from such a file, so the stimulus was "
                "analysed without its method. To use it, give it as --method with the stimulus options."
            )
            return None, Turns()
        return choose_model("method", kind, METHODS, Method, None)(**method), Turns(**turns)


def _alike(own: Signal, stimulus: Signal) -> bool:
    """Whether they are the same, apart from their level and from rounding to 16 bits."""
    if (own.rate, own.samples.shape) != (stimulus.rate, stimulus.samples.shape):
        return False
    scale = np.sum(own.samples * stimulus.samples) / np.sum(own.samples**2)
    return bool(scale and np.abs(stimulus.samples - scale * own.samples).max() <= 4 * _PCM_STEP)
