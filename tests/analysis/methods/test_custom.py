"""A user's own method."""

import numpy as np
import pytest

from sweeprig.analysis import CustomMethod
from sweeprig.core import Capture, Signal


def test_a_method_that_reuses_its_array_gives_each_channel_its_own_response():
    buffer = np.zeros(4000)

    class Reusing(CustomMethod):
        def waveform(self):
            return [1.0]

        def response(self, recording, stimulus):
            return np.divide(recording[: len(buffer)], stimulus.max(), out=buffer)

    method = Reusing(rate=8000)
    played = method.stimulus()
    recording = Signal(np.outer([0.5, -0.25], np.roll(played.samples[0], 100)), 8000)
    assert method.estimate(Capture(recording, played)).response.samples[:, 100] == pytest.approx([0.5, -0.25])
