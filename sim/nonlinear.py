"""Nonlinear stages: a linear path at the base rate, beside branches that run oversampled and so do not alias."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg

from ..core.arrays import Complex, Real
from ..core.fourier import fast_length
from ..core.interpolation import REACH, blocks, downsample, upsample
from .context import Context
from .kernel import PASSBAND_FILTER, WIRE, Kernel
from .stage import Stage
from .tones import CYCLE_VALUES, Tones, from_cycle, to_cycle

_FIT_REACH = 32  # taps on each side of a best-fit filter
_TABLE = 2048


@dataclass(frozen=True)
class Branch:
    """A function of the continuous signal, followed by a filter."""

    function: Callable[[Real], Real]
    oversampling: int
    after: Kernel = WIRE
    linear_below: float = 0.0  # the function is zero for inputs of a smaller magnitude
    memory: int = 0  # how many base-rate samples the function looks back

    def sampled(self, samples: Real) -> Real:
        """The function's output at the base rate, before the filter."""
        margin = 2 * REACH + self.memory
        out = np.zeros_like(samples)
        for channel, target in zip(samples, out, strict=True):
            for part, block in blocks(channel, margin, fast_length(16 * margin)):
                if not self._idle(block):
                    shaped = downsample(self.function(upsample(block, self.oversampling)), self.oversampling)
                    target[part] = shaped[margin : margin + part.stop - part.start]
        return out

    def steady(self, amplitudes: Complex) -> Complex:
        """The harmonics of a memoryless function's output for periodic inputs."""
        orders = amplitudes.shape[-1]
        points = fast_length(2 * orders * self.oversampling)
        rows = amplitudes.reshape(-1, orders)
        out = np.zeros_like(rows)
        driven = np.flatnonzero(np.abs(rows).sum(axis=-1) > self.linear_below)
        if len(driven) > 2 * _TABLE and not np.delete(rows[driven], 1, axis=-1).any():
            out[driven] = self._steady_sines(rows[driven, 1], orders)
        else:
            for chunk in np.array_split(driven, 1 + len(driven) * points // CYCLE_VALUES):
                out[chunk] = from_cycle(self.function(to_cycle(rows[chunk], points)), orders)
        return out.reshape(amplitudes.shape)

    def _steady_sines(self, fundamentals: Complex, orders: int) -> Complex:
        """A sine's harmonics depend on its magnitude alone, so a table serves many."""
        from scipy.interpolate import CubicSpline

        reach, steps = np.abs(fundamentals).max() - self.linear_below, np.linspace(0, 1, _TABLE)
        table = np.zeros((_TABLE, orders), dtype=np.complex128)
        table[:, 1] = self.linear_below + reach * steps**2
        cosines = CubicSpline(steps, self.steady(table).real)(np.sqrt((abs(fundamentals) - self.linear_below) / reach))
        return np.asarray(cosines * np.exp(1j * np.outer(np.angle(fundamentals), np.arange(orders))))

    def _idle(self, block: Real) -> bool:
        # No value of a band-limited signal exceeds the largest of a 4 times oversampled one by 1 / cos(pi / 8).
        return not block.any() or (
            self.linear_below > 0 and 1.09 * np.abs(upsample(block, 4)).max() < self.linear_below
        )


def polynomial_branch(coefficients: Sequence[float], after: Kernel = WIRE) -> Branch:
    """The sum of coefficients[n] x^n. Degree d reaches d/2 times the rate, so (d + 1)/2 keeps aliases out of band."""
    oversampling = len(coefficients) // 2 + 1
    return Branch(lambda x: np.polyval(coefficients[::-1], x), oversampling, after)


def best_filter(source: Real, target: Real, reach: int = _FIT_REACH) -> Kernel:
    """For each channel, the short filter of `source` that is nearest to `target` in least squares (Wiener-Hopf)."""
    size = fast_length(source.shape[-1] + 2 * reach)
    taps = np.zeros((len(source), 2 * reach + 1))
    for row, x, y in zip(taps, fft.rfft(source, size), fft.rfft(_centred(target, source), size), strict=True):
        auto = fft.irfft(np.abs(x) ** 2, size)[: 2 * reach + 1]
        if auto[0] > 0:
            auto[0] *= 1 + 1e-10  # the source may be empty in part of the band
            cross = np.roll(fft.irfft(y * x.conj(), size), reach)[: 2 * reach + 1]
            row[:] = np.linalg.solve(linalg.toeplitz(auto), cross)
    return Kernel(taps, -reach)


def _centred(target: Real, source: Real) -> Real:
    """`target` less its mean while `source` sounds. A constant is no answer to it, and would only disturb a fit."""
    sounding = np.abs(source) > 1e-6 * np.abs(source).max(axis=-1, keepdims=True)
    centred: Real = target - np.sum(target * sounding, axis=-1, keepdims=True) / sounding.sum(-1, keepdims=True).clip(1)
    return centred


class NonlinearStage(Stage):
    """A stage whose output is `through` plus its `branches`. The branches hold to 0.49 of the sample rate."""

    fault = "distortion"

    @abstractmethod
    def through(self, context: Context) -> Kernel:
        """The linear path."""

    @abstractmethod
    def branches(self, context: Context) -> Sequence[Branch]:
        """What is added to the linear path."""

    def kernel(self, context: Context) -> Kernel:
        return self.through(context)

    def linear_below(self, context: Context) -> float:
        return min((branch.linear_below for branch in self.branches(context)), default=np.inf)

    def span(self, context: Context) -> tuple[int, int]:
        branches = self.branches(context)
        kernels = [self.through(context), *(branch.after for branch in branches)]
        memory = max((branch.memory for branch in branches), default=0)
        before, after = max(-kernel.start for kernel in kernels), max(kernel.stop for kernel in kernels)
        return max(before, 0) + 2 * REACH, max(after, 0) + 2 * REACH + memory

    def process(self, samples: Real, context: Context) -> Real:
        out = self.through(context).apply(samples)
        for branch in self.branches(context):
            out += branch.after.apply(branch.sampled(samples))
        return out

    def steady(self, tones: Tones, context: Context) -> Tones:
        out = tones.through(self.through(context)).amplitudes
        limited = tones.through(PASSBAND_FILTER)
        for branch in self.branches(context):
            added = tones.holding(self.steady_branch(branch, limited, context))
            out += added.through(PASSBAND_FILTER).through(branch.after).amplitudes
        return tones.holding(out)

    def steady_branch(self, branch: Branch, tones: Tones, context: Context) -> Complex:
        """The harmonics that a branch's function gives. A function with memory overrides this."""
        return branch.steady(tones.amplitudes)

    def fit(self, samples: Real, linear: Real, context: Context) -> Kernel:
        kernel = self.through(context)
        for branch in self.branches(context):
            kernel += best_filter(linear, branch.sampled(samples), _FIT_REACH + branch.memory).then(branch.after)
        return kernel
