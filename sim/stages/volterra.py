"""The stage `volterra`."""

import math
import zipfile
from collections.abc import Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator
from scipy import fft

from ...core import InputError
from ...core.arrays import Complex, Real
from ...core.audio import stamp
from ...core.errors import blame, unknown
from ...core.files import reading
from ...core.fourier import Spectrum, fast_length
from ...core.model import Rate
from ..dsp.filters import analogue_kernel
from ..dsp.kernel import Kernel, gain
from ..dsp.tones import CYCLE_VALUES, Tones, from_cycle, to_cycle
from ..stage import Context
from .nonlinear import Branch, NonlinearStage

MAX_TAPS = {"h1": 65536, "h2": 512, "h3": 64}
_LONGEST_MEMORY = 2048  # samples. Blocks grow with it, and the best fit with its square.
_OVERSAMPLING = 2  # a cube reaches 1.5 times the rate, and folds to no lower than half of it
_PRODUCTS = 2**17  # that are held at once, which fits a processor's cache


def _check_shape(key: str, shape: tuple[int, ...]) -> None:
    if len(shape) != int(key[1]) or len(set(shape)) != 1 or not shape[0]:
        raise InputError(f"its shape is {shape}, and it must have {key[1]} dimension(s) of one length")
    if shape[0] > MAX_TAPS[key]:
        raise InputError(f"it has {shape[0]} taps a side, and the limit is {MAX_TAPS[key]}. Shorten it")


def _nested(key: str, value: Any) -> Any:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError("its rows must all have one length") from None
    _check_shape(key, array.shape)
    return array.tolist()


Row = tuple[float, ...]


