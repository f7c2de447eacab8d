"""Decoys from a sequence alone."""
