"""Array mathematics that knows no `Estimate`."""
