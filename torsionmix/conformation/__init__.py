"""Polymers: the chain model, side chains, pretrained models and decoys."""
