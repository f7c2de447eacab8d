"""The states of a simulation, and the difference between two ensembles."""
