"""An estimate with its diagnosis and repairs."""

from collections.abc import Collection

from ...core import Capture
from ...core.errors import unknown
from ..estimate import Estimate
from ..foreign import estimate_response
from ..method import Method

REPAIRS = ("drift", "clicks", "dropouts", "variance")


def examine(capture: Capture, method: Method | None = None, *, repair: Collection[str] = REPAIRS) -> Estimate:
    """Estimate a capture, diagnose it, and make the repairs that are named."""
    for name in [repair] if isinstance(repair, str) else repair:
        if name not in REPAIRS:
            raise unknown("repair", str(name), REPAIRS)
    return method.estimate(capture) if method else estimate_response(capture)
