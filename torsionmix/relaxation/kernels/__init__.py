"""The inner loops of the energy, the minimiser and the rotamer packer, compiled with Numba."""
