"""Named numbers, and their statistics over seeds."""
