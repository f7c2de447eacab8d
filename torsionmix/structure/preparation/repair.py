"""Find a native's broken chemistry, and take out the atoms that cannot be right.

Stray atoms are taken out here, and are then built like any other missing atom.
"""

from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.spatial import KDTree

from torsionmix._errors import warn
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix._wording import first_few
from torsionmix.structure.building.chain_builder import ChainBuilder
from torsionmix.structure.building.chain_ends import terminal_oxygen
from torsionmix.structure.building.z_matrix import z_matrix_rows
from torsionmix.structure.connectivity import bond_lengths, connected_atoms
from torsionmix.structure.measures import superimpose
from torsionmix.structure.residues import MAIN_CHAIN, RESIDUES

# A bond that is further than this from its usual length, in Å, is no bond. By judgement: it is over
# twenty times the scatter in refined structures, so that a merely poor model is left alone.
_TOLERANCE = 0.5
# The range of bond lengths, in Å.
_SHORTEST_BOND = 1.1  # under a triple bond
_LONGEST_BOND = 1.9  # over that from carbon to sulfur
# Atoms that are two bonds apart lie within this, in Å.
_TWO_BONDS = 3.0
# An atom itself, and the most that it can be bonded to.
_NEIGHBORS = 5
# In Å. A modified residue's atoms may be this far apart where two between them are missing.
_FAR = 4.0
_LISTED = 6
#: The atom of uridine that lies where each of pseudouridine's does. N3 and C6 keep their places.
AS_URIDINE = {"C5": "N1", "N1": "C5", "C4": "C2", "C2": "C4", "O4": "O2", "O2": "O4"}


@dataclass
class Repairs:
    """The atoms to take out, new positions for some stray ones, and the places of each defect."""

    is_stray: BoolArray
    is_foreign: BoolArray
    moved: dict[int, FloatArray] = field(default_factory=dict)
    stray: list[str] = field(default_factory=list)
    foreign: list[str] = field(default_factory=list)
    linking: list[str] = field(default_factory=list)
    torn: list[str] = field(default_factory=list)
    far: list[str] = field(default_factory=list)

    def messages(self) -> list[str]:
        """One warning for each kind of defect that was found."""
        wordings = (
            (
                self.stray,
                "took out stray atoms, which are not at a bond's length from their residue, to "
                "build them anew: {}",
            ),
            (
                self.foreign,
                "left out atoms that their residue cannot have: {}; if they belong there, correct "
                "the residue's name",
            ),
            (
                self.linking,
                "kept atoms that their residue cannot have, as it may be a modified one: {}; "
                "check the residue's name",
            ),
            (
                self.torn,
                "kept main-chain bonds of impossible length, as it is unclear which atom is "
                "wrong: {}; correct the coordinates",
            ),
            (
                self.far,
                "kept stray atoms of modified residues, which cannot be built anew: {}; correct "
                "the coordinates, or remove those atoms",
            ),
        )
        return [
            text.format(first_few(places, _LISTED, "; ")) for places, text in wordings if places
        ]


def _residue_label(atom: pd.Series) -> str:
    return f"{atom.resname} {atom.chain}{atom.resseq}{atom.icode}"


def relabel_pseudouridines(name: str, atoms: pd.DataFrame, coords: FloatArray) -> pd.DataFrame:
    """Make a uridine of each residue that is named as one, but has its base bonded through C5.

    The two bases have one shape, so the atoms are renamed and none moves. Arguments are as for
    `find_repairs`, with the structure's ``name`` for the warning.
    """
    names = atoms["standard_name"].to_numpy()
    uridines = np.flatnonzero((atoms["standard"] == "U") & (atoms["row"] >= 0))
    renamed: dict[int, str] = {}
    places = []
    for members in atoms.iloc[uridines].groupby("row").indices.values():
        own = {names[atom]: atom for atom in uridines[members]}
        if is_pseudouridine(own, coords):
            renamed |= {own[old]: new for old, new in AS_URIDINE.items() if old in own}
            places.append(_residue_label(atoms.iloc[own["C5"]]))
    if not renamed:
        return atoms
    warn(
        f"{name}: renamed the base atoms of pseudouridines that are named U, to make uridines of "
        f"them: {first_few(places, _LISTED, '; ')}; to keep them, name those residues PSU"
    )
    atoms = atoms.copy()
    columns = atoms.columns.get_indexer(pd.Index(["name", "standard_name", "element"]))
    atoms.iloc[list(renamed), columns] = [(new, new, new[0]) for new in renamed.values()]
    return atoms


