"""From a capture to an impulse response."""
