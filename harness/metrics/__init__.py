"""Metrics: the named numbers that a scenario takes from each trial, and their statistics over seeds.

`registry` resolves a metric's name and computes its value. `readings` takes one number from a curve or a table.
`expressions` evaluates the arithmetic of figures and claims. `statistics` gives confidence intervals, and the
tolerances of the regression check.
"""
