"""Choose models, chains and residues, in a structure or in a table."""
