"""A stretch of unknown residues, and its atoms as they hang from the residues on either side.

The known residue before the stretch and the one after it are its *anchors*. A conformation of the
stretch is an array of angles of shape (n, 7), with a row for each anchor that there is.
"""

import numpy as np

from torsionmix._circle import wrap
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.conformation.model import ConformationModel, for_sequence
from torsionmix.structure.building.chain_builder import ChainBuilder
from torsionmix.structure.building.chain_ends import terminal_oxygen
from torsionmix.structure.building.z_matrix import ANGLE_NAMES
from torsionmix.structure.measures import dihedral
from torsionmix.structure.preparation.topology import MoleculeTopology, excerpt
from torsionmix.structure.residue_names import STAND_INS, UNKNOWN
from torsionmix.structure.residues import RESIDUES

# The model is told the angles of this many residues beyond each anchor. By judgement.
_CONTEXT = 3
_PSI = ANGLE_NAMES["protein"].index("psi")
_ALPHA = ANGLE_NAMES["rna"].index("alpha")
# For each polymer, triples of an anchor's atoms that fix its frame, the first atom being the
# nearest to the stretch. The first triple that is known is used.
_BEFORE = {"protein": ("C CA O", "C CA N"), "nucleic": ("O3' C3' C4'",)}
_AFTER = {"protein": ("N CA C",), "nucleic": ("P O5' C5'", "O5' C5' C4'")}


