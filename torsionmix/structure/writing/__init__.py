"""Write coordinates as PDB or mmCIF."""
