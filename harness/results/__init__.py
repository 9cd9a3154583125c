"""Stored results: their schemas, and reading and writing them."""
