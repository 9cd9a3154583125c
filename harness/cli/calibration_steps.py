"""The steps of `sweeprig calibrate`, taken as its options name them or with a prompt for each.

1. A voltmeter reads a tone at the output, which gives the DAC's voltage at full scale.
2. A sweep through a loopback cable gives the gain from output to input, and with it the ADC's voltage at full scale.
3. A sound calibrator on the microphone gives the microphone's sensitivity or, with no ADC voltage, the SPL at full
   scale.

The equations are in `analysis.calibration`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import typer

from ...analysis.calibration import METER_HZ, Calibration, calibrator_rms, dac_volts, loop_gain, meter_tone
from ...core import Device, InputError, Signal

_TONE_S = 10.0  # time for a voltmeter to settle and be read
_CALIBRATOR_S = 3  # the length of the calibrator's recording
_SETTLING_S = 1  # left out at its start, while the input settles


@dataclass
class CalibrationSteps:
    """A calibration in progress. Its file is written as soon as a step gives a value, and never before.

    So a step that fails or is aborted loses neither the steps before it nor, if it is the first, an earlier file.

    Attributes
    ----------
    calibration : Calibration
        The values that are known so far.
    path : Path
        The calibration file.
    open_card : callable
        Opens the device. Each step opens it anew, since the user changes the wiring in between.
    level_db : float
        The peak level of the tone and of the sweep, in dBFS.
    """

    calibration: Calibration
    path: Path
    open_card: Callable[[], Device]
    level_db: float

    def run(self, *, tone_s: float = 0, volts: float | None = None, loopback: bool = False, spl_db: float = 0) -> None:
        """Take the steps that are named.

        `tone_s` is how long to play the voltmeter's tone, `volts` the RMS that the meter read, and `spl_db` the
        calibrator's level. A step whose argument is left at its default is skipped.
        """
        if tone_s:
            with self.open_card() as device:
                device.play_record(meter_tone(device.rate, self.level_db, tone_s))
        if volts is not None:
            self._save(Calibration(**dict(self.calibration) | {"dac_volts": dac_volts(volts, self.level_db)}))
        if loopback:
            if self.calibration.dac_volts is None:
                advice = "Give --voltmeter or --dac-volts, or --update"
                raise InputError(f"the loopback step needs the output's voltage. {advice}")
            with self.open_card() as device:
                self._save(self.calibration.with_loopback(loop_gain(device, self.level_db)))
        if spl_db:
            with self.open_card() as device:
                silence = Signal(np.zeros(_CALIBRATOR_S * device.rate), device.rate)
                capture = device.play_record(silence)
            if zeros := [finding.message for finding in capture.findings if finding.code == "no_signal"]:
                raise InputError(zeros[0])
            recording = capture.recording
            settled = Signal(recording.samples[:, _SETTLING_S * recording.rate : silence.length], recording.rate)
            self._save(self.calibration.with_calibrator(calibrator_rms(settled), spl_db))

    def run_with_prompts(self) -> None:
        """Offer each step in turn. One that fails is offered again, until it succeeds or the user declines it."""
        play = f"Play {METER_HZ:g} Hz for {_TONE_S:g} s?"
        steps: dict[str, Callable[[], None]] = {
            f"1. Put an AC voltmeter on the output, with the amplifier off. {play}": self._ask_voltmeter,
            "2. Wire the output to the input. Measure the loop?": lambda: self.run(loopback=True),
            "3. Plug the microphone in, with the calibrator on it and switched on. Record it?": self._ask_calibrator,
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
            if not isinstance(error.__context__, EOFError):  # Ctrl-C, and not the end of the input
                raise
            raise InputError("no answer came. To work with no prompts, name the steps: see --help") from None

    def _ask_voltmeter(self) -> None:
        self.run(tone_s=_TONE_S)
        self.run(volts=typer.prompt("The RMS in volts (negative if the output inverts)", type=float, err=True))

    def _ask_calibrator(self) -> None:
        self.run(spl_db=typer.prompt("Its level in dB SPL", default=94.0, err=True))

    def _save(self, calibration: Calibration) -> None:
        calibration.save(self.path)
        self.calibration = calibration
