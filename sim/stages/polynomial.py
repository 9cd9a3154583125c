"""The stage `polynomial`."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import Field

from ..context import Context
from ..kernel import Kernel, gain
from ..nonlinear import Branch, NonlinearStage, polynomial_branch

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
