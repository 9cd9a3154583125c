"""The time of an MLS estimate by the fast Hadamard transform, against that by FFT.

An MLS period is one short of a power of two, and often prime, which is the FFT's worst case.
Run: python benchmarks/mls.py
"""

import os
import timeit

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as the FFT has

from sweeprig import analysis
from sweeprig.core import Capture

RATE = 48000
ORDERS = (10, 12, 14, 15, 16, 17, 18, 19, 20)


def seconds(order: int, transform: str) -> float:
    """Return the best time of five whole estimates, which include finding the delay."""
    method = analysis.Mls(rate=RATE, order=order, transform=transform)
    stimulus = method.stimulus()
    capture = Capture(stimulus, stimulus)
    return min(timeit.repeat(lambda: method.estimate(capture), number=1, repeat=5))


if __name__ == "__main__":
    for order in ORDERS:
        hadamard = seconds(order, "hadamard")
        fft = seconds(order, "fft")
        print(f"Order {order}: {hadamard * 1e3:.1f} ms by Hadamard, {fft / hadamard:.2f} times as fast as by FFT")
