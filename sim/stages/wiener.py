"""The stages `wiener` and `wiener_hammerstein`."""

from collections.abc import Sequence

from pydantic import Field

from ..context import Context
from ..stage import Stage
from .filter import Filters
from .polynomial import Coefficients, Polynomial


class Wiener(Stage):
    """A filter, and then a polynomial."""

    kind = "wiener"

    before: Filters = Field(min_length=1, description="A filter's keys in a table, or a list of such tables.")
    coefficients: Coefficients

    def parts(self, context: Context) -> Sequence[Stage]:
        return (*self.before, Polynomial(coefficients=self.coefficients))


class WienerHammerstein(Wiener):
    """A polynomial between two filters."""

    kind = "wiener_hammerstein"

    after: Filters = Field(min_length=1, description="The same, after the polynomial.")

    def parts(self, context: Context) -> Sequence[Stage]:
        return (*super().parts(context), *self.after)
