"""One measurement, from the device to its result folder."""
