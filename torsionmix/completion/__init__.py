"""Build the residues and atoms that a structure lacks.

`whole_structure.complete` has three steps:

1. `preparation` plans what to add. `given_sequences`, `missing_residues` and `mutations` make a
   `chain_plan`, `gaps` leaves open what cannot be built, and `new_atoms` adds the rest.
2. `stretch_models` builds the loops and tails. `attempts` tells what may give way to each, `edges`
   whether it can leave its anchors, and `disulfides` which bonds it should form.
3. `whole_structure` combines and ranks the models, and `reports` checks them and tells the user.
"""