def is_pseudouridine(own: dict[str, int], coords: FloatArray) -> bool:
    """Whether a residue, given as its atoms by name, has a whole ring that C5 ties to the sugar."""
    path = ("C1'", "C5", "C6", "N1", "C2", "N3", "C4", "C5")
    if not own.keys() >= set(path):
        return False
    lengths = bond_lengths(coords, np.array(list(pairwise(own[name] for name in path))))
    return bool(((lengths > _SHORTEST_BOND) & (lengths < _LONGEST_BOND)).all())


def find_repairs(atoms: pd.DataFrame, coords: FloatArray, segments: IntArray) -> Repairs:
    """Check each residue of the polymers.

    Parameters
    ----------
    atoms : DataFrame
        A molecule's heavy atoms, with the further column standard: the residue's standard name,
        or "".
    coords : ndarray of shape (n_atoms, 3)
    segments : ndarray of shape (n_rows,)
        One number for each unbroken run of residues.
    """
    repairs = Repairs(*np.zeros((2, len(atoms)), dtype=bool))
    names, kinds = atoms["standard_name"].to_numpy(), atoms["standard"].to_numpy()
    begins, ends = np.diff(segments, prepend=-1) != 0, np.diff(segments, append=-1) != 0
    tree, coords = KDTree(coords), coords.copy()

    def place(chosen: list[int]) -> str:
        residue = _residue_label(atoms.iloc[chosen[0]])
        return f"{', '.join(atoms['name'].iloc[sorted(chosen)])} of {residue}"

    for row, members in atoms.groupby("row").indices.items():
        if row < 0:
            continue
        if not (kind := kinds[members[0]]):
            far = members[_is_far_from_the_rest(coords[members])].tolist()
            repairs.far += [place(far)] if far else []
            continue
        own = {names[i]: i for i in members if names[i] in RESIDUES[kind].atoms}
        residue = _Residue(kind, own, coords, begins[row], ends[row])
        stray, torn = residue.broken_atoms()
        refitted = []
        atom = residue.only_main_chain_atom(stray)
        if atom is not None and (position := refit_atom(atoms, coords, atom)) is not None:
            coords[atom] = repairs.moved[atom] = position
            refitted, (stray, torn) = [atom], residue.broken_atoms()
        repairs.is_stray[stray] = True
        stray += refitted
        others = [i for i in members if i not in own.values() and not residue.is_terminal(i, names)]
        for atom in [i for i in others if ends[row] and names[i] == "OXT"]:
            if (position := residue.place_of_oxt(repairs.is_stray)) is not None:
                repairs.moved[atom] = position
                stray.append(atom)
                others.remove(atom)
        if others and _may_be_modification(atoms, tree, others):
            repairs.linking.append(place(others))
        elif others:
            repairs.foreign.append(place(others))
            repairs.is_foreign[others + residue.remains_of_other_side_chain()] = True
        repairs.stray += [place(stray)] if stray else []
        repairs.torn += [place(torn)] if torn else []
    return repairs


def _is_far_from_the_rest(coords: FloatArray) -> BoolArray:
    """Mark the atoms of one residue that lie apart from its largest group of atoms."""
    group = connected_atoms(KDTree(coords).query_pairs(_FAR, output_type="ndarray"), len(coords))
    return np.asarray(group != np.bincount(group).argmax())


def _may_be_modification(atoms: pd.DataFrame, tree: KDTree, extra: list[int]) -> bool:
    """Whether a residue's extra atoms are HETATM records, or bond it to another residue."""
    rows, names = atoms["row"].to_numpy(), atoms["standard_name"].to_numpy()
    # Inside a chain, these two lie on the atoms of the next residue or the one before.
    extra = [atom for atom in extra if names[atom] not in ("OXT", "OP3")]
    if not extra:
        return False
    # An atom that is nearer to another than a bond is long merely overlaps it.
    distances, near = tree.query(tree.data[extra], k=_NEIGHBORS, distance_upper_bound=_LONGEST_BOND)
    is_bonded = (distances > _SHORTEST_BOND) & np.isfinite(distances)
    is_linked = (rows[near[is_bonded]] != rows[extra[0]]).any()
    return bool(is_linked or atoms["hetero"].iloc[extra].all())


