"""95 % intervals for the error that noise leaves in a result, and how often they hold a truth."""

from .coverage import Coverage, harmonics_coverage, response_coverage, room_coverage
from .response import harmonics_interval, response_interval

__all__ = [
    "Coverage",
    "harmonics_coverage",
    "harmonics_interval",
    "response_coverage",
    "response_interval",
    "room_coverage",
]
