"""From a device's name on the command line to the device."""

from collections.abc import Collection
from typing import TYPE_CHECKING

from pydantic import Field

from ...core import Capture, Device, InputError, Signal
from ...core.model import Channel, Listed, Model

if TYPE_CHECKING:  # `analyze` needs no simulator
    from ...sim import Rig
    from ...sim.stage import Fault


class Inputs(Model):
    """Which channels are recorded."""

    inputs: Listed[Channel] | None = Field(
        default=None, description="The channels to analyse, such as 1,2; by default all, or a soundcard's first."
    )
    reference: Channel | None = Field(default=None, description="The input that records a loopback of the stimulus.")

    def select(self, recording: Signal, played: Signal) -> Capture:
        """The capture that these channels of a recording make."""
        inputs = self.inputs or [n for n in range(1, recording.channels + 1) if n != self.reference]
        if not inputs or max(*inputs, self.reference or 1) > recording.channels:
            raise InputError(
                f"the recording has {recording.channels} channel(s), which is too few for "
                f"inputs {list(inputs)} and reference {self.reference or 'none'}"
            )
        if inputs == list(range(1, recording.channels + 1)) and not self.reference:
            return Capture(recording, played)
        chosen = Signal(recording.samples[[n - 1 for n in inputs]], recording.rate)
        looped = Signal(recording.samples[self.reference - 1], recording.rate) if self.reference else None
        return Capture(chosen, played, reference=looped)

    def numbers(self, capture: Capture) -> tuple[tuple[int, ...], int | None]:
        """The inputs that a capture's channels and its reference came from. A rig's own loopback is its last."""
        count = capture.recording.channels
        inputs = self.inputs or tuple(n for n in range(1, count + 2) if n != self.reference)[:count]
        return inputs, None if capture.reference is None else self.reference or max(inputs) + 1


class DeviceOptions(Inputs):
    """How a device is opened. A virtual rig has no use for the last three."""

    tail_s: float | None = Field(
        default=None, ge=0, le=3600, description="How long to record on; by default 1 s, or until a rig is quiet."
    )
    input_device: str | None = Field(default=None, description="Another soundcard to record from.")
    host_api: str | None = Field(default=None, description="Such as ASIO or WASAPI, where a card has several.")
    ceiling_db: float | None = Field(
        default=None, ge=-200, le=12, description="The highest true peak that a soundcard may play; by default -6."
    )


def rig_of(spec: str) -> "Rig | None":
    """The rig that `sim:RIG` names, or None for `hw:NAME`."""
    from ...sim import load_rig

    scheme, _, name = spec.partition(":")
    if scheme.lower() not in ("sim", "hw") or not name:
        raise InputError(
            f"the device is {spec!r}. Give sim:RIG, where RIG is a TOML file or a name from `sweeprig list`, "
            "or hw:NAME with a name from `sweeprig devices`"
        )
    return load_rig(name) if scheme.lower() == "sim" else None


def open_device(
    spec: "str | Rig",
    *,
    rate: int,
    seed: int = 0,
    options: DeviceOptions,
    outputs: tuple[int, ...] | None = None,
    without: Collection["Fault"] = (),
) -> Device:
    """The virtual rig or the soundcard. Without `outputs` a signal's channels feed the outputs 1, 2, ..."""
    from ...sim import VirtualDevice

    rig = rig_of(spec) if isinstance(spec, str) else spec
    given = options.model_dump(exclude_none=True)
    if rig:
        shared = {key: given[key] for key in ("inputs", "reference", "tail_s") if key in given}
        return VirtualDevice(rig, rate=rate, seed=seed, outputs=outputs, without=without, **shared)
    from ...hw import Soundcard

    input_name = given.pop("input_device", None)
    return Soundcard(str(spec).partition(":")[2], rate=rate, outputs=outputs, input_name=input_name, **given)
