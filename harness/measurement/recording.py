"""Playing on a soundcard: a level check first, retakes, and nothing lost."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from ...analysis import ExponentialSweep, Method
from ...analysis.deconvolution.reference import with_reference_channel
from ...analysis.deconvolution.windowing import arrival_in
from ...core import Capture, Device, DeviceError, InputError, Signal
from ...core.arrays import power_db
from ...core.fourier import convolve
from ...core.model import Model
from ..results.folder import ResultFolder
from .pipeline import Plan
from .save import keep_capture, keep_raw

_QUIET_DB = -30.0  # the check's level, or 10 dB below the stimulus if that is less
_AIM_DB, _LOW_DB, _HIGH_DB, _CLIPS_DB = -12.0, -40.0, -2.0, 1.0


class Takes(Model):
    """How a capture is taken on a soundcard."""

    level_check: bool = Field(default=True, description="Whether a short, quiet sweep checks the levels first.")
    retakes: int = Field(default=2, ge=0, le=20, description="How often a capture with a dropout is taken again.")


def take(device: Device, played: Signal, plan: Plan, folder: ResultFolder, retakes: int) -> tuple[Capture, int]:
    """A capture, stored raw, and the number of spoiled ones before it. Those, and one that ends early, are kept too."""
    for spoiled in range(retakes + 1):
        try:
            capture = device.play_record(played)
        except (DeviceError, KeyboardInterrupt) as error:
            if (partial := getattr(error, "capture", None)) is None:
                raise
            keep_raw(folder, partial, plan)
            kept = f"The {partial.recording.duration_s:.2f} s that were recorded are kept in {folder.location}"
            if isinstance(error, DeviceError):
                raise DeviceError(f"{error}. {kept}") from error
            print(f"sweeprig: interrupted. {kept}", file=sys.stderr)
            raise
        if spoiled == retakes or all(finding.code != "dropout" for finding in capture.findings):
            break
        keep_capture(folder, capture, f"spoiled-{spoiled + 1}.wav")
    keep_raw(folder, capture, plan)
    return capture, spoiled


def retake_note(capture: Capture, retakes: int) -> list[str]:
    """What the result says of its retakes."""
    if not retakes:
        return []
    still = any(finding.code == "dropout" for finding in capture.findings)
    last = "has one too" if still else "is clean"
    return [f"The capture was retaken {retakes} time(s) after dropouts, and the last take {last}."]


class LevelCheck:
    """A quiet sweep in the method's band, on each output. It tells how loud any stimulus will come back."""

    def __init__(self, device: Device, plan: Plan, method: Method) -> None:
        level_db = max(min(_QUIET_DB, method.level_db - 10), -200)
        band: dict[str, Any] = {"f1_hz": method.f1_hz, "f2_hz": method.f2_hz}
        sweep = ExponentialSweep(rate=device.rate, duration_s=0.6, gap_s=0.3, level_db=level_db, orders=1, **band)
        turns = plan.turns.model_copy(update={"positions": 1, "pulse_output": None, "pause_s": 0.25})
        capture = device.play_record(turns.spread(sweep.stimulus()))
        inputs, reference = plan.inputs.numbers(capture)
        self._inputs = [*inputs, *filter(None, [reference])]
        self._divisor = reference if method.against == "reference" else None
        capture = replace(with_reference_channel(capture) if reference else capture, findings=())
        self._peaks = np.abs(capture.recording.samples).max(axis=-1)
        estimate = sweep.estimate(turns.fold(capture))
        self._responses, margin = np.array(estimate.response.samples), device.rate // 50
        for channel, row in enumerate(self._responses):  # its noise would count as gain
            noise = arrival_in(estimate.response, channel, (0, device.rate / 2)).noise
            loud = np.flatnonzero((np.abs(row) > 5 * noise) & (channel + 1 not in estimate.silent_channels))
            row[: max(loud[0] - margin, 0) if len(loud) else None] = 0
            row[loud[-1] + margin if len(loud) else 0 :] = 0

    def advice(self, stimulus: Signal) -> list[str]:
        """What to turn up or down. A stimulus that would clip an input is refused, as is a silent reference."""
        lines = []
        peaks = np.array([np.abs(convolve(stimulus.samples[0], row)).max() for row in self._responses])
        for number, peak, quiet in zip(
            self._inputs, peaks.reshape(-1, len(self._inputs)).max(axis=0), self._peaks, strict=True
        ):
            peak_db = power_db(max(peak, quiet) ** 2)
            expected = f"input {number} would peak near {peak_db:+.0f} dBFS"
            way = "up" if peak_db < _AIM_DB else "down"
            change = f"its gain, the amplifier or the level {way} by about {abs(peak_db - _AIM_DB):.0f} dB"
            if quiet > 0.99:
                raise InputError(
                    f"input {number} clips even in the quiet level check. Turn its gain or the amplifier far down"
                )
            if peak_db > _CLIPS_DB:
                raise InputError(f"{expected}, and clip. Turn {change}, or add --no-level-check")
            if not peak and number == self._divisor:
                raise InputError(
                    f"input {number}, the reference, heard nothing in the level check. Wire it to an output that plays "
                    "(--copy-outputs adds one) and turn its gain up, or leave --reference out, or add --no-level-check"
                )
            if not peak:
                lines.append(f"Level check: input {number} heard nothing. Check the wiring, and turn its gain up.")
            elif _LOW_DB <= peak_db <= _HIGH_DB:
                lines.append(f"Level check: {expected}, which is good.")
            else:
                lines.append(f"Level check: {expected}. Turn {change}.")
        return lines
