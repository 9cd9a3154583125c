"""Scenario files: rigs x methods x parameters x seeds, with metrics, limits and claims."""

from .case import Setup
from .load import Overrides, Scenario, load_scenarios
from .schema import Check

__all__ = ["Check", "Overrides", "Scenario", "Setup", "load_scenarios"]
