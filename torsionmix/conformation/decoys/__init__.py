"""Decoys: clash-free conformations drawn from a model, for a sequence or near a structure."""
