"""Decide by bond distance which residue follows which, and name the bonds that are too long."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix._wording import counted, first_few
from torsionmix.structure.reading.altlocs import Conformer
from torsionmix.structure.reading.bonds import LONGEST_BOND, TORN_BOND, bonded_atoms, distance
from torsionmix.structure.residues import MAIN_CHAIN, RESIDUES

#: For each main-chain atom's name, that atom in every residue, or −1.
Sites: TypeAlias = dict[str, IntArray]


@dataclass(frozen=True)
class BackboneBond:
    """The bond from one residue's tail atom to the next one's head atom. Lengths are in Å.

    Residues that follow each other in the file are linked up to ``longest``, which allows for
    poor geometry. Any others must show a ``usual`` bond, so that a clash is not taken for one.
    """

    main_chain: tuple[str, ...]
    standard: frozenset[str]
    longest: float
    usual: tuple[float, float]
    #: The range of distances between atoms two bonds apart, across the link.
    usual_span: tuple[float, float]


def _standard(*polymers: str) -> frozenset[str]:
    return frozenset(name for name, residue in RESIDUES.items() if residue.polymer in polymers)


# The ranges are by judgement, around the ideal bonds (1.33 and 1.61 Å) and spans (2.4 to 2.6 Å).
PEPTIDE = BackboneBond(
    MAIN_CHAIN["protein"],
    _standard("protein"),
    longest=2.0,
    usual=(1.2, 1.6),
    usual_span=(2.25, 2.65),
)
PHOSPHODIESTER = BackboneBond(
    MAIN_CHAIN["rna"],
    _standard("rna", "dna"),
    longest=2.2,
    usual=(1.4, 1.8),
    usual_span=(2.25, 2.9),
)
# Atoms closer than this, in Å, overlap and are not bonded. By judgement.
_SHORTEST = 0.8
# Between the lengths of C=O (1.23 Å) and C–O (1.43 Å).
_CARBONYL = 1.35
# Up to so many pairs, trying them all is quicker than importing a k-d tree. By judgement.
_FEW_PAIRS = 10_000
# Past this, in Å, residues with consecutive numbers are taken for a renumbered gap. By judgement.
_LONGEST_STRETCH = 5.0
# A message names this many places.
_MOST_NAMED = 5


@dataclass(frozen=True)
class Links:
    """One kind of chain through a model. Arrays have one value a residue, and −1 for none."""

    sites: Sites
    before: IntArray
    after: IntArray
    is_standard: BoolArray

    def site(self, offset: int, name: str) -> IntArray:
        """For each residue, the named atom of itself (0) or of a neighbour (−1, +1)."""
        if offset == 0:
            return self.sites[name]
        neighbor = self.before if offset < 0 else self.after
        return np.where(neighbor < 0, -1, self.sites[name][neighbor])


def find_links(conformer: Conformer, linkage: BackboneBond) -> Links:
    """Link the residues of a model, caps and modified residues included."""
    is_standard = np.array([name in linkage.standard for name in conformer.standard.tolist()], bool)
    is_other = conformer.standard == ""
    may_link = is_standard | is_other
    sites = {name: np.where(may_link, conformer.find(name), -1) for name in linkage.main_chain}
    links = Links(sites, np.full(len(is_other), -1), np.full(len(is_other), -1), is_standard)
    members = np.flatnonzero(np.any([atoms >= 0 for atoms in sites.values()], axis=0))
    if len(members):
        _link_in_file_order(conformer, linkage, links, members)
        if is_other.any():
            _adopt_end_atoms(conformer, linkage, links)
        _link_open_ends(conformer, linkage, links)
    return links


def _link_in_file_order(
    conformer: Conformer, linkage: BackboneBond, links: Links, members: IntArray
) -> None:
    first, second = members[:-1], members[1:]
    head, tail = links.sites[linkage.main_chain[0]], links.sites[linkage.main_chain[-1]]
    length = distance(conformer.atoms.coords, tail[first], head[second])
    chain = conformer.atoms.chain[conformer.starts]
    bonded = (length >= _SHORTEST) & (length <= linkage.longest) & (chain[first] == chain[second])
    links.after[first[bonded]] = second[bonded]
    links.before[second[bonded]] = first[bonded]


def _link_open_ends(conformer: Conformer, linkage: BackboneBond, links: Links) -> None:
    """Close cycles, and link residues that the file does not list in order."""
    coords = conformer.atoms.coords
    head, second, *_ = (links.sites[name] for name in linkage.main_chain)
    *_, last_but_one, tail = (links.sites[name] for name in linkage.main_chain)
    is_acid = (conformer.find("OXT") >= 0) & links.is_standard
    tails = tail[(tail >= 0) & (links.after < 0) & ~is_acid]
    heads = head[(head >= 0) & (links.before < 0)]
    low, high = linkage.usual_span
    for tail_atom, head_atom in _contacts(coords, tails, heads, linkage.usual):
        i, j = conformer.residue[tail_atom], conformer.residue[head_atom]
        pairs = np.array([(last_but_one[i], head[j]), (tail[i], second[j])])
        spans = distance(coords, *pairs.T)
        is_free = i != j and links.after[i] < 0 and links.before[j] < 0
        if is_free and not ((spans < low) | (spans > high)).any():
            links.after[i], links.before[j] = j, i


def _adopt_end_atoms(conformer: Conformer, linkage: BackboneBond, links: Links) -> None:
    """Find the main-chain atoms of caps and modified residues that call them by other names."""
    names, coords, elements = linkage.main_chain, conformer.atoms.coords, conformer.elements
    head, tail = links.sites[names[0]], links.sites[names[-1]]
    is_other = conformer.standard == ""
    ends = ((tail, links.after, names[0]), (head, links.before, names[-1]))
    for own, neighbor, wanted in ends:
        site = links.sites[wanted]
        lacking = (is_other & (site < 0))[conformer.residue]
        candidates = np.flatnonzero(lacking & (elements == wanted[0]))
        for end, atom in _contacts(
            coords, own[(own >= 0) & (neighbor < 0)], candidates, linkage.usual
        ):
            is_foreign = conformer.residue[end] != conformer.residue[atom]
            if is_foreign and (wanted != "C" or _is_carbonyl(conformer, atom)):
                site[conformer.residue[atom]] = atom
    # A cap's methyl group stands for CA in ω; a triphosphate's PA stands for P in β.
    known, wanted = ("C", "CA") if linkage is PEPTIDE else ("O5'", "P")
    site = links.sites[wanted]
    for residue in np.flatnonzero(is_other & (site < 0) & (links.sites[known] >= 0)):
        bonded = bonded_atoms(conformer, links.sites[known][residue])
        site[residue] = next((atom for atom in bonded if elements[atom] == wanted[0]), -1)


def _is_carbonyl(conformer: Conformer, atom: int) -> bool:
    coords = conformer.atoms.coords
    return any(
        conformer.elements[other] == "O"
        and np.linalg.norm(coords[other] - coords[atom]) < _CARBONYL
        for other in bonded_atoms(conformer, atom)
    )


def _contacts(
    coords: FloatArray, first: IntArray, second: IntArray, lengths: tuple[float, float]
) -> list[tuple[int, int]]:
    """The pairs of atoms whose distance is within ``lengths``."""
    if not (len(first) and len(second)):
        return []
    if len(first) * len(second) <= _FEW_PAIRS:
        i, j = np.indices((len(first), len(second))).reshape(2, -1)
    else:
        # Imported here, as it takes longer than reading most files does.
        from scipy.spatial import KDTree

        near = KDTree(coords[second]).query(coords[first], k=4, distance_upper_bound=lengths[1])[1]
        i, rank = np.nonzero(near < len(second))
        j = near[i, rank]
    found = distance(coords, first[i], second[j])
    within = (found >= lengths[0]) & (found <= lengths[1])
    return list(zip(first[i[within]].tolist(), second[j[within]].tolist(), strict=True))


def stretched_links(conformer: Conformer, *kinds: Links) -> list[str]:
    """Tell of residues that follow each other by number, but are a little too far apart to bond."""
    atoms, starts, places = conformer.atoms, conformer.starts, []
    for links in kinds:
        head, *_, tail = links.sites.values()
        is_open = (links.after[:-1] < 0) & (links.before[1:] < 0)
        before = np.flatnonzero(is_open & links.is_standard[:-1] & links.is_standard[1:])
        if not len(before):
            continue
        one, other = starts[before], starts[before + 1]
        lengths = distance(atoms.coords, tail[before], head[before + 1])
        is_next = np.isin(atoms.resseq[other] - atoms.resseq[one], (0, 1))
        is_next &= (atoms.chain[one] == atoms.chain[other]) & (conformer.find("OXT")[before] < 0)
        places += [
            f"{lengths[i]:.1f} Å from {atoms.label(one[i])} to {atoms.label(other[i])}"
            for i in np.flatnonzero(is_next & (lengths <= _LONGEST_STRETCH))
        ]
    if not places:
        return []
    return [
        f"the chain is split at {counted(len(places), 'peptide or phosphodiester bond')} of "
        f"impossible length ({first_few(places, _MOST_NAMED)}), and no angle spans a split; "
        "mend the model"
    ]


def stretched_bonds(conformer: Conformer, quadruples: IntArray, lengths: FloatArray) -> list[str]:
    """Tell of overlong bonds that angles are still measured along, given their three lengths."""
    names, places = conformer.names, {}
    for angle, i in np.argwhere((lengths > LONGEST_BOND) & (lengths <= TORN_BOND)).tolist():
        one, other = quadruples[angle, i : i + 2]
        place = f"{names[one]}–{names[other]} of {conformer.atoms.label(one)}"
        places[place] = f"{place}, {lengths[angle, i]:.1f} Å"
    if not places:
        return []
    listed = first_few(list(places.values()), _MOST_NAMED)
    return [
        f"{counted(len(places), 'stretched bond')} ({listed}); "
        "angles along such a bond are kept, so check the model"
    ]
