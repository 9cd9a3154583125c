"""A remembered result is the one that the function would return."""

import numpy as np

from sweeprig.core import memo


def counted():
    calls = []

    @memo.remembered
    def scaled(samples, gain=1.0):
        calls.append(gain)
        return samples * gain

    return scaled, calls


def test_only_equal_arguments_share_a_result_and_no_caller_can_spoil_it(monkeypatch):
    monkeypatch.setattr(memo, "_results", {})
    (scaled, calls), x = counted(), np.arange(6.0)
    for _ in range(3):
        result = scaled(x.copy(), 2.0)
        assert result.tolist() == [0, 2, 4, 6, 8, 10]
        result[:] = 0
    assert len(calls) == 1
    for other, gain in ((x, 3.0), (x[::-1], 2.0), (x.reshape(2, 3), 2.0), (x.reshape(2, 3).T, 2.0), (x + 1e-15, 2.0)):
        assert np.array_equal(scaled(other, gain), other * gain)
    assert len(calls) == 6


def test_the_oldest_large_result_gives_way(monkeypatch):
    monkeypatch.setattr(memo, "_results", {})
    monkeypatch.setattr(memo, "_MAX_BYTES", 20_000)  # two results of 8,000 bytes
    scaled, calls = counted()
    for gain in (0, 1, 2, 1, 3, 1, 2, 0):
        scaled(np.ones(1000 if gain else 1), gain)
    assert calls == [0, 1, 2, 3, 2]