class Stretch:
    """Consecutive standard residues whose atoms are unknown.

    Parameters
    ----------
    topology : MoleculeTopology
        It has all their atoms, and the bonds to the anchors.
    coords : ndarray of shape (n_atoms, 3)
        Those of the stretch are not read. They are NaN for the O of the anchor before, or the
        phosphate of the anchor after, if that is to be built with them.
    first, end : int
        The rows of the stretch.
    model : ConformationModel

    Attributes
    ----------
    rows : ndarray of shape (n,)
        Those of the stretch and its anchors.
    has_before, has_after : bool
        Whether it has each anchor.
    atoms : ndarray of shape (n_own,)
        The atoms that are built here, and the known atoms of the anchors, in rising order.
    is_unknown : ndarray of shape (n_own,)
    place : ndarray of shape (n_own,)
        The position in ``rows`` of each one's residue.
    own : MoleculeTopology
        Of those atoms alone.
    turning : ndarray of shape (n, 7)
        The angles that may change.
    """

    def __init__(
        self,
        topology: MoleculeTopology,
        coords: FloatArray,
        first: int,
        end: int,
        model: ConformationModel,
    ) -> None:
        residues = topology.residues
        segment = np.flatnonzero(residues["segment"] == residues["segment"].iloc[first])
        is_built = (topology.row >= first) & (topology.row < end)
        coords = np.where(is_built[:, None], np.nan, coords)
        self.topology, self.coords, self.model = topology, coords, model
        self.length, self.polymer = end - first, residues["polymer"].iloc[first]
        self.is_protein = self.polymer == "protein"
        self.has_before, self.has_after = first - 1 in segment, end in segment
        self.rows = np.arange(first - self.has_before, end + self.has_after)

        # An anchor's other unknown atoms are not the stretch's affair.
        names, is_nan = topology.atoms["standard_name"].to_numpy(), np.isnan(coords[:, 0])
        is_built |= is_nan & (topology.row == first - 1) & (names == "O")
        is_built |= is_nan & (topology.row == end) & np.isin(names, ["P", "OP1", "OP2"])
        kept = np.isin(topology.row, self.rows) & (is_built | ~is_nan)
        self.atoms, self.own = np.flatnonzero(kept), excerpt(topology, kept)
        self.is_unknown, self.place, self.names = is_built[kept], self.own.row, names[kept]
        self._known = coords[kept]

        parents = residues["parent"].iloc[self.rows]
        self._builder = builder = ChainBuilder(
            [name if name in RESIDUES else STAND_INS[UNKNOWN[self.polymer]] for name in parents]
        )
        labels = zip(builder.residue_index.tolist(), builder.names.tolist(), strict=True)
        index = {label: i for i, label in enumerate(labels)}
        own_labels = zip(self.place.tolist(), self.names.tolist(), strict=True)
        self._source = np.array([index.get(label, 0) for label in own_labels])
        kind = "protein" if self.is_protein else "nucleic"
        self._before = self._frame_atoms(0, _BEFORE[kind] if self.has_before else ())
        self._after = self._frame_atoms(len(self.rows) - 1, _AFTER[kind] if self.has_after else ())

        self.turning = self.is_unknown[self.own.torsion_atoms].any(axis=-1) & self.own.can_turn
        self._condition(segment)

    @property
    def is_loop(self) -> bool:
        return self.has_before and self.has_after

    def atom(self, place: int, name: str) -> int:
        """The position in ``atoms`` of one of them, or −1."""
        found = np.flatnonzero((self.place == place) & (self.names == name))
        return int(found[0]) if len(found) else -1

    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        """Draw n conformations, given the sequence and the angles on either side."""
        return self._chain.draw(n, rng, given=self._given, rows=self._inner)

    def log_densities(self, angles: FloatArray, *, side_chains: bool = False) -> FloatArray:
        """The log density of each of m conformations, given the residues before it."""
        whole = np.tile(self._given, (len(angles), 1, 1))
        whole[:, self._inner] = np.where(self._is_scored, angles, whole[:, self._inner])
        if self.is_protein and not side_chains:
            whole[:, self._inner][:, self.own.is_rotamer] = np.nan
        return self._chain.log_densities(whole, self._inner).sum(axis=1)

    def build(self, angles: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The ``atoms`` of m conformations as they hang from each anchor; two (m, n_own, 3).

        The other anchor is carried along, and lies in its place if the conformation is closed.
        A tail hangs from its one anchor in both.
        """
        coords = self._builder.build(angles)[:, self._source]
        for atom in np.flatnonzero(self.is_unknown & (self.names == "OXT")):
            others = [self.atom(self.place[atom], name) for name in ("N", "CA", "C", "O")]
            coords[:, atom] = terminal_oxygen(*coords[:, others].swapaxes(0, 1))
        backward = self._hang(coords, self._after) if self.has_after else coords
        forward = self._hang(backward, self._before) if self.has_before else backward
        return forward, backward if self.has_after else forward

    def _hang(self, coords: FloatArray, frame: IntArray) -> FloatArray:
        """Move the conformations onto an anchor, and give that its true atoms."""
        rotations = _axes(coords[:, frame]).swapaxes(1, 2) @ _axes(self._known[None, frame])
        moved = (coords - coords[:, frame[:1]]) @ rotations + self._known[frame[0]]
        anchor = np.flatnonzero((self.place == self.place[frame[0]]) & ~self.is_unknown)
        moved[:, anchor] = self._known[anchor]
        return moved

    def _frame_atoms(self, place: int, choices: tuple[str, ...]) -> IntArray:
        for names in choices:
            atoms = np.array([self.atom(place, name) for name in names.split()])
            if (atoms >= 0).all() and not self.is_unknown[atoms].any():
                return atoms
        assert not choices, "an anchor has its main chain"
        return np.empty(0, dtype=np.int64)

    def _condition(self, segment: IntArray) -> None:
        """Find the angles that the known atoms fix, and hold them."""
        topology, low, high = self.topology, self.rows[0], self.rows[-1]
        rows = segment[(segment >= low - _CONTEXT) & (segment <= high + _CONTEXT)]
        self._inner = slice(low - rows[0], high + 1 - rows[0])
        self._chain = for_sequence(self.model, topology.residues["parent"].iloc[rows].tolist())
        corners = self.coords[topology.torsion_atoms[rows]].transpose(2, 0, 1, 3)
        is_given = topology.exists[rows] & ~topology.is_rotamer[rows]
        self._given = np.where(is_given, dihedral(*corners), np.nan)
        self._given[topology.is_mirrored[rows]] = np.nan
        if not self.is_protein:
            # A nucleotide with some of its angles is slow to integrate out, and tells little.
            is_far = (rows < low) | (rows > high)
            self._given[is_far & np.isnan(self._given).any(axis=1)] = np.nan
        own, last = self._given[self._inner], len(self.rows) - 1

        # The atoms that branch from an anchor show where its bond to the stretch must point.
        if self.has_before and self.is_protein and self.names[self._before[-1]] == "O":
            carbonyl = self._known[[self.atom(0, name) for name in ("N", "CA", "C", "O")]]
            own[0, _PSI], self.turning[0, _PSI] = wrap(dihedral(*carbonyl) + np.pi), False
        if self.has_after and self.names[self._after[0]] == "P":
            phosphorus, ester, carbon = self._known[self._after]
            bonds = self._known[[self.atom(last, name) for name in ("OP1", "OP2", "O5'")]]
            bonds = bonds - phosphorus
            apex = phosphorus - (bonds / np.linalg.norm(bonds, axis=1, keepdims=True)).sum(axis=0)
            own[last, _ALPHA] = dihedral(apex, phosphorus, ester, carbon)
            self.turning[last, _ALPHA] = False
        is_built = self.is_unknown[self.own.torsion_atoms].any(axis=-1) & self.own.exists
        self._is_scored: BoolArray = is_built & np.isnan(own)


def _axes(triples: FloatArray) -> FloatArray:
    """An orthonormal frame, in rows, for each of (m, 3, 3) triples of points."""
    along, aside = triples[:, 1] - triples[:, 0], triples[:, 2] - triples[:, 0]
    normal = np.cross(along, aside)
    axes = np.stack([along, np.cross(normal, along), normal], axis=1)
    return axes / np.linalg.norm(axes, axis=2, keepdims=True)
