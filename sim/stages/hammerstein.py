"""The stage `hammerstein`."""

from collections.abc import Sequence
from functools import reduce

from pydantic import Field

from ...core.errors import blame
from ...core.model import Model
from ..context import Context
from ..kernel import Kernel, gain
from ..nonlinear import Branch, NonlinearStage, polynomial_branch
from .filter import Filters, cascade
from .polynomial import MAX_DEGREE


class Power(Model):
    """One branch: coefficient x^power, and then its filters."""

    power: int = Field(ge=1, le=MAX_DEGREE)
    coefficient: float = 1.0
    filter: Filters = ()


class Hammerstein(NonlinearStage):
    """Powers of the input in parallel, each with its own filter."""

    kind = "hammerstein"

    branch: tuple[Power, ...] = Field(
        min_length=1, max_length=64, description="Tables of power, coefficient and filter. Power 1 is the linear path."
    )

    def through(self, context: Context) -> Kernel:
        paths = (kernel for power, kernel in self._kernels(context) if power == 1)
        return reduce(Kernel.__add__, paths, gain(0))

    def branches(self, context: Context) -> Sequence[Branch]:
        return [polynomial_branch((0,) * power + (1,), after) for power, after in self._kernels(context) if power > 1]

    def _kernels(self, context: Context) -> list[tuple[int, Kernel]]:
        kernels = []
        for number, branch in enumerate(self.branch, 1):
            with blame(f"branch #{number} filter"):
                kernels.append((branch.power, cascade(branch.filter, context).then(gain(branch.coefficient))))
        return kernels
