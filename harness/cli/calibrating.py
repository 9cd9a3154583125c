"""The command `calibrate`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

from .files import check_output
from .groups import Group, build
from .listing import show_groups
from .options import AsJson, DeviceFlags, Overwrite

if TYPE_CHECKING:
    from ...analysis import Calibration
    from ...core import Device

_STEPS = "Steps, with no prompts"
_TONE_S = 10.0


def calibrate(
    path: Annotated[Path, Option("--output", "-o", "--out", metavar="FILE.toml", help="The calibration file.")],
    spec: Annotated[str | None, Option("--device", metavar="SPEC", help="hw:NAME or sim:RIG.")] = None,
    rate: Annotated[int | None, Option(metavar="HZ", help="The sample rate.")] = None,
    output_channel: Annotated[int, Option(min=1, metavar="N", help="The output to calibrate.")] = 1,
    level: Annotated[float, Option(min=-80, max=0, metavar="DB", help="The peak of the tone and the sweep.")] = -20.0,
    tone: Annotated[
        float | None,
        Option(min=0.1, max=600, metavar="SECONDS", help="Play the voltmeter's tone.", rich_help_panel=_STEPS),
    ] = None,
    voltmeter: Annotated[
        float | None,
        Option(metavar="VOLTS", help="The RMS that it read; negative if the output inverts.", rich_help_panel=_STEPS),
    ] = None,
    loopback: Annotated[
        bool, Option("--loopback", help="Measure the output wired to the input.", rich_help_panel=_STEPS)
    ] = False,
    calibrator: Annotated[
        float | None,
        Option(min=40, max=160, metavar="DB", help="Record a calibrator: 94 or 114.", rich_help_panel=_STEPS),
    ] = None,
    update: Annotated[bool, Option("--update", help="Start from what the file holds.")] = False,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
    *,
    known: Annotated[dict[str, Any], Group("Values that are known", "...analysis:Calibration")],
    options: DeviceFlags,
) -> None:
    """Find a chain's sensitivities with a voltmeter, a loopback and a calibrator. It asks, unless steps are named."""
    from ...analysis import Calibration
    from ...core import InputError
    from ..measurement.devices import DeviceOptions, open_device
    from .terminal import say

    check_output(path, overwrite or update, suffix=".toml", remedy="--update or --overwrite")
    stored = Calibration.load(path).model_dump(exclude_defaults=True) if update else {}
    named, device_options = tone or voltmeter is not None or loopback or calibrator, build(DeviceOptions, options)

    def opened() -> "Device":
        if spec is None or rate is None:
            raise InputError("this step plays or records. Give --device and --rate")
        return open_device(spec, rate=rate, options=device_options, outputs=(output_channel,))

    steps = _Steps(build(Calibration, stored | known), path, opened, level)
    if named or (known and spec is None):
        steps.run(tone, voltmeter, loopback, calibrator)
    else:
        opened().close()
        steps.ask()
    values = steps.calibration.model_dump(exclude_none=True)
    show_groups({"calibration": values if as_json else {k: f"{v:.6g}" for k, v in values.items()}}, as_json=as_json)
    if not as_json:
        say(f"Wrote {path}. Pass it as --calibration, and leave the gain controls where they are.")


class _Steps:
    """The file is written after each step, so that a later one that fails loses nothing."""

    def __init__(self, calibration: "Calibration", path: Path, opened: Callable[[], "Device"], level_db: float) -> None:
        self.calibration, self._path, self._opened, self._level_db = calibration, path, opened, level_db

    def run(
        self,
        tone_s: float | None = None,
        volts: float | None = None,
        loopback: bool = False,
        spl_db: float | None = None,
    ) -> None:
        import numpy as np

        from ...analysis import Calibration
        from ...analysis import calibration as calibrating
        from ...core import InputError, Signal

        if tone_s:
            with self._opened() as device:
                device.play_record(calibrating.meter_tone(device.rate, self._level_db, tone_s))
        if volts is not None:
            self._keep(
                Calibration(**dict(self.calibration) | {"dac_volts": calibrating.dac_volts(volts, self._level_db)})
            )
        if loopback:
            if self.calibration.dac_volts is None:
                raise InputError(
                    "the loopback step needs the output's voltage. Give --voltmeter or --dac-volts, or --update"
                )
            with self._opened() as device:
                self._keep(self.calibration.with_loopback(calibrating.loop_gain(device, self._level_db)))
        if spl_db:
            with self._opened() as device:
                recording = device.play_record(Signal(np.zeros(3 * device.rate), device.rate)).recording
            settled = Signal(recording.samples[:, recording.rate : 3 * recording.rate], recording.rate)
            self._keep(self.calibration.with_calibrator(calibrating.calibrator_rms(settled), spl_db))
        self._keep(self.calibration)

    def ask(self) -> None:
        from ...analysis.calibration import METER_HZ
        from ...core import InputError

        def voltmeter() -> None:
            self.run(tone_s=_TONE_S)
            self.run(volts=typer.prompt("The RMS in volts (negative if the output inverts)", type=float, err=True))

        def calibrator() -> None:
            self.run(spl_db=typer.prompt("Its level in dB SPL", default=94.0, err=True))

        play = f"Play {METER_HZ:g} Hz for {_TONE_S:g} s?"
        steps: dict[str, Callable[[], None]] = {
            f"1. Put an AC voltmeter on the output, with the amplifier off. {play}": voltmeter,
            "2. Wire the output to the input. Measure the loop?": lambda: self.run(loopback=True),
            "3. Plug the microphone in, with the calibrator on it and switched on. Record it?": calibrator,
        }
        try:
            for question, step in steps.items():
                while typer.confirm(question, default=True, err=True):
                    try:
                        step()
                        break
                    except InputError as error:
                        typer.echo(f"That failed: {error}.", err=True)
        except typer.Abort as error:
            if not isinstance(error.__context__, EOFError):
                raise
            raise InputError("no answer came. To work with no prompts, name the steps: see --help") from None
        self._keep(self.calibration)

    def _keep(self, calibration: "Calibration") -> None:
        calibration.save(self._path)
        self.calibration = calibration
