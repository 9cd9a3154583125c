"""A stand-in for the module sounddevice, for the hosts and the faults that JACK cannot show.

It follows PortAudio 19.7's source where the hosts differ:

- Core Audio (pa_mac_core.c): a format check opens a stream. With `change_device_parameters` that sets the card's rate,
  and without it any rate is converted. With no permission for the microphone, the input is all zeros.
- WASAPI (pa_win_wasapi.c): the callback's flags are always 0. Any refusal of an exclusive format is an invalid sample
  rate, and a failure to initialise the client is an invalid device. Windows' code is kept as the last host error.
- ALSA (pa_linux_alsa.c): a card that is busy at the start is not listed, and one that is busy later is unavailable.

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
UNSUPPORTED_FORMAT, DEVICE_IN_USE, EXCLUSIVE_MODE_NOT_ALLOWED = (0x88890000 + n - 2**32 for n in (8, 10, 14))
END = object()  # from `before_block`, it ends the stream, as an underrun can under PulseAudio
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
        self.card_rates = dict.fromkeys(range(len(CARDS)), 44100)  # at which Core Audio runs each card
        self.exclusive_allowed = True
        self.busy = set()  # the indices of the cards that another program has opened since the start
        self.unlisted = set()  # the names of those that it had opened before
        self.microphone_allowed = True
        self.host_error = SimpleNamespace(errorCode=0)
        self._lib = SimpleNamespace(Pa_GetLastHostErrorInfo=lambda: self.host_error)

    def query_hostapis(self):
        return [{"name": name} for name in HOSTS]

    def query_devices(self):
        keys = ("name", "hostapi", "max_input_channels", "max_output_channels")
        return [
            dict(zip(keys, card, strict=True), default_samplerate=float(self.card_rates[index]))
            for index, card in enumerate(CARDS)
            if card[0] not in self.unlisted
        ]

    def check_input_settings(self, device, channels, dtype, extra_settings, samplerate):
        host = _host(device)
        if host == "Core Audio" and not (extra_settings and extra_settings.change_device_parameters):
            return
        if host == "ALSA" and device in self.busy:
            raise PortAudioError("Device unavailable", -9985)
        if host == "Windows WASAPI" and extra_settings and extra_settings.exclusive and not self.exclusive_allowed:
            self.host_error.errorCode = EXCLUSIVE_MODE_NOT_ALLOWED
            raise PortAudioError("Invalid sample rate", -9997)
        if samplerate not in RATES:
            self.host_error.errorCode = UNSUPPORTED_FORMAT
            raise PortAudioError("Invalid sample rate", -9997)
        if host == "Core Audio":
            self.card_rates[device] = samplerate

    check_output_settings = check_input_settings

    def Stream(self, **options):
        if self.refusal:
            raise PortAudioError(*self.refusal)
        for device, settings in zip(options["device"], options["extra_settings"], strict=True):
            self.check_input_settings(device, None, None, settings, options["samplerate"])
            if device in self.busy:
                self.host_error.errorCode = DEVICE_IN_USE
                raise PortAudioError("Invalid device", -9996)
        self.streams.append(_Stream(self, options))
        return self.streams[-1]


def _host(device):
    return HOSTS[CARDS[device][1]]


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
            if self.sd.before_block(number, input_block) is END:
                return
            input_block *= self.sd.microphone_allowed
            raised = () if _host(self.options["device"][0]) == "Windows WASAPI" else self.sd.flags.get(number, ())
            status = SimpleNamespace(**{flag: flag in raised for flag in FLAGS})
            self.options["callback"](input_block, out, BLOCK, None, status)
            self.blocks.append(out)
