"""The stages `clip` and `crossover`.

The stages `wiener` and `wiener_hammerstein`.

The stage `hammerstein`.

The stage `polynomial`.

Nonlinear stages: a linear path at the base rate, beside branches that run oversampled and so do not alias.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field
from scipy import fft, linalg

from ...core import InputError
from ...core.arrays import Complex, Real, amplitude, power_db
from ...core.errors import blame
from ...core.fourier import fast_length
from ...core.interpolation import REACH, blocks, downsample, upsample
from ...core.model import AnyCase, Decibels, Model
from ..dsp.kernel import PASSBAND_FILTER, WIRE, Kernel, gain
from ..dsp.tones import CYCLE_VALUES, Tones, from_cycle, to_cycle
from ..stage import Context, Stage
from .linear import Filters, ImpulseResponse, cascade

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


MAX_DEGREE = 32
Coefficients = Annotated[
    tuple[float, ...], Field(min_length=1, max_length=MAX_DEGREE, description="Of x, x^2, x^3 and so on.")
]


class Polynomial(NonlinearStage):
    """A memoryless polynomial."""

    kind = "polynomial"

    coefficients: Coefficients

    def through(self, context: Context) -> Kernel:
        return gain(self.coefficients[0])

    def branches(self, context: Context) -> Sequence[Branch]:
        return [polynomial_branch((0, 0, *self.coefficients[1:]))] if any(self.coefficients[1:]) else []


_SLACK_DB = 0.05  # for a level that was rounded


class Power(Model):
    """One branch: coefficient x^power, and then its filters and its impulse response."""

    power: int = Field(ge=1, le=MAX_DEGREE)
    coefficient: float = 1.0
    filter: Filters = ()
    file: Path | None = None
    start_s: float = Field(default=0.0, ge=-60, le=600)  # of the file's first sample

    def kernel(self, context: Context) -> Kernel:
        """All that follows the power."""
        with blame("filter"):
            kernel = cascade(self.filter, context).then(gain(self.coefficient))
        if self.file is None:
            return kernel
        measured = ImpulseResponse(file=self.file, start_s=self.start_s).kernel(context)
        if measured.taps.ndim > 1:
            raise InputError(f"file: {self.file} has {len(measured.taps)} channels, and a branch takes one")
        return measured.then(kernel)


class Hammerstein(NonlinearStage):
    """Powers of the input in parallel, each with its own filter."""

    kind = "hammerstein"

    branch: tuple[Power, ...] = Field(
        min_length=1,
        max_length=64,
        description="Tables of power, coefficient, filter, and a response's file and start_s. Power 1 is linear.",
    )
    max_level_db: Decibels | None = Field(default=None, description="An input with a higher sample peak is refused.")

    def process(self, samples: Real, context: Context) -> Real:
        peak_db = power_db(float(np.max(samples**2)))
        if self.max_level_db is not None and peak_db > self.max_level_db + _SLACK_DB:
            raise InputError(
                f"the input peaks at {peak_db:.2f} dBFS, and max_level_db is {self.max_level_db:g}. Beyond the level "
                "at which they were measured, high powers give nonsense. Lower the level, or measure at a higher one"
            )
        return super().process(samples, context)

    def through(self, context: Context) -> Kernel:
        paths = (kernel for power, kernel in self._kernels(context) if power == 1)
        return reduce(Kernel.__add__, paths, gain(0))

    def branches(self, context: Context) -> Sequence[Branch]:
        return [polynomial_branch((0,) * power + (1,), after) for power, after in self._kernels(context) if power > 1]

    def _kernels(self, context: Context) -> list[tuple[int, Kernel]]:
        kernels = []
        for number, branch in enumerate(self.branch, 1):
            with blame(f"branch #{number}"):
                kernels.append((branch.power, branch.kernel(context)))
        return kernels


class Wiener(Stage):
    """A filter, and then a polynomial."""

    kind = "wiener"

    before: Filters = Field(min_length=1, description="A filter's keys in a table, or a list of such tables.")
    coefficients: Coefficients

    def parts(self, context: Context) -> Sequence[Stage]:
        return (*_designed("before", self.before, context), Polynomial(coefficients=self.coefficients))


class WienerHammerstein(Wiener):
    """A polynomial between two filters."""

    kind = "wiener_hammerstein"

    after: Filters = Field(min_length=1, description="The same, after the polynomial.")

    def parts(self, context: Context) -> Sequence[Stage]:
        return (*super().parts(context), *_designed("after", self.after, context))


def _designed(key: str, filters: Filters, context: Context) -> Filters:
    """The filters. One that the rate cannot support is refused here, where its key is known."""
    for number, part in enumerate(filters, 1):
        with blame(f"{key} #{number}"):
            part.kernel(context)
    return filters


Oversampling = Annotated[int, Field(ge=2, le=512, description="A doubling lowers a corner's aliases 6 to 12 dB.")]


class Clip(NonlinearStage):
    """Hard or soft clipping, symmetric or not."""

    kind = "clip"

    level_db: Decibels = Field(description="The limit L, re full scale.")
    negative_level_db: Decibels | None = Field(
        default=None, description="The limit for negative values, if it differs."
    )
    shape: Annotated[Literal["hard", "soft"], AnyCase] = Field(default="hard", description="Soft is L tanh(x / L).")
    oversampling: Oversampling = 64

    def through(self, context: Context) -> Kernel:
        return WIRE

    def branches(self, context: Context) -> Sequence[Branch]:
        top = amplitude(self.level_db)
        bottom = top if self.negative_level_db is None else amplitude(self.negative_level_db)
        if self.shape == "hard":
            return [Branch(lambda x: x.clip(-bottom, top) - x, self.oversampling, linear_below=min(top, bottom))]

        def soft(x: Real) -> Real:
            limit = top if top == bottom else np.where(x > 0, top, bottom)
            excess: Real = limit * np.tanh(x / limit) - x
            return excess

        return [Branch(soft, self.oversampling)]


class Crossover(NonlinearStage):
    """The crossover distortion of a class B amplifier: less gain near zero."""

    kind = "crossover"

    level_db: Decibels = Field(description="How far the zone reaches on each side of zero, re full scale.")
    depth: float = Field(
        default=1.0, gt=0, le=1, description="The share of the gain that is lost there. 1 is a dead zone."
    )
    oversampling: Oversampling = 64

    def through(self, context: Context) -> Kernel:
        return WIRE

    def small_signal(self, context: Context) -> Kernel:
        return gain(1 - self.depth)

    def branches(self, context: Context) -> Sequence[Branch]:
        reach = amplitude(self.level_db)
        return [Branch(lambda x: -self.depth * x.clip(-reach, reach), self.oversampling)]
