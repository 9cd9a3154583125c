"""A twin as a rig file that a person can read.

A rig that stands in for a stored measurement.
"""

import json
import textwrap
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from ...analysis import Estimate, Method
from ...analysis.deconvolution.aperiodic import sounding
from ...analysis.diagnosis.examination import examined
from ...analysis.dsp.bands import in_bands
from ...analysis.twin import HIGHEST_ORDER, Model, held_band, models_of, rising_sweeps, steady_noise
from ...core import Capture, InputError, Signal, read_audio, write_audio
from ...core.arrays import Real, excerpt, power_db
from ...core.files import FORMAT
from ...core.interpolation import sample_at
from ...sim import VirtualDevice
from ...sim.rig import Holds, rig_from_table
from ..results.folder import RAW_CAPTURE, RAW_STIMULUS
from ..results.formatting import band_text
from ..results.schema import Measurement, read_result
from ..results.stimulus_file import read_stimulus

Table = dict[str, Any]

_SILENT_DB = -170.0  # below the rounding of a 24-bit file
_READINGS = ("circular", "orders", "remove_dc")
_CORRECTIONS = {"skew_samples", "invert", "loopback", "mic_cal", "calibration", "gate_s", "near_field"}


@dataclass(frozen=True)
class Twin:
    """The stages of a rig file, the kernels that they name, and what a reader should know."""

    stages: list[Table]
    files: dict[str, Signal]
    holds: Holds
    source: str
    notes: list[str]


def twin_of(folder: Path, stem: str) -> Twin:
    """From the stimulus to the recording of a result folder. The names of its files begin with `stem`."""
    if not isinstance(result := read_result(folder), Measurement):
        raise InputError(f"{folder} holds the result of `{result.kind}`. Name one of `measure` or `analyze`")
    raw, method, drift_ppm = _capture(folder, result)
    estimate, capture = examined(raw, method)
    if estimate.band_hz is None:
        raise InputError(f"{folder} holds no valid response, so it has no twin. See its findings, and measure again")
    if any(each.code == "clock_drift" for each in estimate.repairs):
        drift_ppm += estimate.drift_ppm or 0
    sweeps, run = rising_sweeps(capture, method and method.model_copy(update={"markers": False}))
    models = models_of(estimate, sweeps, run)
    degree = max(max(model.kernels) for model in models.values())
    peak = run.glide.amplitude if run else float(np.abs(capture.played.samples).max())
    if (band_hz := held_band(estimate, run.glide if run else None, degree)) is None:
        raise InputError(
            f"in no band of {folder} are all {degree} order(s) measured and unspoiled, so it has no twin. "
            "See its findings, or measure with a wider sweep"
        )
    holds = Holds(
        band_hz=(_rounded(band_hz[0], np.ceil), _rounded(band_hz[1], np.floor)), level_db=round(power_db(peak**2), 3)
    )

    count, stages, files = estimate.response.channels, list[Table](), dict[str, Signal]()
    for channel in range(count):
        own, kernels = _device(models.get(channel), f"{stem}-{channel + 1}" if count > 1 else stem, peak, holds)
        stages, files = stages + _on_channel(own, channel, count), files | kernels
    predicted = _replay(stages, files, capture, count)
    rest = capture.recording.samples - predicted
    notes = _notes(result, estimate, degree if run else 0, holds, _miss_db(rest, capture, estimate), drift_ppm)

    # Every turn has its own path. Those of one position and input are summed, as the air did.
    heard = list(dict.fromkeys((origin.position, origin.input) for origin in result.origins))
    if [origin.output for origin in result.origins] != [1]:
        stages.insert(0, {"kind": "route", "name": "outputs", "sources": [each.output for each in result.origins]})
    matrix = [[float((origin.position, origin.input) == one) for origin in result.origins] for one in heard]
    stages += [{"kind": "route", "name": "inputs", "matrix": matrix}] * (len(heard) < count)
    stages += [{"kind": "clock_drift", "ppm": round(drift_ppm, 4)}] if drift_ppm else []
    silent_from = sounding(capture.played.samples[0])[1] + max(model.onset for model in models.values())
    silent_from += round((capture.played.start_s - capture.recording.start_s) * result.rate)
    for number, row in enumerate(matrix):
        stages += _on_channel(_noise(rest[row.index(1)], result.rate, silent_from), number, len(heard))
    return Twin(stages, files, holds, result.source, notes)


