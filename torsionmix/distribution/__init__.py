"""One sine distribution: density, normaliser, samplers, modes and projection."""
