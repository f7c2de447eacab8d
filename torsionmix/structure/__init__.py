"""Molecules: residue definitions, reading, dihedrals, angle tables, building and writing."""
