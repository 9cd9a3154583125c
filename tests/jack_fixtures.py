"""The fixtures for soundcards and audio programs. pyproject.toml loads them as a plugin, for every test."""

import os
import shutil
import sys

import pytest

from jack_rig import JackRig, connected, has_alsa_plugin, skip_reason


def _do_without(reason):
    (pytest.fail if os.environ.get("SWEEPRIG_REQUIRE_JACK") else pytest.skip)(reason)


def _require_jack():
    if reason := skip_reason():
        _do_without(reason)


@pytest.fixture
def require_program():
    """A function that skips the test unless a program, such as sox, is installed."""
    return lambda name: shutil.which(name) or _do_without(f"this test needs {name}")


@pytest.fixture(scope="session")
def jack():
    """A server whose cards this process, and any that it starts, can open."""
    _require_jack()
    with JackRig() as rig, connected(rig):
        yield rig


@pytest.fixture
def alsa_on_jack(jack):
    """The same server, where ALSA can reach it."""
    if not has_alsa_plugin():
        _do_without("this test needs ALSA's JACK plugin (Debian: libasound2-plugins)")
    return jack


@pytest.fixture
def own_jack():
    """A server that the test may kill."""
    _require_jack()
    with JackRig() as rig:
        yield rig


@pytest.fixture
def fake_sd(monkeypatch, tmp_path):
    """The cards of fake_portaudio in place of PortAudio's."""
    from fake_portaudio import FakeSounddevice

    sd = FakeSounddevice()
    monkeypatch.setitem(sys.modules, "sounddevice", sd)
    monkeypatch.setattr("sweeprig.hw.portaudio._abandoned", [])
    monkeypatch.setattr("sweeprig.hw.alsa._PROC", tmp_path / "proc")
    monkeypatch.setenv("SD_ENABLE_ASIO", "")  # so that it is restored
    monkeypatch.delenv("SD_ENABLE_ASIO")
    return sd
