"""The stage `impulse_response`."""

from pathlib import Path

from pydantic import Field

from ...core.recordings import load
from ..air import SoundPath
from ..context import Context
from ..kernel import Kernel, delay


class ImpulseResponse(SoundPath):
    """A measured response from an audio file, such as a room's. Several channels in it are several microphones."""

    kind = "impulse_response"

    file: Path = Field(description="At another rate it is resampled, with its gain kept up to 0.44 of the lower rate.")
    start_s: float = Field(default=0.0, ge=-60, le=600, description="The time of its first sample, such as ir_start_s.")

    def kernel(self, context: Context) -> Kernel:
        response, own_rate = load(self.file, context.rate, whole=True)
        taps = response.samples * (own_rate / context.rate)
        kernel = Kernel(taps[0] if response.channels == 1 else taps[:, None])
        return kernel.then(delay((self.start_s + response.start_s) * context.rate))
