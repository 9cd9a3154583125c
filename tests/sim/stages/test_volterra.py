"""The Volterra stage against the direct sum of its series."""

import itertools

import numpy as np
import pytest

from signals import RATE, db, device, error_db, lines, play, spectrum_at, times, tone
from sweeprig import sim
from sweeprig.core import InputError
from sweeprig.sim.stage import Context

RANDOM = np.random.default_rng(5)
KERNELS = {
    "h1": RANDOM.standard_normal(7),
    "h2": RANDOM.standard_normal((6, 6)),
    "h3": RANDOM.standard_normal((4, 4, 4)),
}
T = times(1)


def direct_sum(lagged, kernels):
    """`lagged(i)` is the input i taps earlier."""
    return sum(
        h[index] * np.prod([lagged(i) for i in index], axis=0)
        for h in kernels
        for index in itertools.product(*map(range, h.shape))
    )


def transfer(h, *hz):
    for f in hz:
        h = np.exp(-2j * np.pi * f / RATE * np.arange(len(h))) @ np.moveaxis(h, 0, -2 if h.ndim > 1 else 0)
    return h


def test_the_oversampled_branch_is_the_direct_sum():
    (branch,) = sim.Volterra(rate=RATE, **KERNELS).branches(Context(RATE))
    oversampled = RANDOM.standard_normal(3000)
    expected = direct_sum(lambda i: np.roll(oversampled, i * branch.oversampling), [KERNELS["h2"], KERNELS["h3"]])
    assert branch.function(oversampled) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("kernel_rate", [48000, 44100, 96000])
def test_the_taps_keep_their_spacing_in_time(kernel_rate):
    def x(t):
        return tone(t, 1100, 0.5) + tone(t, 6300, 0.4)

    out = play(x(T), sim.Volterra(rate=kernel_rate, **KERNELS))[: len(T)]
    assert error_db(out, direct_sum(lambda i: x(T - i / kernel_rate), KERNELS.values())) < -135  # filter ripple


def test_two_tones_give_the_closed_form_intermodulation():
    f1 = 19000
    f2 = 20000  # most products lie above Nyquist, and must not fold back
    a = 0.4
    read = lines(play(tone(T, f1, a) + tone(T, f2, a), sim.Volterra(rate=RATE, **KERNELS)))

    def product(h, hz):
        """Each order of the frequencies counts once. A sin is (a / 2j) e^jwt, and its conjugate at -w."""
        weight = np.prod([np.sign(f) * a / 2j for f in hz])
        return 2j * weight * sum(transfer(h, *order) for order in set(itertools.permutations(hz)))

    expected = [
        product(KERNELS["h2"], (f2, -f1)),
        *(product(KERNELS["h3"], hz) for hz in [(f1, f1, -f2), (f2, f2, -f1)]),
    ]
    assert error_db(read([1000, 18000, 21000]), expected) < -130  # filter ripple
    bins = np.setdiff1d(np.arange(4, 24000, 4), [1000, 18000, f1, f2, 21000])
    assert db(abs(read(bins)).max()) < -130


def test_the_truth_holds_the_kernels_diagonals():
    got = device(sim.Volterra(rate=RATE, **KERNELS)).truth().harmonics([3000], 0, orders=4).ravel()
    expected = [transfer(KERNELS["h2"], 3000, 3000) / 2j, -transfer(KERNELS["h3"], 3000, 3000, 3000) / 4, 0]
    assert error_db(got[1:], expected) < -130  # filter ripple


def test_kernels_come_from_a_file_too(tmp_path):
    np.savez_compressed(tmp_path / "k.npz", **KERNELS)
    x = tone(T, 900)
    assert np.array_equal(
        play(x, sim.Volterra(rate=RATE, file=tmp_path / "k.npz")), play(x, sim.Volterra(rate=RATE, **KERNELS))
    )


@pytest.mark.parametrize(
    ("kernels", "message"),
    [
        ({"h3": np.broadcast_to(0.0, (4096,) * 3)}, "h3: it has 4096 taps a side, and the limit is 64"),
        ({"h2": [[1, 2], [3]]}, "h2: its rows must all have one length"),
        ({"h2": [1, 2]}, r"h2: its shape is \(2,\)"),
        ({}, "give either kernels"),
    ],
)
def test_a_bad_kernel_is_refused(kernels, message):
    with pytest.raises(InputError, match=message):
        sim.Volterra(rate=RATE, **kernels)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"h3": np.zeros((65, 65, 65))}, "h3: it has 65 taps a side"),
        ({"H2": np.eye(2)}, "unknown array 'H2'. Did you mean 'h2'"),
        ({"h1": np.array([np.nan])}, "h1: it must hold finite real numbers"),
        ({"h1": np.array([{}])}, "h1: it must hold finite real numbers"),
        (None, "not a NumPy .npz file"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, arrays, message):
    path = tmp_path / "k.npz"
    np.savez(path, **arrays) if arrays else path.write_text("1, 2, 3")
    with pytest.raises(InputError, match=f"stage 'volterra': file: .*{message}"):
        device(sim.Volterra(rate=RATE, file=path))


@pytest.mark.parametrize("rate", [16000, 44100, 96000])
def test_long_linear_taps_keep_their_spacing_at_another_rate(rate):
    taps = np.random.default_rng(0).standard_normal(30000)
    hz = np.array([50, 1000, 7000, 23000])
    got = spectrum_at(device(sim.Volterra(rate=rate, h1=taps)).truth().small_signal_response(), hz)[0]
    expected = taps @ np.exp(-2j * np.pi * np.outer(np.arange(len(taps)) / rate, hz))
    assert error_db(got, expected) < -130  # the band limit's ripple is -145 dB


def test_a_kernel_that_spans_too_many_samples_is_refused():
    with pytest.raises(InputError, match="stage 'volterra': rate is 1000, so h2 or h3 spans 4752 samples"):
        device(sim.Volterra(rate=1000, h2=np.eye(100)))
