"""The keys of a limits file, as pydantic models. docs/limits.md describes them for users.

Each table of the file is one limit. Any table may be repeated, as [[thd]], for another channel or another band.
"""

import os
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ...analysis.masks import limit_at
from ...analysis.room.filterbank import standard_bands
from ...analysis.room.parameters import BANDS_PER_OCTAVE
from ...core import InputError
from ...core.arrays import Band
from ...core.device import Code
from ...core.errors import errors_in
from ...core.files import FORMAT, read_table
from ...core.limits import MAX_RATE
from ...core.model import AnyCase, Channel, Decibels, Model
from ..measurement.exports import RoomBands

T = TypeVar("T")

SMOOTHING = 24.0  # 1/24 octave evens out the noise, and leaves a notch with a Q of 10 its depth within 0.1 dB
_LOWEST_HZ = 0.1  # a logarithmic axis cannot start at 0 Hz

CurveName = Annotated[Literal["response", "gated", "spliced", "sensitivity", "level", "impedance"], AnyCase]
RoomParameter = Literal["edt_s", "t20_s", "t30_s", "c50_db", "c80_db", "d50", "ts_s"]


def _check_shape(corners: Any) -> Any:
    is_list = isinstance(corners, list | tuple) and len(corners) > 1
    if not (is_list and all(isinstance(each, list | tuple) and len(each) == 2 for each in corners)):
        raise InputError(
            f"it is {corners!r:.60}. Give two or more corners of hertz and a value, as in [[100, -30], [5000, -40]]"
        )
    return corners


