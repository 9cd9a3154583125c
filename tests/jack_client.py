"""The devices under test, as JACK clients. jack_rig runs this file, which ends when its standard input does."""

import os
import sys

import jack
import numpy as np

from jack_rig import CUBIC, TAPS, WIRE_GAINS


def filtered(before=lambda x: x):
    """Return a block processor for one channel: the memoryless function `before`, and then the filter TAPS."""
    past = np.zeros(len(TAPS) - 1)

    def process(block):
        nonlocal past
        samples = np.concatenate([past, before(block.astype(float))])
        past = samples[len(block) :]
        return np.convolve(samples, TAPS, "valid")

    return process


def serve(name, channels):
    client = jack.Client(name, use_exact_name=True, no_start_server=True)
    ports = [(client.inports.register(f"in_{n}"), client.outports.register(f"out_{n}")) for n in range(len(channels))]

    @client.set_process_callback
    def _(frames):
        for (source, sink), process in zip(ports, channels, strict=True):
            sink.get_array()[:] = process(source.get_array())

    client.activate()
    return client


if __name__ == "__main__":
    clients = [
        serve("loop-wire", [lambda x, gain=gain: gain * x for gain in WIRE_GAINS]),
        serve("loop-filter", [filtered(), np.copy]),
        serve("loop-cubic", [filtered(lambda x: np.polyval([*CUBIC[::-1], 0], x)), np.copy]),
    ]
    print("ready", flush=True)
    if sys.stdin.read():  # a word means that the server still answers
        for client in clients:
            client.close()
    os._exit(0)
