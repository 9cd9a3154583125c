"""Verdicts on a run's results.

`limits` compares each metric with a scenario's fixed limits. `regression` compares it with a stored baseline. `ranking`
compares the methods with each other.
"""