def write_kernels(folder: Path, files: dict[str, Signal]) -> None:
    """The powers cancel each other to many digits, so they are stored as 64-bit float."""
    for name, kernel in files.items():
        write_audio(folder / name, kernel, encoding="float64" if len(files) > 1 else "float32")


def _capture(folder: Path, result: Measurement) -> tuple[Capture, Method | None, float]:
    """Without its reference, which is stored last, and the drift that was taken out of it.

    That is drift which no later repair could undo: the reference may have shown it, and folded turns lose their times.
    """
    if missing := [name for name in (RAW_STIMULUS, RAW_CAPTURE) if not (folder / name).is_file()]:
        raise InputError(f"{folder} has no {missing[0]}, and a twin is made from the raw recording. Measure again")
    played, recording = read_stimulus(folder / RAW_STIMULUS), read_audio(folder / RAW_CAPTURE)
    inputs = len({origin.input for origin in result.origins})
    if min(recording.channels, inputs) * played.turns.count != result.channels:
        raise InputError(f"the recording and stimulus in {folder} are not those of its result. Analyse them again")
    samples, method = recording.samples[:inputs], played.method
    drifts = any(finding.code == "clock_drift" for finding in (*result.findings, *result.repairs))
    drift_ppm = (result.drift_ppm or 0) * drifts * (recording.channels > inputs or played.turns.count > 1)
    if drift_ppm:
        ratio = 1 + drift_ppm * 1e-6
        samples = sample_at(samples, np.arange(int(recording.length / ratio)) * ratio)
    if method:  # how the measurement was read does not bind its twin
        fields = type(method).model_fields
        method = method.model_copy(update={key: fields[key].default for key in _READINGS if key in fields})
    return played.turns.fold(Capture(Signal(samples, recording.rate), played.signal)), method, drift_ppm


def _device(model: Model | None, stem: str, peak: float, holds: Holds) -> tuple[list[Table], dict[str, Signal]]:
    """The stages and files of one channel."""
    if model is None:
        return [{"kind": "polynomial", "name": "silence", "coefficients": [0.0]}], {}
    rate, names = model.kernels[1].rate, {power: f"{stem}-x{power}.wav" for power in model.kernels}
    latency = max(model.onset, 0)
    start_s = (round(model.kernels[1].start_s * rate) - latency) / rate
    stage: Table = {"kind": "impulse_response", "file": names[1], "start_s": start_s}
    if len(names) > 1:
        branches = [
            {"power": n, "coefficient": peak ** (1 - n), "file": name, "start_s": start_s} for n, name in names.items()
        ]
        stage = {"kind": "hammerstein", "max_level_db": holds.level_db, "branch": branches}
    delay = {"kind": "delay", "name": "latency", "delay_s": latency / rate}
    return [stage, delay], {names[power]: kernel for power, kernel in model.kernels.items()}


def _noise(rest: Real, rate: int, silent_from: int) -> list[Table]:
    steady = steady_noise(rest, rate, silent_from)
    shape = [[float(f"{hz:.4g}"), round(level_db, 1)] for hz, level_db in steady.shape_db]
    stages: list[Table] = [{"kind": "noise", "level_db": round(steady.level_db, 2), "shape_db": shape}]
    for number, (hz, level_db) in enumerate(steady.tones_db.items(), 1):
        tone = {"frequency_hz": round(hz, 3), "level_db": round(level_db, 2), "harmonics_db": []}
        stages.append({"kind": "hum", "name": f"tone {number}", **tone})
    return [stage for stage in stages if stage["level_db"] > _SILENT_DB]


def _on_channel(stages: list[Table], channel: int, count: int) -> list[Table]:
    if count == 1:
        return stages
    names = (f"{stage.get('name', stage['kind'])}, channel {channel + 1}" for stage in stages)
    return [
        {"kind": stage["kind"], "name": name, "channels": [channel + 1]} | stage | {"name": name}
        for stage, name in zip(stages, names, strict=True)
    ]


def _replay(stages: list[Table], files: dict[str, Signal], capture: Capture, count: int) -> Real:
    """What the stages make of the stimulus, at the times of the recording. A prelude may peak above the sweep."""
    recording, played = capture.recording, capture.played
    unlimited = [{key: value for key, value in stage.items() if key != "max_level_db"} for stage in stages]
    with TemporaryDirectory() as scratch:
        write_kernels(Path(scratch), files)
        device = VirtualDevice(rig_from_table({"stage": unlimited}, Path(scratch)), rate=played.rate)
        out = device.play_record(Signal(np.tile(played.samples[0], (count, 1)), played.rate)).recording.samples
    first = round((recording.start_s - played.start_s) * played.rate)
    return excerpt(out, first, first + recording.length)


