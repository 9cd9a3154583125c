"""Real PortAudio with no hardware: a private JACK server, whose clients are the cards.

    loop-wire     four channels, with the gains WIRE_GAINS
    loop-filter   channel 1 goes through the filter TAPS, and channel 2 is an ideal loopback
    loop-cubic    the same, with the polynomial CUBIC before the filter

Each loop is PERIOD samples long. The server is synchronous, so on a busy machine it waits instead of losing samples.
It still reports the wait as an xrun, so any capture may carry `dropout` findings.

The fixture `jack` serves this process and those that it starts. A test that kills the server takes `own_jack`, and
plays from a new process with `env=own_jack.environment`, because PortAudio does not survive that.
"""

import os
import select
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

import numpy as np

RATE = 48000
PERIOD = 2048
WIRE_GAINS = (1.0, 1.0, 0.5, -0.25)
CUBIC = (1.0, 0.1, 0.2)  # of x, x^2, x^3
# An impulse and a damped resonance at 1 kHz. Its gain spans 9 dB.
TAPS = 0.5 * np.eye(1, 256)[0] + 0.05 * 0.97 ** np.arange(256) * np.cos(2 * np.pi * 1000 / RATE * np.arange(256))

_TIMEOUT_S = 60


def loop_response(frequencies_hz):
    """Return the frequency response of TAPS with the loop's delay, as a Fourier sum."""
    unit_delay = np.exp(-2j * np.pi * np.asarray(frequencies_hz) / RATE)
    return np.polyval(TAPS[::-1], unit_delay) * unit_delay**PERIOD


def has_alsa_plugin():
    """Tell whether ALSA can play into JACK, by the plugin in Debian's libasound2-plugins."""
    return any(any(Path("/usr").glob(f"{lib}/alsa-lib/libasound_module_pcm_jack.so")) for lib in ("lib*", "lib/*"))


def skip_reason():
    """Return why no server can be used here, or None."""
    from ctypes.util import find_library

    needs = {
        "Linux": sys.platform == "linux",
        "jackd (Debian: jackd2)": shutil.which("jackd"),
        "PortAudio (Debian: libportaudio2)": find_library("portaudio"),
        "JACK-Client (pip)": find_spec("jack"),
    }
    absent = [name for name, found in needs.items() if not found]
    return f"the soundcard tests need {' and '.join(absent)}" if absent else None


@contextmanager
def _lock(name, wait=True):
    import fcntl

    with Path(tempfile.gettempdir(), f"{name}.lock").open("w") as file:
        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        yield


def one_at_a_time():
    """Return the lock for connecting a client, whose socket has the same name whichever its server."""
    return _lock(f"sweeprig-test-{os.getuid()}")


class JackRig:
    """The server and its clients, as a context manager."""

    def __enter__(self):
        with ExitStack() as stack:
            self.name = self._claim_name(stack)
            self.variables = {
                "JACK_DEFAULT_SERVER": self.name,
                "JACK_NO_AUDIO_RESERVATION": "1",
                "JACK_NO_START_SERVER": "1",
            }
            self._log = stack.enter_context(tempfile.TemporaryFile("w+"))
            self.server = None
            self._clients = None
            stack.callback(self._stop)
            self._start()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception):
        self._stack.close()

    @property
    def environment(self):
        return os.environ | self.variables

    def kill(self):
        self.server.kill()
        self.server.wait()

    def _claim_name(self, stack):
        """Lock and return the first free server name.

        Names are reused, since JACK has room for 8 servers, and only one of the same name frees a dead one's place.
        """
        for number in range(64):
            with suppress(BlockingIOError):
                name = f"sweeprig-test-{os.getuid()}-{number}"
                stack.enter_context(_lock(name, wait=False))
                return name
        raise RuntimeError("no free name for a JACK server")

    def _start(self):
        # --temporary ends the server with its last client, and they end with this process, however that ends.
        server = ["jackd", "-n", self.name, "--no-realtime", "--sync", "--temporary", "--timeout", "2000"]
        driver = ["-d", "dummy", "-r", str(RATE), "-p", str(PERIOD)]
        options = {"env": self.environment, "stderr": self._log, "start_new_session": True}
        clients = [sys.executable, Path(__file__).with_name("jack_client.py")]
        deadline = time.monotonic() + _TIMEOUT_S
        while time.monotonic() < deadline:
            with one_at_a_time():
                if self.server is None or self.server.poll() is not None:
                    self.server = subprocess.Popen(server + driver, stdout=self._log, **options)
                self._clients = subprocess.Popen(clients, stdin=subprocess.PIPE, stdout=subprocess.PIPE, **options)
                out = self._clients.stdout
                if select.select([out], [], [], _TIMEOUT_S)[0] and out.readline().strip() == b"ready":
                    return
            self._end_clients()
            time.sleep(0.2)
        self._log.seek(0)
        raise RuntimeError(f"JACK did not start:\n{self._log.read()[-2000:]}")

    def _end_clients(self):
        with suppress(subprocess.TimeoutExpired):
            self._clients.communicate(b"close" if self.server.poll() is None else b"", timeout=5)
        self._clients.kill()
        self._clients.wait()

    def _stop(self, tidy=True):
        if self._clients:
            self._end_clients()
        if self.server:
            with suppress(subprocess.TimeoutExpired):
                self.server.wait(1)
            self.server.terminate()
            with suppress(subprocess.TimeoutExpired):
                self.server.wait(5)
            self.kill()
            if tidy and self._clients and self.server.returncode:  # a successor clears away its shared memory
                self._start()
                self._stop(tidy=False)
        for leftover in Path("/dev/shm").glob(f"jack_sem.{os.getuid()}_{self.name}_*"):
            leftover.unlink(missing_ok=True)


@contextmanager
def connected(rig):
    """Restart this process's PortAudio on `rig`, and stop it before the server stops."""
    import pytest

    from sweeprig.hw import portaudio

    with pytest.MonkeyPatch.context() as patch:
        for key, value in rig.variables.items():
            patch.setenv(key, value)
        with one_at_a_time():
            sd = portaudio.load()
            portaudio.call(sd._exit_handler, "stop", timeout_s=_TIMEOUT_S)
            portaudio.call(sd._initialize, "start", timeout_s=_TIMEOUT_S)
        try:
            yield rig
        finally:
            portaudio.call(sd._exit_handler, "stop", timeout_s=_TIMEOUT_S)
