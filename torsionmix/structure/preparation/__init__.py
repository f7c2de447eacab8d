"""Prepare a structure for modelling: its chains, its repairs and its topology."""
