"""Fit a conformation model to rows of residues."""
