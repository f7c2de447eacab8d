"""Find what a structure lacks, and build it."""
