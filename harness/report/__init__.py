"""All that people read, made from a result folder alone."""
