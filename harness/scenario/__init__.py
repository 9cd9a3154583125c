"""Scenario files: rigs x methods x parameters x seeds, with metrics, limits and claims."""

from .file import Check
from .load import Overrides, Scenario, load_scenarios
from .setup import Setup

__all__ = ["Check", "Overrides", "Scenario", "Setup", "load_scenarios"]
