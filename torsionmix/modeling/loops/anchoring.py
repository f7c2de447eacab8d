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
# A drawn peptide starts no further than this from planar. By judgement.
_MOST_DRAWN_TWIST = np.radians(15)
# The usual distances in a disulfide, in Å: between the two CB, and from a CB to the other SG.
CB_TO_CB = 3.85
_CB_TO_SG = 3.05
# A loop costs this much for each Å² by which they are off, beyond the slack in Å. By judgement.
DISULFIDE_COST = 4.0
DISULFIDE_SLACK = 0.3
_PHI = ANGLE_NAMES["protein"].index("phi")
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
    observed : ndarray of shape (n_residues, 7), optional
        The angles that were seen, and NaN for the others. A peptide before proline keeps the isomer
        that it has there. All other peptides are built trans.
    disulfides : ndarray of shape (n_disulfides, 2), optional
        Bonds to form: an SG of the stretch, and another SG of the stretch or a known one.
    predicted : ndarray of shape (n_atoms, 3), optional
        Where the unknown side chains of other residues would lie without the stretch, and NaN for
        all other atoms. These *neighbours* are packed and relaxed together with it.

    Attributes
    ----------
    predicted : ndarray of shape (n_atoms, 3)
    rows : ndarray of shape (n,)
        Those of the stretch and its anchors.
    has_before, has_after : bool
        Whether it has each anchor.
    atoms : ndarray of shape (n_own,)
        The atoms that are built here, and the known atoms of the anchors, in rising order.
    is_unknown : ndarray of shape (n_own,)
    is_usual : ndarray of shape (n_own,)
        The atoms that the builder knows: all but OXT and those of modifications.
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
        *,
        observed: FloatArray | None = None,
        disulfides: IntArray | None = None,
        predicted: FloatArray | None = None,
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
        self.disulfides = np.empty((0, 2), dtype=np.int64) if disulfides is None else disulfides
        self.predicted = np.full_like(coords, np.nan)
        if predicted is not None:
            is_neighbor = np.isnan(coords[:, 0]) & ~is_built
            self.predicted[is_neighbor] = predicted[is_neighbor]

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
        source = np.array([index.get(label, -1) for label in own_labels])
        self._source, self.is_usual = source.clip(0), source >= 0
        kind = "protein" if self.is_protein else "nucleic"
        self._before = self._frame_atoms(0, _BEFORE[kind] if self.has_before else ())
        self._after = self._frame_atoms(len(self.rows) - 1, _AFTER[kind] if self.has_after else ())

        self.turning = self.is_unknown[self.own.torsion_atoms].any(axis=-1) & self.own.can_turn
        self._condition(segment)
        # The ω of each peptide whose isomer is settled, and NaN for the other angles.
        seen = np.nan if observed is None else np.pi * np.rint(np.abs(observed[self.rows]) / np.pi)
        is_proline = (parents == "PRO").to_numpy()[:, None]
        self._isomers = np.where(is_proline, seen, np.pi)

    @property
    def is_loop(self) -> bool:
        return self.has_before and self.has_after

    def atom(self, place: int, name: str) -> int:
        """The position in ``atoms`` of one of them, or −1."""
        found = np.flatnonzero((self.place == place) & (self.names == name))
        return int(found[0]) if len(found) else -1

    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        """Draw n conformations, given the sequence and the angles on either side."""
        drawn = self._chain.draw(n, rng, given=self._given, rows=self._inner)
        peptides = wrap(self.planar(drawn) + _twists(drawn, _MOST_DRAWN_TWIST))
        return np.where(self.own.is_peptide & self._is_scored, peptides, drawn)

    def planar(self, angles: FloatArray) -> FloatArray:
        """The (..., n, 7) angles with each ω at 0 or π: as it must be, or else as is nearer."""
        nearer = np.pi * np.rint(np.abs(angles) / np.pi)
        omegas = np.where(np.isnan(self._isomers), nearer, self._isomers)
        return np.where(self.own.is_peptide, omegas, angles)

    def positions(self, coords: FloatArray, atoms: IntArray) -> FloatArray:
        """Where any of the structure's atoms lie in m conformations; shape (m, *atoms.shape, 3)."""
        index = np.searchsorted(self.atoms, atoms).clip(max=len(self.atoms) - 1)
        is_own = self.atoms[index] == atoms
        return np.where(is_own[..., None], coords[:, index], self.coords[atoms])

    def disulfide_costs(self, coords: FloatArray) -> FloatArray:
        """How badly the main chains of m conformations suit each disulfide; (m, n_disulfides)."""
        carbons = self.topology.atom_of_rows("CB")[self.topology.row[self.disulfides]]
        first, second = (self.positions(coords, atoms) for atoms in carbons.T)
        to_carbon = np.linalg.norm(first - second, axis=-1) - CB_TO_CB
        to_sulfur = np.linalg.norm(first - self.coords[self.disulfides[:, 1]], axis=-1) - _CB_TO_SG
        # A sulfur of the stretch has no place yet.
        offsets = np.abs([to_carbon, np.nan_to_num(to_sulfur)])
        return DISULFIDE_COST * (np.maximum(offsets - DISULFIDE_SLACK, 0.0) ** 2).sum(axis=0)

    def log_densities(self, angles: FloatArray, *, side_chains: bool = False) -> FloatArray:
        """The log density of each of m conformations, given the residues before it."""
        whole = np.tile(self._given, (len(angles), 1, 1))
        whole[:, self._inner] = np.where(self._is_scored, angles, whole[:, self._inner])
        # A ring's angles were fitted to it, and not drawn.
        is_left_out = self.own.is_rotamer & ~(self.turning & side_chains)
        whole[:, self._inner][:, is_left_out] = np.nan
        return self._chain.log_densities(whole, self._inner).sum(axis=1)

    def build(self, angles: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The ``atoms`` of m conformations as they hang from each anchor; two (m, n_own, 3).

        The other anchor is carried along, and lies in its place if the conformation is closed.
        A tail hangs from its one anchor in both.
        """
        coords = self.build_free(angles)
        for atom in np.flatnonzero(self.is_unknown & (self.names == "OXT")):
            others = [self.atom(self.place[atom], name) for name in ("N", "CA", "C", "O")]
            coords[:, atom] = terminal_oxygen(*coords[:, others].swapaxes(0, 1))
        backward = self._hang(coords, self._after) if self.has_after else coords
        forward = self._hang(backward, self._before) if self.has_before else backward
        return forward, backward if self.has_after else forward

    def build_free(self, angles: FloatArray) -> FloatArray:
        """The ``atoms`` of m conformations at no particular place, with usual geometry in all."""
        return self._builder.build(angles)[:, self._source]

    def _hang(self, coords: FloatArray, frame: IntArray) -> FloatArray:
        """Move the conformations onto an anchor, and give that its true atoms."""
        built, known = coords[:, frame], self._known[None, frame]
        if self.names[frame[-1]] == "O":
            # The next N shares any error of the angle CA–C–O between its own two angles.
            built, known = _bisected(built), _bisected(known)
        rotations = axes(built).swapaxes(1, 2) @ axes(known)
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
        if self.has_after and self.own.residues["parent"].iloc[last] == "PRO":
            ring = np.array([self.atom(last, name) for name in ("CD", "N", "CA", "C")])
            if (ring >= 0).all():
                own[last, _PHI] = wrap(dihedral(*self._known[ring]) + np.pi)
        if self.has_after and self.names[self._after[0]] == "P":
            phosphorus, ester, carbon = self._known[self._after]
            bonds = self._known[[self.atom(last, name) for name in ("OP1", "OP2", "O5'")]]
            bonds = bonds - phosphorus
            apex = phosphorus - (bonds / np.linalg.norm(bonds, axis=1, keepdims=True)).sum(axis=0)
            own[last, _ALPHA] = dihedral(apex, phosphorus, ester, carbon)
            self.turning[last, _ALPHA] = False
        is_built = self.is_unknown[self.own.torsion_atoms].any(axis=-1) & self.own.exists
        self._is_scored: BoolArray = is_built & np.isnan(own)


def untwisted(omegas: FloatArray, most: float) -> FloatArray:
    """Bring angles to within ``most`` of 0 or π, whichever is nearer."""
    return np.pi * np.rint(omegas / np.pi) + _twists(omegas, most)


def _twists(omegas: FloatArray, most: float) -> FloatArray:
    return (omegas - np.pi * np.rint(omegas / np.pi)).clip(-most, most)


def _bisected(triples: FloatArray) -> FloatArray:
    """The (m, 3, 3) triples of points, with the second on the bisector of the first one's angle."""
    arms = triples[:, 1:] - triples[:, :1]
    bisectors = (arms / np.linalg.norm(arms, axis=2, keepdims=True)).sum(axis=1)
    return np.stack([triples[:, 0], triples[:, 0] + bisectors, triples[:, 2]], axis=1)


def axes(triples: FloatArray) -> FloatArray:
    """An orthonormal frame, in rows, for each of (m, 3, 3) triples of points."""
    along, aside = triples[:, 1] - triples[:, 0], triples[:, 2] - triples[:, 0]
    normal = np.cross(along, aside)
    axes = np.stack([along, np.cross(normal, along), normal], axis=1)
    return axes / np.linalg.norm(axes, axis=2, keepdims=True)