@cache
def _usual_bonds(kind: str) -> tuple[IntArray, FloatArray]:
    """A standard residue's bonds, by the positions of their atoms in it, and their lengths."""
    builder = ChainBuilder([kind])
    return builder.bonds, bond_lengths(builder.build(builder.usual[None])[0], builder.bonds)


@dataclass(frozen=True)
class _Residue:
    """The atoms of one standard residue by name, and whether it begins or ends a run."""

    kind: str
    atoms: dict[str, int]
    coords: FloatArray
    begins: bool
    ends: bool

    def is_terminal(self, atom: int, names: np.ndarray) -> bool:
        """Whether this is the further oxygen of a chain's last carbonyl or first phosphate."""
        is_protein = RESIDUES[self.kind].polymer == "protein"
        anchor, is_end = ("C", self.ends) if is_protein else ("P", self.begins)
        if not is_end or not names[atom].startswith("O"):
            return False
        if anchor not in self.atoms:
            return names[atom] in ("OXT", "OP3")
        return bool(
            np.linalg.norm(self.coords[atom] - self.coords[self.atoms[anchor]]) < _LONGEST_BOND
        )

    def only_main_chain_atom(self, stray: list[int]) -> int | None:
        """The main-chain atom among ``stray``, if there is just one."""
        names = MAIN_CHAIN[RESIDUES[self.kind].polymer]
        found = [atom for name, atom in self.atoms.items() if name in names and atom in stray]
        return found[0] if len(found) == 1 else None

    def place_of_oxt(self, is_stray: BoolArray) -> FloatArray | None:
        """Opposite O or, if that is to be built too, anti to N. None without a sound main chain."""
        sound = {name: self.coords[[i]] for name, i in self.atoms.items() if not is_stray[i]}
        if not sound.keys() >= {"N", "CA", "C"}:
            return None
        return terminal_oxygen(sound["N"], sound["CA"], sound["C"], sound.get("O", sound["N"]))[0]

    def remains_of_other_side_chain(self) -> list[int]:
        """The atoms beyond CB of a renamed amino acid that lacks some: they only share names."""
        residue = RESIDUES[self.kind]
        beyond = residue.atoms[residue.atoms.index("CB") + 1 :] if "CB" in residue.atoms else ()
        present = [self.atoms[name] for name in beyond if name in self.atoms]
        return present if len(present) < len(beyond) else []

    def broken_atoms(self) -> tuple[list[int], list[int]]:
        """The atoms that are astray, and those of bad main-chain bonds where neither clearly is."""
        residue = RESIDUES[self.kind]
        index = np.array([self.atoms.get(name, -1) for name in residue.atoms])
        bonds, usual = _usual_bonds(self.kind)
        exists = (index[bonds] >= 0).all(axis=1)
        bonds = bonds[exists]
        is_bad = abs(bond_lengths(self.coords, index[bonds]) - usual[exists]) > _TOLERANCE
        if not is_bad.any():
            return [], []

        is_main = np.isin(residue.atoms, MAIN_CHAIN[residue.polymer])
        is_alone = self._lone_main_chain_atoms(bonds, is_bad)
        # The bonds of such an atom say nothing of its neighbours. One that has no other bond is
        # judged by its distance from the atoms that have.
        is_held = np.isin(np.arange(len(index)), bonds[~is_bad])
        for atom in np.setdiff1d(bonds[is_alone[bonds].any(axis=1)], np.flatnonzero(is_held)):
            spans = np.linalg.norm(self.coords[index[is_held]] - self.coords[index[atom]], axis=1)
            is_alone[atom] |= is_held.any() and spans.min() > _TWO_BONDS
        is_bad &= ~is_alone[bonds].any(axis=1)
        piece = connected_atoms(bonds[~is_bad], len(index))
        # An atom that only a missing one parts from the main chain is no stray.
        whole = connected_atoms(bonds, len(index))
        is_stray = ~np.isin(piece, piece[is_main]) & np.isin(whole, whole[is_main])
        is_torn = is_main[bonds].all(axis=1)
        # Of a bad bond in a ring, the atom further from the main chain goes.
        order = [z_row.atom for z_row in z_matrix_rows(self.kind)]
        for bond in bonds[is_bad & ~is_torn]:
            if not is_stray[bond].any():
                is_stray[max(bond, key=lambda atom: order.index(residue.atoms[atom]))] = True
        if residue.polymer != "protein" and is_alone[0]:
            is_stray |= np.isin(residue.atoms, ("OP1", "OP2"))
        stray = index[(is_stray | is_alone) & (index >= 0)]
        return stray.tolist(), np.unique(index[bonds[is_bad & is_torn]]).tolist()

    def _lone_main_chain_atoms(self, bonds: IntArray, is_bad: BoolArray) -> BoolArray:
        """Mark the main-chain atoms that have no good bond, in this residue or to the next."""
        residue = RESIDUES[self.kind]
        head, *inner, tail = MAIN_CHAIN[residue.polymer]
        unlinked = inner + ([head] if self.begins else []) + ([tail] if self.ends else [])
        n_good, n_bad = (
            np.bincount(bonds[chosen].ravel(), minlength=len(residue.atoms))
            for chosen in (~is_bad, is_bad)
        )
        is_alone = np.isin(residue.atoms, unlinked) & (n_good == 0) & (n_bad > 0)
        # An atom with a single bond is not to blame if the other one has lost several.
        is_excused = np.zeros_like(is_alone)
        is_excused[bonds[(is_alone & (n_bad > 1))[bonds].any(axis=1)]] = True
        return is_alone & ~(is_excused & (n_bad == 1))


