"""Build loops and side chains onto a structure."""
