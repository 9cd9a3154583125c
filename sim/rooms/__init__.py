"""From the description of a room to its impulse responses."""
