"""The energy of a conformation, and its minimisation in torsion space."""