def _miss_db(rest: Real, capture: Capture, estimate: Estimate) -> float:
    assert estimate.band_hz is not None
    signals = (Signal(rest, capture.recording.rate), capture.recording)
    missed, whole = (float(np.sum(next(in_bands(signal, [estimate.band_hz])) ** 2)) for signal in signals)
    return power_db(missed / whole)


def _notes(
    result: Measurement, estimate: Estimate, degree: int, holds: Holds, miss_db: float, drift_ppm: float
) -> list[str]:
    """A degree of 0 says that distortion could not be measured."""
    assert estimate.band_hz is not None
    band, level = band_text(holds.band_hz), f"{holds.level_db:.1f} dBFS"
    if degree == 0:
        notes = [
            "It is linear, since distortion is read only from a rising exponential sweep. "
            f"It holds from {band}, for signals like the one that was played, which peaked at {level}. "
            "Any distortion counts as noise."
        ]
    elif degree == 1:
        notes = [
            f"It is linear, since no harmonic stood clear of the noise. It holds from {band}, up to a peak of {level}."
        ]
    else:
        notes = [
            f"It distorts up to order {degree}. It holds for input and output from {band}, and refuses a peak above "
            f"{level}. If the device filters before it distorts, as a loudspeaker does, it holds only for single tones "
            f"of that peak, but for those from {holds.band_hz[0] / degree:.0f} Hz."
        ]
        notes += ["The distortion may go on beyond that order, which is left out."] * (degree >= HIGHEST_ORDER - 1)
    notes.append(f"It misses the recording that it was made from by {miss_db:.0f} dB, noise included.")
    if not drift_ppm:
        notes.append(
            f"It has no clock drift: {'none was found' if result.drift_ppm is not None else 'that is unknown'}."
        )
    if result.referenced or _CORRECTIONS & result.analysis.keys():
        notes.append("It gives the raw recording, with no reference channel, correction or gate.")
    faults = (finding for finding in estimate.findings if finding.code != "clock_drift")
    notes += [f"The measurement has the finding {each.code}: {each.message}." for each in faults]
    return notes + ["Its band leaves out what a fault has spoiled."] * bool(estimate.spoiled_hz)


def _rounded(hz: float, how: np.ufunc) -> float:
    return float(how(round(hz * 10, 1)) / 10)


_WIDTH = 110
_ABOUT = {
    "hammerstein": "The input to each power, through that power's kernel.",
    "impulse_response": "The linear response.",
    "noise": "shape_db holds pairs of Hz and dB per hertz.",
}


def rig_text(twin: Twin) -> str:
    """The notes as comments, then the limits, then the stages."""
    title = _printable(f"A twin of {twin.source}.")
    lines = [line for note in (title, *twin.notes) for line in _comment(note)]
    lines += [f"format = {FORMAT}", f"description = {_value(title)}"]
    lines += ["", "[holds]", *(f"{key} = {_value(value)}" for key, value in twin.holds.model_dump().items())]
    for stage in twin.stages:
        lines += ["", *_comment(_ABOUT.get(stage["kind"], "")), "[[stage]]"]
        lines += [f"{key} = {_value(value)}" for key, value in stage.items()]
    return "\n".join(lines) + "\n"


def _comment(text: str) -> list[str]:
    return textwrap.wrap(_printable(text), _WIDTH, initial_indent="# ", subsequent_indent="#   ")


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _value(value: Any) -> str:
    """JSON's numbers, strings and lists are TOML's too. A long list of tables or rows is broken between them."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_value(entry)}" for key, entry in value.items()) + " }"
    if isinstance(value, list) and value and isinstance(value[0], dict | list):
        entries = [f"{_value(entry)}," for entry in value]
        each = max(_WIDTH // (max(map(len, entries)) + 1), 1) if isinstance(value[0], list) else 1
        return "\n  ".join(["[", *(" ".join(entries[at : at + each]) for at in range(0, len(entries), each))]) + "\n]"
    return json.dumps(value, ensure_ascii=False)
