"""Atom types, and the parameters of the energy."""
