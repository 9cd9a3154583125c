"""A stand-in for the module sounddevice, for the hosts and the faults that JACK cannot show.

Its signatures are compared with the real module's in tests/hw/test_cards.py.
"""

import threading
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

HOSTS = ("MME", "Windows WASAPI", "ASIO", "Core Audio", "ALSA")
CARDS = (  # name, host, inputs, outputs
    ("Microphone (Scarlett 4i4)", 0, 4, 0),
    ("Speakers (Scarlett 4i4)", 0, 0, 4),
    ("Microphone (Scarlett 4i4)", 1, 4, 0),
    ("Speakers (Scarlett 4i4)", 1, 0, 4),
    ("Focusrite USB ASIO", 2, 6, 6),
    ("UMIK-1", 3, 1, 0),
    ("MacBook Speakers", 3, 0, 2),
    ("USB Audio", 4, 2, 2),
    ("USB Audio #2", 4, 8, 8),
)
RATES = (44100, 48000)
BLOCK = 500
FLAGS = ("input_underflow", "input_overflow", "output_underflow", "output_overflow", "priming_output")


class PortAudioError(Exception):
    pass


@dataclass
class WasapiSettings:
    exclusive: bool = False
    auto_convert: bool = False


@dataclass
class CoreAudioSettings:
    change_device_parameters: bool = False
    fail_if_conversion_required: bool = False


class FakeSounddevice:
    """Input n records output n, one block later. `streams` keeps what was opened, and what it played."""

    PortAudioError = PortAudioError
    WasapiSettings = WasapiSettings
    CoreAudioSettings = CoreAudioSettings

    def __init__(self):
        self.streams = []
        self.flags = {}  # by block
        self.true_rate = None  # what a stream reports, if not the rate that was asked for
        self.refusal = None  # the arguments of the error that opening raises
        self.latency = (0.1, 0.1)
        self.before_block = lambda number, input_block: None

    def query_hostapis(self):
        return [{"name": name} for name in HOSTS]

    def query_devices(self):
        keys = ("name", "hostapi", "max_input_channels", "max_output_channels")
        return [dict(zip(keys, card, strict=True), default_samplerate=44100.0) for card in CARDS]

    def check_input_settings(self, device, channels, dtype, extra_settings, samplerate):
        if samplerate not in RATES:
            raise PortAudioError("Invalid sample rate", -9997)

    check_output_settings = check_input_settings

    def Stream(self, **options):
        if self.refusal:
            raise PortAudioError(*self.refusal)
        self.check_input_settings(None, None, None, None, options["samplerate"])
        self.streams.append(_Stream(self, options))
        return self.streams[-1]


class _Stream:
    def __init__(self, sd, options):
        self.sd = sd
        self.options = options
        self.blocks = []
        self.samplerate = sd.true_rate or options["samplerate"]
        self.latency = sd.latency
        self.closed = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    @property
    def played(self):
        return np.concatenate(self.blocks).T

    def start(self):
        self._thread.start()

    def close(self):
        self.closed.set()
        if self._thread.is_alive():
            self._thread.join()

    def _run(self):
        inputs, outputs = self.options["channels"]
        out = np.zeros((BLOCK, outputs), np.float32)
        while not self.closed.wait(0.001):
            number = len(self.blocks)
            input_block = out[:, :inputs].copy()
            out = np.full_like(out, np.nan)  # as if uninitialised
            self.sd.before_block(number, input_block)
            status = SimpleNamespace(**{flag: flag in self.sd.flags.get(number, ()) for flag in FLAGS})
            self.options["callback"](input_block, out, BLOCK, None, status)
            self.blocks.append(out)
