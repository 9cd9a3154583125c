"""The stages `wiener` and `wiener_hammerstein`."""

from collections.abc import Sequence

from pydantic import Field

from ...core.errors import blame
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
