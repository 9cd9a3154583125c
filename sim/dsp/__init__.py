"""Filters and time axes for simulation."""
