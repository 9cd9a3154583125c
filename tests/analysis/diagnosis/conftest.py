"""The fixtures of the tests of diagnosis and repair."""

import pytest

from helpers import reverberation
from sweeprig import sim
from sweeprig.core import Signal, write_audio

from .rigs import RATE


@pytest.fixture(scope="session")
def room(tmp_path_factory):
    """A reverberation of 0.2 s, as a stage."""
    path = tmp_path_factory.mktemp("room") / "room.wav"
    write_audio(path, Signal(reverberation(0.2, RATE), RATE))
    return sim.ImpulseResponse(name="room", file=path)
