"""A user's estimators, programs and metrics in a scenario."""
