"""The fixtures for soundcards. pyproject.toml loads them as a plugin, so every test can take them."""

import os
import sys

import pytest

from jack_rig import JackRig, connected, skip_reason


def _require_jack():
    if reason := skip_reason():
        (pytest.fail if os.environ.get("SWEEPRIG_REQUIRE_JACK") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def jack():
    """A server whose cards this process, and any that it starts, can open."""
    _require_jack()
    with JackRig() as rig, connected(rig):
        yield rig


@pytest.fixture
def own_jack():
    """A server that the test may kill."""
    _require_jack()
    with JackRig() as rig:
        yield rig


@pytest.fixture
def fake_sd(monkeypatch):
    """The cards of fake_portaudio in place of PortAudio's."""
    from fake_portaudio import FakeSounddevice

    sd = FakeSounddevice()
    monkeypatch.setitem(sys.modules, "sounddevice", sd)
    monkeypatch.setattr("sweeprig.hw.portaudio._abandoned", [])
    monkeypatch.setenv("SD_ENABLE_ASIO", "")  # so that it is restored
    monkeypatch.delenv("SD_ENABLE_ASIO")
    return sd
