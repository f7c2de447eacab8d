"""Move a molecule by its torsions alone, to remove clashes and meet restraints."""
