"""Find the stereocentres that have the wrong hand for their residue's name."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from torsionmix._types import FloatArray, IntArray
from torsionmix._wording import counted, first_few
from torsionmix.structure.residue_names import D_AMINO_ACIDS
from torsionmix.structure.residues import RESIDUES

_AMINO_ACIDS = [name for name, residue in RESIDUES.items() if residue.polymer == "protein"]
_NUCLEOTIDES = [name for name in RESIDUES if name not in _AMINO_ACIDS]
# Residues, a centre, and three of its neighbours in the order that makes their triple product
# positive.
_CENTERS = (
    (_AMINO_ACIDS, "CA N C CB"),
    (list(D_AMINO_ACIDS), "CA C N CB"),
    (["ILE"], "CB CA CG1 CG2"),
    (["THR"], "CB CA OG1 CG2"),
    (_NUCLEOTIDES, "C4' C5' C3' O4'"),
    (_NUCLEOTIDES, "C3' C4' C2' O3'"),
    (["A", "C", "G", "U"], "C2' C3' C1' O2'"),
    (["A", "G", "DA", "DG"], "C1' N9 O4' C2'"),
    (["C", "U", "DC", "DT"], "C1' N1 O4' C2'"),
)
# A tetrahedral carbon's triple product is about 2.5 Å³. One nearer to zero than this is flat and
# has no hand. By judgement.
_FLAT = 0.5
# Nor has a carbon with a neighbour beyond this, in Å. By judgement.
_LONGEST_BOND = 2.0
# A message names this many centres.
_LISTED = 4


def inverted_centers(
    kinds: NDArray[np.str_], find: Callable[[str], IntArray], coords: FloatArray
) -> IntArray:
    """List the atoms that are centres of the wrong hand.

    Parameters
    ----------
    kinds : ndarray of shape (n_residues,)
        Each residue's standard name, or else its own.
    find : callable
        Gives the atom of a wwPDB name in every residue, or −1.
    coords : ndarray of shape (n_atoms, 3)
    """
    present, codes = np.unique(kinds, return_inverse=True)
    groups = [np.empty((0, 4), dtype=np.int64)]
    for residues, names in _CENTERS:
        if any(applies := [name in residues for name in present.tolist()]):
            atoms = np.column_stack([find(name) for name in names.split()])
            groups.append(atoms[np.array(applies)[codes] & (atoms >= 0).all(axis=1)])
    atoms = np.vstack(groups)
    arms = coords[atoms[:, 1:]] - coords[atoms[:, :1]]
    is_bonded = ((arms**2).sum(axis=-1) < _LONGEST_BOND**2).all(axis=1)
    volume = (np.cross(arms[:, 0], arms[:, 1]) * arms[:, 2]).sum(axis=1)
    return np.sort(atoms[is_bonded & (volume < -_FLAT), 0])


def describe_inverted(places: list[str]) -> str:
    """Word a warning about centres that are given as "CA of LEU A8"."""
    listed = first_few(places, _LISTED)
    return (
        f"{counted(len(places), 'stereocentre')} of the wrong hand (chirality) left as in the "
        f"file: {listed}; correct the coordinates, or name a D-amino acid as one, such as DAL"
    )