class Volterra(NonlinearStage):
    """A Volterra series with full kernels up to the third order."""

    kind = "volterra"

    rate: Rate = Field(description="The rate of the taps. They keep their spacing in time at any device's rate.")
    h1: Annotated[Row, BeforeValidator(partial(_nested, "h1"))] | None = Field(
        default=None, description="The linear taps."
    )
    h2: Annotated[tuple[Row, ...], BeforeValidator(partial(_nested, "h2"))] | None = Field(
        default=None, description="h2[i][j] multiplies x[n-i] x[n-j]."
    )
    h3: Annotated[tuple[tuple[Row, ...], ...], BeforeValidator(partial(_nested, "h3"))] | None = Field(
        default=None, description="h3[i][j][k] multiplies x[n-i] x[n-j] x[n-k]."
    )
    file: Path | None = Field(default=None, description="Or a NumPy .npz file with these arrays.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.file is None) == (self.h1 is None and self.h2 is None and self.h3 is None):
            raise InputError("give either kernels (h1, h2, h3) or a file that holds them")
        return self

    def through(self, context: Context) -> Kernel:
        taps, spacing = self._kernels()["h1"], context.rate / self.rate
        if not len(taps):
            return gain(0)
        if spacing % 1:
            spectrum = Spectrum(taps, 0)
            return analogue_kernel(lambda frequencies: spectrum(frequencies * spacing), math.ceil(len(taps) * spacing))
        spaced = np.zeros((len(taps) - 1) * int(spacing) + 1)
        spaced[:: int(spacing)] = taps
        return Kernel(spaced)

    def branches(self, context: Context) -> Sequence[Branch]:
        series = _Series(self._kernels())
        lags = np.arange(series.taps) * context.rate / self.rate
        if series.taps and lags[-1] > _LONGEST_MEMORY:
            raise InputError(
                f"rate is {self.rate}, so h2 or h3 spans {lags[-1]:.0f} samples at {context.rate} Hz, and the limit is "
                f"{_LONGEST_MEMORY}. Shorten it, or run the device at a lower rate"
            )

        def function(fine: Real) -> Real:
            spectrum, frequencies = fft.rfft(fine), fft.rfftfreq(len(fine))
            steps = lags * _OVERSAMPLING
            lagged = [
                np.roll(fine, int(step)) if step % 1 == 0 else fft.irfft(spectrum * _turn(frequencies * step))
                for step in steps
            ]
            return series(np.stack(lagged))

        return [Branch(function, _OVERSAMPLING, memory=math.ceil(lags[-1]))] if series.taps else []

    def steady_branch(self, branch: Branch, tones: Tones, context: Context) -> Complex:
        series, orders = _Series(self._kernels()), tones.amplitudes.shape[-1]
        lags = np.arange(series.taps)[:, None, None] * context.rate / self.rate
        used = 1 + int(np.flatnonzero(tones.amplitudes.any(axis=(0, 1))).max(initial=0))
        made, points = min(3 * used, orders), fast_length(6 * used)
        out = np.zeros_like(tones.amplitudes)
        count, harmonics = len(tones.frequencies), tones.harmonics[:, :used]
        for chunk in np.array_split(np.arange(count), 1 + count * points * series.taps // CYCLE_VALUES):
            for channel, target in zip(tones.amplitudes, out, strict=True):
                lagged = to_cycle(channel[chunk, :used] * _turn(lags * harmonics[chunk]), points)
                target[chunk, :made] = from_cycle(series(lagged.reshape(series.taps, -1)).reshape(-1, points), made)
        return out

    def _kernels(self) -> dict[str, Real]:
        given = _read(self.file, stamp(self.file)) if self.file else {key: getattr(self, key) for key in MAX_TAPS}
        empty = {key: np.zeros((0,) * int(key[1])) for key in MAX_TAPS}
        return empty | {key: np.asarray(kernel) for key, kernel in given.items() if kernel is not None}


class _Series:
    """The second- and third-order sums, as matrix products. Each product of two inputs is formed once."""

    def __init__(self, kernels: dict[str, Real]) -> None:
        self._h2, h3 = kernels["h2"], kernels["h3"]
        self.taps = max(len(self._h2), len(h3))
        self._i, self._j = np.triu_indices(len(h3))
        self._h3 = (h3[self._i, self._j] + h3[self._j, self._i] * (self._i != self._j)[:, None]).T.copy()

    def __call__(self, lagged: Real) -> Real:
        out = np.empty(lagged.shape[-1])
        step = _PRODUCTS // max(len(self._i), self.taps)
        for start in range(0, len(out), step):
            x = np.ascontiguousarray(lagged[:, start : start + step])
            second, third = x[: len(self._h2)], x[: len(self._h3)]
            out[start : start + step] = np.einsum("in,in->n", self._h2 @ second, second)
            out[start : start + step] += np.einsum("kn,kn->n", self._h3 @ (x[self._i] * x[self._j]), third)
        return out


def _turn(cycles: Real) -> Complex:
    turned: Complex = np.exp(-2j * np.pi * cycles)
    return turned


@lru_cache(maxsize=4)
def _read(path: Path, _: tuple[int, int]) -> dict[str, Real]:
    """Each array's shape is checked in its header, before it is read."""
    kernels: dict[str, Real] = {}
    with blame("file"), reading(path):
        try:
            with zipfile.ZipFile(path) as archive:
                for name in archive.namelist():
                    if (key := name.removesuffix(".npy")) not in MAX_TAPS:
                        raise unknown("array", key, MAX_TAPS)
                    with blame(key), archive.open(name) as entry:
                        np.lib.format.read_magic(entry)
                        shape, _order, kind = np.lib.format.read_array_header_1_0(entry)
                        _check_shape(key, shape)
                        entry.seek(0)
                        if kind.kind not in "fiu" or not np.isfinite(array := np.lib.format.read_array(entry)).all():
                            raise InputError("it must hold finite real numbers")
                    kernels[key] = array.astype(np.float64)
        except InputError:
            raise
        except (zipfile.BadZipFile, ValueError, EOFError) as error:
            raise InputError(f"not a NumPy .npz file, or a corrupt one ({error})") from error
        if not kernels:
            raise InputError("it holds no array")
    return kernels
