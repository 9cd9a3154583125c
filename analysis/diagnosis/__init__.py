"""Diagnosis and repair, from the capture alone."""

from .examination import REPAIRS, examine

__all__ = ["REPAIRS", "examine"]
