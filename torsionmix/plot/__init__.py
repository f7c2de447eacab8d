"""Figures of models, angles and scores. They take radians and show degrees.

Each function makes a pyplot figure unless it is given somewhere to draw, and returns what it drew
on. None changes matplotlib's settings.
"""

from torsionmix.plot.basin_series import basins
from torsionmix.plot.chain_scores import residue_scores
from torsionmix.plot.decoy_scores import decoys
from torsionmix.plot.decoy_traces import traces
from torsionmix.plot.divergences import differences
from torsionmix.plot.energy_surface import free_energy
from torsionmix.plot.fit_history import convergence, selection
from torsionmix.plot.pair_grid import pairs
from torsionmix.plot.state_series import states
from torsionmix.plot.torus_map import ramachandran

__all__ = [
    "basins",
    "convergence",
    "decoys",
    "differences",
    "free_energy",
    "pairs",
    "ramachandran",
    "residue_scores",
    "selection",
    "states",
    "traces",
]