def _check_rising(corners: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    for (first_hz, _), (second_hz, _) in pairwise(corners):
        if second_hz < first_hz:
            raise InputError(f"{second_hz:g} Hz follows {first_hz:g} Hz. List the corners by rising frequency")
    _check_band((corners[0][0], corners[-1][0]))
    return corners


def _check_band(band_hz: tuple[float, float]) -> tuple[float, float]:
    if not _LOWEST_HZ <= band_hz[0] < band_hz[1] <= MAX_RATE:
        rule = f"The frequencies must rise, from {_LOWEST_HZ:g} Hz or more"
        raise InputError(f"it goes from {band_hz[0]:g} to {band_hz[1]:g} Hz. {rule}")
    return band_hz


Number = Annotated[float, Field(strict=True)]  # so that `true` is not taken for 1
Corners = Annotated[tuple[tuple[Number, Number], ...], BeforeValidator(_check_shape), AfterValidator(_check_rising)]
BandEdges = Annotated[tuple[Number, Number], AfterValidator(_check_band)]
OneOrMany = Annotated[tuple[T, ...], BeforeValidator(lambda one: one if isinstance(one, list | tuple) else [one])]


class Limit(Model):
    """One table of a limits file. `quantity` is its name there."""

    quantity: ClassVar[str]
    channel: Channel = 1

    @property
    def label(self) -> str:
        """What is limited, for people."""
        return self.quantity.replace("_", " ")

    @property
    def span_hz(self) -> Band | None:
        """The lowest and the highest frequency that the table names, if it names any."""
        curves = (getattr(self, key, None) or () for key in ("upper_db", "lower_db"))
        named_hz = [hz for corners in curves for hz, _ in corners]
        named_hz += [*getattr(self, "band_hz", ()), *getattr(self, "bands_hz", ())]
        return (min(named_hz), max(named_hz)) if named_hz else None


def _check_range(low: float | None, high: float | None, suffix: str) -> None:
    if low is None and high is None:
        raise InputError(f"give min{suffix}, max{suffix} or both")
    if low is not None and high is not None and low > high:
        raise InputError(f"min{suffix} ({low:g}) is above max{suffix} ({high:g})")


class ResponseLimit(Limit):
    """Curves that the smoothed magnitude of a frequency response must stay between."""

    quantity = "response"
    curve: CurveName = "response"  # as the FRD file of a result folder is named
    smoothing: float = Field(default=SMOOTHING, ge=1, le=96)  # N of 1/N octave
    floating: bool = False  # whether the response may move up or down to fit
    upper_db: Corners | None = None
    lower_db: Corners | None = None

    @model_validator(mode="after")
    def _check_curves(self) -> Self:
        if not (self.upper_db or self.lower_db):
            raise InputError("give upper_db, lower_db or both")
        if self.floating and not (self.upper_db and self.lower_db):
            raise InputError("a floating response needs both upper_db and lower_db, since any response fits under one")
        hz = np.array([hz for hz, _ in (*(self.upper_db or ()), *(self.lower_db or ()))])
        if (crossed := limit_at(self.upper_db, hz) < limit_at(self.lower_db, hz)).any():
            raise InputError(f"lower_db lies above upper_db at {hz[crossed].min():g} Hz, so that no unit could pass")
        return self


class SensitivityLimit(Limit):
    """Limits for the level of a response's mean power over a band, with equal weight for each octave."""

    quantity = "sensitivity"
    curve: CurveName = "response"
    band_hz: BandEdges
    min_db: Decibels | None = None
    max_db: Decibels | None = None

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        _check_range(self.min_db, self.max_db, "_db")
        return self


class PolarityLimit(Limit):
    """The polarity: that of a good unit with this phase or, with no phase, the sign of the impulse response's peak."""

    quantity = "polarity"
    inverted: bool = False
    phase_deg: Corners | None = None


class DelayLimit(Limit):
    """Limits for the time of the impulse response's peak."""

    quantity = "delay"
    min_s: float | None = None
    max_s: float | None = None

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        _check_range(self.min_s, self.max_s, "_s")
        return self


class DistortionLimit(Limit):
    """An upper curve against the frequency of the excitation."""

    upper_db: Corners

    @model_validator(mode="after")
    def _check_decibels(self) -> Self:
        if min(level_db for _, level_db in self.upper_db) > 0:
            raise InputError("upper_db lies above 0 dB, so any unit would pass. Give dB, not percent: 1 % is -40 dB")
        return self


class ThdLimit(DistortionLimit):
    """An upper curve for the total harmonic distortion, in dB re the fundamental."""

    quantity = "thd"

    @property
    def label(self) -> str:
        return "THD"


class HarmonicLimit(DistortionLimit):
    """An upper curve for one harmonic, in dB re the fundamental."""

    quantity = "harmonic"
    order: int = Field(ge=2, le=40)

    @property
    def label(self) -> str:
        return f"harmonic {self.order}"


class RubAndBuzzLimit(DistortionLimit):
    """An upper curve for the peak of the residual, in dBFS."""

    quantity = "rub_and_buzz"


class RoomLimit(Limit):
    """Limits for one room-acoustic parameter, which each of the listed bands must meet."""

    quantity = "room"
    parameter: Annotated[RoomParameter, AnyCase]
    bands: RoomBands = "octave"
    bands_hz: OneOrMany[Number] = Field(min_length=1)  # nominal centres
    min: float | None = None
    max: float | None = None

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        _check_range(self.min, self.max, "")
        centres_hz = [band.nominal_hz for band in standard_bands(BANDS_PER_OCTAVE[self.bands], MAX_RATE)]
        if unknown := [hz for hz in self.bands_hz if hz not in centres_hz]:
            allowed = ", ".join(f"{hz:g}" for hz in centres_hz)
            raise InputError(f'bands_hz has {unknown[0]:g}. With bands = "{self.bands}" the centres are {allowed}')
        return self

    @property
    def label(self) -> str:
        return self.parameter.partition("_")[0].upper().replace("TS", "Ts")


class LimitsFile(Model):
    """A limits file: what a unit must meet, and how it must have been measured."""

    level_db: Decibels | None = None  # the stimulus's peak in dBFS, at which the limits hold
    allow: OneOrMany[Annotated[Code, AnyCase]] = ()  # the findings that good units have too
    response: OneOrMany[ResponseLimit] = ()
    sensitivity: OneOrMany[SensitivityLimit] = ()
    polarity: OneOrMany[PolarityLimit] = ()
    delay: OneOrMany[DelayLimit] = ()
    thd: OneOrMany[ThdLimit] = ()
    harmonic: OneOrMany[HarmonicLimit] = ()
    rub_and_buzz: OneOrMany[RubAndBuzzLimit] = ()
    room: OneOrMany[RoomLimit] = ()

    @model_validator(mode="after")
    def _check_not_empty(self) -> Self:
        if not self.limits:
            raise InputError(
                f"it sets no limit, so any unit would pass. Add a table such as [{'], ['.join(QUANTITIES)}]"
            )
        return self

    @property
    def limits(self) -> list[Limit]:
        """All the file's tables. A verdict lists its results in this order."""
        return [limit for quantity in QUANTITIES for limit in getattr(self, quantity)]

    def to_table(self) -> dict[str, Any]:
        """Return the keys that differ from their defaults, as JSON and TOML hold them."""
        return self.model_dump(mode="json", exclude_defaults=True)


QUANTITIES = tuple(key for key in LimitsFile.model_fields if key not in ("level_db", "allow"))


def read_limits(source: str | os.PathLike[str] | Mapping[str, Any]) -> LimitsFile:
    """Read a limits file, or a dict of its keys. Raise InputError with the place of the first mistake."""
    if isinstance(source, Mapping):
        with errors_in("limits"):
            return LimitsFile(
                **{str(key): value for key, value in source.items() if (key, value) != ("format", FORMAT)}
            )
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"limits is of the type {type(source).__name__}. Give a limits file, or a dict of its keys")
    table = read_table(Path(source).expanduser(), syntax="TOML")
    with errors_in(source):
        return LimitsFile(**table)
