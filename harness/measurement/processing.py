"""The corrections and analyses that follow an estimate, with the files that they need."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from ...analysis import Calibration, Estimate, Gated, RoomParameters, correct, gate, room_parameters, splice
from ...analysis.diagnosis import REPAIRS
from ...analysis.intervals.response import noisy_bands
from ...core import Curve, InputError, Signal, read_curve, read_response
from ...core.arrays import Band, amplitude
from ...core.errors import blame
from ...core.model import AnyCase, Listed, Model, Positive
from ..results.folder import measurement_in, stored_estimate

Export = Literal["room", "kernels", "group-delay", "etc", "csd", "spectrogram"]
RoomBands = Annotated[Literal["octave", "third"], AnyCase]


def _gate_length(value: Any) -> Any:
    if isinstance(value, str) and value.strip().lower() == "auto":
        return "auto"
    try:
        if value is None or 0 < float(value) <= 1:
            return value
    except (TypeError, ValueError):
        pass
    raise InputError(f"it is {value!r}. Give seconds, from above 0 to 1, such as 0.005; or auto")


class Processing(Model):
    """What is done to an estimate."""

    diagnose: bool = Field(default=True, description="Whether faults are searched for. Without it none is repaired.")
    repair: bool = Field(default=True, description="Whether faults are repaired. A scenario must ask for it.")
    repair_drift: bool = Field(default=True, description="Whether that includes clock drift.")
    repair_clicks: bool = Field(default=True, description="Clicks.")
    repair_dropouts: bool = Field(default=True, description="Dropouts.")
    repair_variance: bool = Field(default=True, description="Time variance between repeats.")
    skew_samples: float = Field(default=0.0, ge=-64, le=64, description="Undoes this lateness of the even inputs.")
    invert: bool = Field(default=False, description="Whether an inverted polarity is undone.")
    loopback: Path | None = Field(default=None, description="The result folder of the card wired to itself.")
    mic_cal: Annotated[
        tuple[Path, ...], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)
    ] = Field(default=(), description="The microphone's curve, which is subtracted. Repeat it for each input.")
    calibration: Path | None = Field(default=None, description="A calibration file, for levels in dB SPL or volts.")
    volts: Positive = Field(default=1.0, description="The voltage at the device for which the sensitivity is stated.")
    gate_s: Annotated[float | Literal["auto"] | None, BeforeValidator(_gate_length)] = Field(
        default=None,
        description="Gate the response this long after its first arrival, or at its first reflection: auto.",
    )
    gate_before_s: float | None = Field(default=None, ge=0, le=1, description="How long before; by default the same.")
    near_field: Path | None = Field(default=None, description="A result folder or impulse response to splice in below.")
    splice_hz: Positive | None = Field(default=None, description="Where; by default twice the gate's lowest frequency.")
    smoothing: float | None = Field(default=None, ge=1, le=96, description="Smooth the FRD files over 1/this octave.")
    decay_s: float | None = Field(
        default=None, gt=0, le=10, description="The span of the spectral decay; by default the gate, or about 10 ms."
    )
    export: Listed[Annotated[Export, AnyCase]] | None = Field(
        default=None, description="More to write: room, kernels, group-delay, etc, csd, spectrogram."
    )
    bands: RoomBands = Field(default="octave", description="Of the room parameters.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        needs = {"gate_before_s": "gate_s", "near_field": "gate_s", "splice_hz": "near_field", "volts": "calibration"}
        for key, other in needs.items():
            if key in self.model_fields_set and getattr(self, key) is not None and getattr(self, other) is None:
                raise InputError(f"{key} goes with {other}, which is missing")
        return self

    @property
    def repairs(self) -> list[str]:
        """Those that are switched on."""
        return [name for name in REPAIRS if self.repair and getattr(self, f"repair_{name}")]


class Processor:
    """Reads the files at once, so that a bad one is refused before anything plays."""

    def __init__(self, options: Processing, rate: int) -> None:
        self.options = options
        self._microphones = [read_curve(path) for path in options.mic_cal]
        self._loopback = _stored(options.loopback, rate) if options.loopback else None
        self.near = _stored(options.near_field, rate, or_audio=True) if options.near_field else None
        self.calibration = None
        if options.calibration:
            self.calibration = _with_curves(Calibration.load(options.calibration), self._microphones)

    def undiagnosed(self) -> "Processor":
        """The same, with no search for faults."""
        plain = copy.copy(self)
        plain.options = self.options.model_copy(update={"diagnose": False})
        return plain

    def corrected(self, estimate: Estimate, inputs: tuple[int, ...], reference: int | None, *, card: bool) -> Estimate:
        """`inputs` are those of one turn. Without `card`, skew and loopback are taken as absent already."""
        turns, loopback = estimate.response.channels // len(inputs), self._loopback if card else None
        even = [number % 2 == 0 for number in (*inputs, reference if reference and estimate.referenced else 1)]
        late = [self.options.skew_samples * (own - even[-1]) * card for own in even[:-1]]
        if loopback and loopback.response.channels == len(inputs) > 1:
            own = loopback.response
            loopback = replace(loopback, response=Signal(np.tile(own.samples, (turns, 1)), own.rate, own.start_s))
        if len(self._microphones) not in (0, 1, len(inputs)):
            raise InputError(f"there are {len(self._microphones)} microphone curves for {len(inputs)} input(s)")
        microphones = self._microphones * (turns if len(self._microphones) > 1 else 1)
        return correct(
            estimate, skew_samples=late * turns, invert=self.options.invert, loopback=loopback, microphone=microphones
        )


class Shown(NamedTuple):
    """A response as a curve: where it is valid, what is said of it, and the factor that calibrates it."""

    response: Signal
    band_hz: Band
    comments: list[str]
    factor: float | None = None


@dataclass
class Processed:
    """A corrected estimate, and what follows from it. One that cannot be had is None, and `notes` say why."""

    estimate: Estimate
    processor: Processor
    notes: list[str]

    @cached_property
    def noisy(self) -> dict[int, str]:
        """By channel, where its curve is little but noise, if anywhere."""
        return {
            channel: ", ".join(f"{low:.0f} to {high:.0f} Hz" for low, high in bands)
            for channel, bands in enumerate(noisy_bands(self.estimate), 1)
            if bands
        }

    @cached_property
    def gated(self) -> Gated | None:
        """If a gate was asked for."""
        options, estimate = self.processor.options, self.estimate
        if options.gate_s is None or estimate.band_hz is None:
            return None
        try:
            gate_s = None if options.gate_s == "auto" else options.gate_s
            gated = gate(estimate.response, gate_s, before_s=options.gate_before_s, band_hz=estimate.band_hz)
            if gated.lowest_hz >= estimate.band_hz[1]:
                raise InputError(f"a gate of {gated.gate_s:g} s is valid only above the measured band")
        except InputError as error:
            self.notes.append(f"There is no gated response: {error}.")
            return None
        return gated

    @property
    def splice_hz(self) -> float | None:
        """If a near-field response was spliced in."""
        return self.processor.options.splice_hz or 2 * self.gated.lowest_hz if self.gated and self.spliced else None

    @cached_property
    def spliced(self) -> Signal | None:
        """If a near-field response was given."""
        try:
            near = self.processor.near
            return (
                splice(self.gated, near.response, at_hz=self.processor.options.splice_hz)
                if self.gated and near
                else None
            )
        except InputError as error:
            self.notes.append(f"There is no spliced response: {error}.")
            return None

    def curves(self, rms_db: float) -> dict[str, Shown]:
        """By the names of their files. The calibrated ones are of the spliced, or else the gated, or else the whole."""
        estimate, gated, near, calibration = self.estimate, self.gated, self.processor.near, self.processor.calibration
        if estimate.band_hz is None:
            return {}
        (low, high), curves = estimate.band_hz, {}
        if estimate.mls_response:
            curves["mls"] = Shown(estimate.mls_response, (low, high), ["from the Silence Sweep's carrier"])
        last = curves["response"] = Shown(estimate.response, (low, high), [])
        if gated:
            comment = f"gated {gated.gate_s:.6g} s after the first arrival: valid from {gated.lowest_hz:.4g} Hz"
            last = curves["gated"] = Shown(gated.response, (max(low, gated.lowest_hz), high), [comment])
        if self.spliced and near:
            comment = f"gated, with the near-field response below {self.splice_hz:.4g} Hz"
            last = curves["spliced"] = Shown(self.spliced, (near.band_hz[0] if near.band_hz else low, high), [comment])
        if not calibration:
            return curves
        unit, volts = "dB SPL" if calibration.acoustic else "dB re 1 V", self.processor.options.volts
        for stem, drive, factor in (
            ("sensitivity", f"{volts:g} V at the device", partial(calibration.sensitivity_factor, volts=volts)),
            ("level", f"a sine of {rms_db:.2f} dBFS RMS", partial(calibration.level_factor, rms_db)),
        ):
            try:
                comments = [f"{unit} for {drive}", *last.comments]
                curves[stem] = last._replace(comments=comments, factor=factor(referenced=estimate.referenced))
            except InputError as error:
                self.notes += [note for note in [f"There is no {stem}.frd: {error}."] if note not in self.notes]
        return curves

    def room(self, bands: RoomBands) -> RoomParameters:
        """The room's parameters where the response is valid."""
        estimate = self.estimate
        return room_parameters(estimate.response, bands=bands, band_hz=estimate.band_hz, spoiled_hz=estimate.spoiled_hz)


def _stored(path: Path, rate: int, *, or_audio: bool = False) -> Estimate:
    result = None if or_audio and not path.is_dir() else measurement_in(path)
    estimate = stored_estimate(path, result) if result else Estimate(read_response(path))
    with blame(path):
        if result and result.spoiled_hz:
            raise InputError("a click or a dropout spoiled it, and would spoil this result too. Measure it again")
        if estimate.response.rate != rate:
            raise InputError(f"it was measured at {estimate.response.rate} Hz, and this is at {rate} Hz. Use one rate")
    return estimate


def _with_curves(calibration: Calibration, curves: list[Curve]) -> Calibration:
    """A sensitivity holds at 1 kHz, where the curve has been subtracted too. A curve's header may supply it."""
    if len(curves) != 1:
        return calibration
    values, gain = dict(calibration), float(abs(curves[0].response(np.array([1000.0]))[0]))
    if not calibration.acoustic and curves[0].sensitivity_db is not None:
        values["microphone_v_per_pa"] = amplitude(curves[0].sensitivity_db)
    if values["microphone_v_per_pa"]:
        values["microphone_v_per_pa"] /= gain
    elif calibration.acoustic:
        values["full_scale_spl_db"] += 20 * np.log10(gain)
    return Calibration(**values)
