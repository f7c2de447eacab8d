"""Build the residues and atoms that a structure lacks.

`whole_structure.complete` has three steps. `preparation` plans what to add, `stretch_models` builds
the loops and tails, and `whole_structure` places the side chains and ranks the models. `reports`
checks them and tells the user. The other modules serve the plan: sequences, mutations, gaps that
stay open, disulfides, and the new residues and atoms.
"""
