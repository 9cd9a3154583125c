"""Verdicts: limits, regressions and rankings."""
