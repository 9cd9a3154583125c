"""What is made of a loudspeaker's impulse response: gates, splices, and views in time and frequency."""
