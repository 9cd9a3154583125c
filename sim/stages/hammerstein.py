"""The stage `hammerstein`."""

from collections.abc import Sequence
from functools import reduce
from pathlib import Path

import numpy as np
from pydantic import Field

from ...core.arrays import Real, power_db
from ...core.errors import InputError, blame
from ...core.model import Decibels, Model
from ..context import Context
from ..kernel import Kernel, gain
from ..nonlinear import Branch, NonlinearStage, polynomial_branch
from .filter import Filters, cascade
from .impulse_response import ImpulseResponse
from .polynomial import MAX_DEGREE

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
