"""Decoys near a known structure."""
