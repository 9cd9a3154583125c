"""A moving-coil loudspeaker: its equations, their solution in time, and their steady state."""