# Put a stray main-chain atom back between the atoms that it is bonded to.


# The most, in Å, that any distance may differ from its usual value. By judgement: real bond angles
# account for about a third of it.
_MOST_MISFIT = 0.25
_TIE = 0.05  # in Å, by judgement
# The search starts from a usual conformation, and from 1.5 Å off it in six directions.
_SHIFTS = 1.5 * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])


def refit_atom(atoms: pd.DataFrame, coords: FloatArray, atom: int) -> FloatArray | None:
    """The place that gives an atom its usual distances to those within two bonds of it.

    The residues before and after count too, unless no place fits them, as across a gap. None if no
    place fits the atom's own residue. ``atoms`` is as for `find_repairs`.
    """
    for offsets in (-1, 0, 1), (-1, 0), (0, 1), (0,):
        if (position := _fit(atoms, coords, atom, offsets)) is not None:
            return position
    return None


def _fit(
    atoms: pd.DataFrame, coords: FloatArray, atom: int, offsets: tuple[int, ...]
) -> FloatArray | None:
    own = atoms.iloc[atom]
    builder = ChainBuilder([own.standard] * len(offsets))
    ideal = builder.build(builder.usual[None])[0]
    rows = own.row + np.array(offsets)[builder.residue_index]
    keys = list(zip(rows.tolist(), builder.names.tolist(), strict=True))
    target = keys.index((own.row, own.standard_name))
    bonded = builder.bonds[(builder.bonds == target).any(axis=1)]
    near = np.unique(builder.bonds[np.isin(builder.bonds, bonded).any(axis=1)]).tolist()

    chosen = np.flatnonzero(atoms["row"].isin(rows[rows >= 0]) & (atoms["chain"] == own.chain))
    labels = atoms[["row", "standard_name"]].iloc[chosen].itertuples(index=False, name=None)
    index = dict(zip(labels, chosen.tolist(), strict=True))
    near = [i for i in near if i != target and keys[i] in index]
    if len(near) < 2:
        return None
    anchors = coords[[index[keys[i]] for i in near]]
    usual = np.linalg.norm(ideal[near] - ideal[target], axis=1)
    start = superimpose(ideal, anchors, np.array(near))[target]
    fits = [
        least_squares(lambda x: np.linalg.norm(anchors - x, axis=1) - usual, start + shift)
        for shift in _SHIFTS
    ]
    misfits = np.array([np.abs(fit.fun).max() for fit in fits])
    # Distances alone allow a mirror image, so the first start, which has the right hand, wins ties.
    best = int(np.argmax(misfits < misfits.min() + _TIE))
    return np.asarray(fits[best].x) if misfits[best] < _MOST_MISFIT else None
