"""Opening the device that a user names, and choosing its input channels.

A device is named `sim:RIG` for a virtual rig, or `hw:NAME` for a soundcard. The simulator and the soundcard driver are
imported only when a device is opened, since analysing a recording needs neither.

A virtual rig is a simulated device. The reference is an input that records a loopback of the stimulus. A capture is a
recording together with the signal that was played.
"""

from collections.abc import Collection
from typing import TYPE_CHECKING

from pydantic import Field

from ...core import Capture, Device, InputError, Signal
from ...core.model import Channel, Listed, Model

if TYPE_CHECKING:
    from ...sim import Rig
    from ...sim.stage import Fault


class Inputs(Model):
    """Which input channels are analysed, and which one is the reference."""

    inputs: Listed[Channel] | None = Field(
        default=None, description="The channels to analyse, such as 1,2; by default all, or a soundcard's first."
    )
    reference: Channel | None = Field(default=None, description="The input that records a loopback of the stimulus.")

    def select(self, recording: Signal, played: Signal) -> Capture:
        """Make a capture from these channels of a recording. A channel that it lacks raises InputError."""
        inputs = self.inputs or [n for n in range(1, recording.channels + 1) if n != self.reference]
        if not inputs or max(*inputs, self.reference or 1) > recording.channels:
            raise InputError(
                f"the recording has {recording.channels} channel(s), which is too few for "
                f"inputs {list(inputs)} and reference {self.reference or 'none'}"
            )
        if inputs == list(range(1, recording.channels + 1)) and not self.reference:
            return Capture(recording, played)
        selected = Signal(recording.samples[[n - 1 for n in inputs]], recording.rate)
        reference = Signal(recording.samples[self.reference - 1], recording.rate) if self.reference else None
        return Capture(selected, played, reference=reference)

    def input_numbers(self, capture: Capture) -> tuple[tuple[int, ...], int | None]:
        """Return the input numbers of a capture's channels, and that of its reference if it has one.

        A virtual rig's built-in loopback counts as the input after the highest.
        """
        count = capture.recording.channels
        inputs = self.inputs or tuple(n for n in range(1, count + 2) if n != self.reference)[:count]
        return inputs, None if capture.reference is None else self.reference or max(inputs) + 1


class DeviceOptions(Inputs):
    """How a device is opened. `input_device`, `host_api` and `ceiling_db` apply only to a soundcard."""

    tail_s: float | None = Field(
        default=None, ge=0, le=3600, description="How long to record on; by default 1 s, or until a rig is quiet."
    )
    input_device: str | None = Field(default=None, description="Another soundcard to record from.")
    host_api: str | None = Field(default=None, description="The host API, such as ASIO, where a card has several.")
    ceiling_db: float | None = Field(
        default=None, ge=-200, le=12, description="The highest true peak that a soundcard may play; by default -6."
    )


def load_named_rig(spec: str) -> "Rig | None":
    """Load the rig that `sim:RIG` names, or return None for `hw:NAME`. Any other name raises InputError."""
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
    """Open a virtual rig or a soundcard.

    Parameters
    ----------
    spec : str or Rig
        `sim:RIG`, `hw:NAME`, or a rig that is loaded already.
    rate : int
        The sample rate in Hz.
    seed : int
        The seed of a virtual rig's random streams.
    options : DeviceOptions
        The inputs, the recording's tail, and a soundcard's settings.
    outputs : tuple of int, optional
        The output that each channel of a signal feeds. The default is 1, 2 and so on.
    without : collection of str
        The kinds of fault that a virtual rig leaves out.

    Returns
    -------
    Device
        The device, to be used as a context manager.

    Raises
    ------
    InputError, DeviceError
        If the name or an option is wrong, or the soundcard cannot be used.
    """
    from ...sim import VirtualDevice

    rig = load_named_rig(spec) if isinstance(spec, str) else spec
    given = options.model_dump(exclude_none=True)
    if rig:
        for_rig = {key: given[key] for key in ("inputs", "reference", "tail_s") if key in given}
        return VirtualDevice(rig, rate=rate, seed=seed, outputs=outputs, without=without, **for_rig)
    from ...hw import Soundcard

    input_name = given.pop("input_device", None)
    return Soundcard(str(spec).partition(":")[2], rate=rate, outputs=outputs, input_name=input_name, **given)
