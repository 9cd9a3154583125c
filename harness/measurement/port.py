"""The sum of a vented loudspeaker's cone and port, from two near-field measurements: its options, and its making.

The two nearly cancel below the box's tuning, so their sum is right only on a common time axis. Channels of one capture
have one, and so have two measurements against a reference channel. Any others are checked by the physics of the box.
"""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from ...analysis import Estimate, sum_cone_and_port
from ...analysis.loudspeaker.near_field import near_field_limit_hz, port_delay
from ...core import InputError, Signal
from ...core.arrays import Band
from ...core.model import Channel, Model

_SAME_LATENCY_DEG = 20.0  # at the tuning. A box whose leaks have a Q of 3 seems this far off, so less proves nothing.

_Area = Annotated[float, Field(ge=1e-6, le=10)]


class PortOptions(Model):
    """The options for adding a port's near field to the cone's."""

    port: Path | None = Field(
        default=None, description="A port's near field, as a result folder or impulse response, to add to the cone's."
    )
    port_channel: Channel | None = Field(
        default=None, description="The port's channel: of that file, or else of the cone's own measurement."
    )
    cone_area_m2: _Area | None = Field(default=None, description="The cone's effective area, for that sum.")
    port_area_m2: _Area | None = Field(default=None, description="The port's area, for that sum.")

    @model_validator(mode="after")
    def _check_port_keys(self) -> Self:
        has_port = bool(self.port or self.port_channel)
        for key in ("cone_area_m2", "port_area_m2"):
            if has_port and getattr(self, key) is None:
                raise InputError(f"{key} is missing. The sum of cone and port needs the areas of both")
            if getattr(self, key) and not has_port:
                raise InputError(f"{key} goes with a port, and none is given")
        if self.port_channel == 1 and not self.port:
            raise InputError("port_channel is 1, which holds the cone. Give another")
        return self


def add_port(cone: Estimate, port: Estimate | None, options: PortOptions, band_hz: Band, notes: list[str]) -> Estimate:
    """Return the sum of the first channel of `cone` and the port, with the band in which it is valid.

    `port` is None if the port is another channel of `cone`. `band_hz` stands for the band of a response that states
    none. What was assumed about the time axes is added to `notes`. An InputError says why there is no sum.
    """
    assert options.cone_area_m2
    assert options.port_area_m2
    cone_response = _channel(cone, 1, "cone")
    port_response = _channel(port or cone, options.port_channel or 1, "port")
    lows_hz, highs_hz = zip(*(each.band_hz or band_hz for each in (cone, port or cone)), strict=True)
    limit_hz = near_field_limit_hz(max(options.cone_area_m2, options.port_area_m2))
    valid_hz = (max(lows_hz), min(*highs_hz, limit_hz))
    if valid_hz[0] >= valid_hz[1]:
        raise InputError(f"cone and port share no valid band below {limit_hz:.0f} Hz, where the near field ends")
    if port and not (cone.referenced and port.referenced):
        port_response = _aligned(cone_response, port_response, valid_hz, notes)
    areas = {"cone_area_m2": options.cone_area_m2, "port_area_m2": options.port_area_m2}
    return Estimate(sum_cone_and_port(cone_response, port_response, **areas), band_hz=valid_hz)


def _channel(estimate: Estimate, number: int, part: str) -> Signal:
    response = estimate.response
    if number > response.channels:
        raise InputError(f"the {part} is to be channel {number}, and that response has {response.channels}")
    if number in estimate.silent_channels or not response.samples[number - 1].any():
        raise InputError(f"the {part}'s channel is silent")
    return Signal(response.samples[number - 1], response.rate, response.start_s)


def _aligned(cone: Signal, port: Signal, band_hz: Band, notes: list[str]) -> Signal:
    """Return the port's response on the cone's time axis, which is its own unless the two clearly disagree."""
    advice = "Measure both in one capture, or both with a reference channel"
    try:
        delay_s, tuning_hz = port_delay(cone, port, band_hz)
    except InputError as error:
        raise InputError(f"cone and port cannot be aligned in time: {error}. {advice}") from error
    margin_s = _SAME_LATENCY_DEG / 360 / tuning_hz
    has_same_latency = abs(delay_s) < margin_s
    done = "taken to have one latency" if has_same_latency else f"aligned by {delay_s * 1e3:.1f} ms"
    notes.append(
        f"Cone and port were {done}, as their phases around {tuning_hz:.0f} Hz indicate. That is "
        f"uncertain by up to {margin_s * 1e3:.1f} ms, which can add 2 dB at half the tuning frequency. "
        f"{advice}, to be sure."
    )
    return port if has_same_latency else Signal(port.samples, port.rate, port.start_s - delay_s)
