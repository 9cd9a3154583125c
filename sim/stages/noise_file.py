"""The stage `noise_file`."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from pydantic import Field
from scipy import fft

from ...core.arrays import Complex, Real
from ...core.errors import InputError
from ...core.recordings import load
from ..additive import SteadyNoise
from ..context import Context
from ..stage import NoisePart

_SEAM_S = 0.02


class NoiseFile(SteadyNoise):
    """Noise from an audio file, played in a loop on the rig's clock. Its channels are dealt out in turn."""

    kind = "noise_file"

    file: Path = Field(description="The level is that of the whole file.")
    start_s: float | None = Field(
        default=None, ge=0, le=1e6, description="Where to begin; by default the seed chooses."
    )

    def shape(self, context: Context) -> tuple[Real, Real]:
        frequencies_hz, phasors = self._spectrum(context)
        return frequencies_hz, np.mean(np.abs(phasors) ** 2, axis=0)

    def waveform(self, channel: int, length: int, context: Context) -> Real:
        loop = self._loop(context)
        size = loop.shape[-1]
        start = context.lasting_random().integers(size) if self.start_s is None else round(self.start_s * context.rate)
        first = int(start) + round(context.clock_s * context.rate) - context.margin
        return np.resize(np.roll(loop[channel % len(loop)], -first), length)

    def noise(self, channels: int, context: Context) -> Iterable[NoisePart]:
        frequencies_hz, phasors = self._spectrum(context)
        return [NoisePart(frequencies_hz, phasors[np.arange(channels) % len(phasors)] * self._rms(context))]

    def _loop(self, context: Context) -> Real:
        """The file at an RMS of 1. Its end fades into its start at constant power, so that the seam does not click."""
        samples = load(self.file, context.rate, whole=False)[0].samples
        seam = min(round(_SEAM_S * context.rate), samples.shape[-1] // 4)
        loop, angle = samples[:, : samples.shape[-1] - seam].copy(), np.linspace(0, np.pi / 2, seam)
        loop[:, :seam] = loop[:, :seam] * np.sin(angle) + samples[:, loop.shape[-1] :] * np.cos(angle)
        if not loop.any():
            raise InputError(f"file: {self.file} is silent")
        return loop / float(np.sqrt(np.mean(loop**2)))

    def _spectrum(self, context: Context) -> tuple[Real, Complex]:
        loop = self._loop(context)
        frequencies = fft.rfftfreq(loop.shape[-1])
        sides = np.where((frequencies == 0) | (frequencies == 0.5), 1, 2)
        return frequencies * context.rate, fft.rfft(loop) * np.sqrt(sides) / loop.shape[-1]
