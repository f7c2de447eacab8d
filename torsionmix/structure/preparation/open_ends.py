"""Close the ends of a structure's chains: with caps, or as force fields have them."""

import logging
from dataclasses import dataclass, replace
from string import ascii_uppercase
from typing import NamedTuple

import numpy as np
import pandas as pd

from torsionmix._circle import wrap
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix._wording import counted, first_few
from torsionmix.structure.building.chain_ends import (
    ANY_PSI,
    OTHER_PHI,
    acetyl_group,
    degrees_at,
    methylamide_group,
    terminal_oxygen,
    turned,
)
from torsionmix.structure.clashes import BONDED_SEPARATION, CLASH_REACH, Spheres
from torsionmix.structure.measures import dihedral
from torsionmix.structure.preparation.native import Native
from torsionmix.structure.preparation.topology import MoleculeTopology
from torsionmix.structure.residue_names import WATERS, residue_label
from torsionmix.structure.residues import PHOSPHATE
from torsionmix.structure.sequence_alignment import place_in_sequence
from torsionmix.structure.writing.residue_list import parent_of

# The φ that are tried for an acetyl group: the Ramachandran plot's broad region, beginning in its
# middle, and then the others.
_PHIS = np.concatenate(
    [
        sorted(OTHER_PHI, key=lambda phi: abs(phi + np.radians(80))),
        np.radians([60, 80, 180, 160, -40, 40, 100, 120, 140, -20, 20, 0]),
    ]
)
# The turns of the last carbonyl group that are tried, the smallest first.
_TURNS = np.array(sorted(ANY_PSI, key=abs))
# An end takes a later angle only if that lessens its overlaps by more than this, in Å, so that an
# observed oxygen seldom moves. Overlaps begin this far short of a clash. By judgement.
_TOLERATED = 0.2
# Nor should an atom be nearer to a nitrogen or an oxygen than in a short hydrogen bond, in Å.
_NEAREST = 2.6
# A clash also costs this much for the square of its depth, per Å².
_DEPTH_COST = 10.0
_LISTED = 8

_log = logging.getLogger(__name__)


class _Group(NamedTuple):
    """The atoms that close one kind of end."""

    resname: str  #: of a cap, or "" if the atoms join the last residue
    names: tuple[str, ...]  #: the first is bonded to the chain, and the others to the first
    side: int  #: −1 before the chain, and +1 after it


# NME's carbon has the name that GROMACS needs.
_ACETYL = _Group("ACE", ("C", "O", "CH3"), -1)
_METHYLAMIDE = _Group("NME", ("N", "CH3"), 1)
_CARBOXYLATE = _Group("", ("OXT",), 1)


class _Choice(NamedTuple):
    """The atoms that move with a group, and the ways to place them."""

    atoms: IntArray  #: (k,)
    trials: FloatArray  #: (n, k, 3) best first


def close_ends(
    native: Native, models: FloatArray, *, cap: bool, standard: bool
) -> tuple[Native, FloatArray]:
    """Give the (m, n_atoms, 3) ``models`` of a native the ends that were asked for.

    An end is open where the chain goes on, but has no atoms. With ``cap``, a protein's open ends
    take ACE and NME. With ``standard``, each other end of a protein has OXT, and a nucleic acid
    begins with a hydroxyl. The pieces of a broken chain then become molecules of their own.
    New atoms are marked as built. The native that is returned has the first model's coordinates.
    """
    if not (cap or standard):
        return native, models
    native = replace(native, coords=models[0])
    ends = _Ends.find(native)
    is_capped = cap & ends.is_protein
    takes_ace, takes_nme = is_capped & ends.is_open_start, is_capped & ends.is_open_end
    atoms, row = native.topology.atoms, native.topology.row
    names, is_built = atoms["standard_name"].to_numpy(), atoms["built"].to_numpy()
    is_oxt = names == "OXT"
    # An OXT that was seen shows that the chain does end there.
    takes_nme &= ~np.isin(np.arange(len(takes_nme)), row[is_oxt & ~is_built])
    is_dropped = is_oxt & native.topology.per_atom(takes_nme)
    wanted = [(_METHYLAMIDE, takes_nme)]
    if standard:
        has_oxt = native.topology.atom_of_rows("OXT") >= 0
        wanted.append((_CARBOXYLATE, ends.is_protein & ends.is_free_end & ~takes_nme & ~has_oxt))
        is_five_prime = native.topology.per_atom(~ends.is_protein & ends.is_free_start)
        is_phosphate = is_five_prime & np.isin(names, [*PHOSPHATE, "OP3"])
        if (is_seen := is_phosphate & ~is_built).any():
            native.warn(f"left out the 5′ phosphates of {_places(native, row[is_seen])}")
        is_dropped |= is_phosphate
    # An acetyl group comes last, as it has the most ways to avoid the others.
    wanted.append((_ACETYL, takes_ace))

    native = _with_pieces_parted(native, ends.is_free_start & (takes_ace | standard))
    native, models = native.subset(~is_dropped), models[:, ~is_dropped]
    additions = [(group, int(row)) for group, rows in wanted for row in np.flatnonzero(rows)]
    if n_caps := int(takes_ace.sum() + takes_nme.sum()):
        places = _places(native, np.flatnonzero(takes_ace | takes_nme))
        _log.info("%s: capped %s: %s", native.name, counted(n_caps, "open end"), places)
    elif cap:
        _log.info("%s: no protein has an open end to cap", native.name)
    return _with_groups(native, models, additions) if additions else (native, models)


@dataclass(frozen=True)
class _Ends:
    """Marks for each residue. An end is free if nothing is bonded to it."""

    is_protein: BoolArray
    is_free_start: BoolArray
    is_free_end: BoolArray
    is_open_start: BoolArray
    is_open_end: BoolArray

    @classmethod
    def find(cls, native: Native) -> "_Ends":
        topology, residues = native.topology, native.topology.residues
        is_protein = (residues["polymer"] == "protein").to_numpy()
        segment, index = residues["segment"].to_numpy(), np.arange(len(residues))
        rows = topology.row[topology.bonds]
        names = topology.atoms["standard_name"].to_numpy()[topology.bonds]
        is_link = rows != rows[:, ::-1]
        # A phosphate that only a ligand is bonded to is left bare once that ligand is removed.
        is_taken = is_link & ((names == "N") | ((names == "P") & (rows[:, ::-1] >= 0)))
        has_core = np.all([topology.atom_of_rows(name) >= 0 for name in ("N", "CA", "C")], axis=0)
        is_first, is_last = np.diff(segment, prepend=-1) != 0, np.diff(segment, append=-1) != 0
        is_free_start = is_first & ~np.isin(index, rows[is_taken]) & (has_core | ~is_protein)
        is_free_end = is_last & ~np.isin(index, rows[is_link & (names == "C")])
        is_free_end &= has_core & (topology.atom_of_rows("O") >= 0)

        goes_back, goes_on = (np.isin(index, topology.row[native.gaps[:, k]]) for k in (1, 0))
        for chain, members in residues.groupby("chain", sort=False).indices.items():
            before, after = _lacks_neighbours(
                residues.iloc[members], native.sequences.get(str(chain), ()), ~is_first[members]
            )
            goes_back[members] |= before
            goes_on[members] |= after
        return cls(
            is_protein, is_free_start, is_free_end, is_free_start & goes_back, is_free_end & goes_on
        )


def _lacks_neighbours(
    residues: pd.DataFrame, sequence: tuple[str, ...], follows: BoolArray
) -> tuple[BoolArray, BoolArray]:
    """Whether the residue before each of one chain's is missing, and whether the next one is.

    Without a sequence, a chain is taken to begin at number 1, and may go on after any residue.
    """
    numbers = residues["resseq"].to_numpy()
    parents = dict(zip(residues["resname"], residues["parent"], strict=True))
    known = [parents.get(name) or parent_of(name, {}) or name for name in sequence]
    positions = place_in_sequence(known, residues["parent"].tolist(), numbers, follows)
    if positions is None:
        return numbers != 1, np.ones(len(numbers), dtype=bool)
    return np.diff(positions, prepend=-1) > 1, np.diff(positions, append=len(sequence)) > 1


def _with_pieces_parted(native: Native, begins: BoolArray) -> Native:
    """Begin a new molecule, and so write a TER record, at each of the marked residues."""
    topology = native.topology
    is_first_atom = np.diff(topology.atoms["residue"], prepend=-1) != 0
    begins_here = np.diff(topology.atoms["molecule"], prepend=-1) != 0
    begins_here |= is_first_atom & topology.per_atom(begins)
    atoms = topology.atoms.assign(molecule=np.cumsum(begins_here) - 1)
    # The writer lets the pieces of one sequence keep their chain id.
    sequences = dict(native.sequences)
    for chain, own in topology.residues.groupby("chain", sort=False):
        if own["resseq"].is_monotonic_increasing and own["polymer"].nunique() == 1:
            sequences.setdefault(str(chain), tuple(own["resname"]))
    return replace(native, topology=replace(topology, atoms=atoms), sequences=sequences)


def _with_groups(
    native: Native, models: FloatArray, additions: list[tuple[_Group, int]]
) -> tuple[Native, FloatArray]:
    """Add each group to the residue of its row."""
    topology, n_old = native.topology, len(native.coords)
    sites = {name: topology.atom_of_rows(name) for name in ("N", "CA", "C", "O", "CD")}
    main_chains = [{name: int(sites[name][row]) for name in sites} for _, row in additions]
    added, bonds = _new_atoms(topology, additions, main_chains)
    atoms = pd.concat([topology.atoms, added], ignore_index=True)
    coords = np.concatenate([models, np.full((len(models), len(added), 3), np.nan)], axis=1)

    spheres = Spheres.from_bonds(atoms["element"], np.vstack([topology.bonds, bonds]))
    is_solid = ~atoms["resname"].str.upper().isin(WATERS).to_numpy()
    is_proline = topology.residues["parent"].to_numpy() == "PRO"
    starts = n_old + np.cumsum([0, *(len(group.names) for group, _ in additions)])
    for model in coords:
        choices = {}
        for (group, row), own, start in zip(additions, main_chains, starts, strict=False):
            new = start + np.arange(len(group.names))
            positions = {name: model[i] for name, i in own.items()}
            choices[row, group.side] = _Choice(
                new if group.side < 0 else np.append(new, own["O"]),
                _trials(group, positions, is_proline[row] and own["CD"] >= 0),
            )
        for (row, side), choice in choices.items():
            facing = choices.get((row + 1, -1)) if side > 0 else None
            model[choice.atoms] = _roomiest(spheres, model, is_solid, choice, facing)
    is_moved = np.append((coords[:, :n_old] != models).any(axis=(0, 2)), [False] * len(added))
    if (is_seen := is_moved & ~atoms["built"].to_numpy()).any():
        places = _places(native, atoms["row"].to_numpy()[is_seen])
        native.warn(f"turned the O of {places}, to make room for what ends the chain there")
    atoms.loc[is_moved, ["built", "occupancy"]] = True, 0.0

    order = np.argsort(atoms["residue"].to_numpy(), kind="stable")
    atoms = atoms.iloc[order].reset_index(drop=True)
    atoms["residue"] = pd.factorize(atoms["residue"])[0]
    index = np.argsort(order)
    torsion_atoms = np.where(topology.torsion_atoms < 0, -1, index[topology.torsion_atoms])
    bonds = np.sort(index[np.vstack([topology.bonds, bonds])])
    topology = MoleculeTopology(atoms, topology.residues, torsion_atoms, bonds)
    return replace(native, topology=topology, coords=coords[0, order]), coords[:, order]


def _new_atoms(
    topology: MoleculeTopology,
    additions: list[tuple[_Group, int]],
    main_chains: list[dict[str, int]],
) -> tuple[pd.DataFrame, IntArray]:
    """The rows of the new atoms, and their bonds. A cap's ``residue`` is a fraction, to sort by."""
    atoms, parts, bonds = topology.atoms, [], []
    used = set(atoms[["chain", "resseq", "icode"]].itertuples(index=False, name=None))
    start = len(atoms)
    for (group, _), own in zip(additions, main_chains, strict=True):
        anchor = own["N" if group.side < 0 else "C"]
        bonds += [(anchor, start), *((start, start + k) for k in range(1, len(group.names)))]
        start += len(group.names)
        part = atoms.iloc[[anchor] * len(group.names)].assign(
            name=list(group.names),
            standard_name=list(group.names),
            element=[name[0] for name in group.names],
            built=True,
            occupancy=0.0,
            charge=0,
        )
        if group.resname:
            label = _cap_label(atoms.iloc[anchor], group.side, used)
            used.add(label)
            # As an ATOM record, a cap stays when ligands are removed by their HETATM records.
            part = part.assign(resname=group.resname, standard="", hetero=False, row=-1, seq_id=0)
            part = part.assign(
                resseq=label[1], icode=label[2], residue=part["residue"] + group.side / 4
            )
        parts.append(part)
    return pd.concat(parts), np.array(bonds)


def _cap_label(anchor: pd.Series, side: int, used: set[tuple]) -> tuple[str, int, str]:
    """The next number or, if that is taken, an insertion code on the number before the cap."""
    before = anchor.resseq if side > 0 else anchor.resseq - 1
    labels = [(anchor.resseq + side, ""), *((before, code) for code in ascii_uppercase)]
    return next((anchor.chain, *label) for label in labels if (anchor.chain, *label) not in used)


def _trials(group: _Group, own: dict[str, FloatArray], has_ring: bool) -> FloatArray:
    """The ways to place a group, best first, as (n, n_atoms, 3). After a chain, O is the last."""
    n, ca, c, o = (own[name] for name in ("N", "CA", "C", "O"))
    if group.side < 0:
        # Proline's ring leaves its nitrogen one direction.
        phis = wrap(dihedral(c, ca, n, own["CD"])[None] + np.pi) if has_ring else _PHIS
        return acetyl_group(*_repeated(len(phis), n, ca, c), phis, np.full(len(phis), np.pi))
    oxygens = np.array([turned(n, ca, c, o, turn) if turn else o for turn in _TURNS])
    main_chain = _repeated(len(_TURNS), n, ca, c)
    if group.resname:
        psis = dihedral(*main_chain, oxygens) + np.pi
        added = methylamide_group(*main_chain, psis, degrees_at(ca, c, o))
    else:
        added = terminal_oxygen(*main_chain, oxygens)[:, None]
    return np.concatenate([added, oxygens[:, None]], axis=1)


def _roomiest(
    spheres: Spheres, model: FloatArray, is_solid: BoolArray, own: _Choice, facing: _Choice | None
) -> FloatArray:
    """The first trial that has about the most room, also for the cap that will face it."""
    overlaps = _overlaps(spheres, model, is_solid, own)
    if facing is not None:
        # Across a gap of one residue, both caps would put their methyl where its CA belongs.
        is_other = is_solid & ~np.isin(np.arange(len(model)), own.atoms)
        between = _depths(spheres, own, facing.atoms, facing.trials)
        overlaps += (between + _overlaps(spheres, model, is_other, facing)).min(axis=1)
    return own.trials[np.argmax(overlaps <= overlaps.min() + _TOLERATED)]


def _overlaps(spheres: Spheres, model: FloatArray, is_solid: BoolArray, own: _Choice) -> FloatArray:
    """For each trial, how far in all it is too near to the solid atoms that have a place."""
    low, high = own.trials.min(axis=(0, 1)) - CLASH_REACH, own.trials.max(axis=(0, 1)) + CLASH_REACH
    near = np.flatnonzero(is_solid & ((model > low) & (model < high)).all(axis=1))
    near = np.setdiff1d(near, own.atoms)
    return _depths(spheres, own, near, model[None, near])[:, 0]


def _depths(spheres: Spheres, own: _Choice, others: IntArray, places: FloatArray) -> FloatArray:
    """The summed overlaps of each trial with each of (k, n_others, 3) places of other atoms."""
    room = spheres.least_distance(own.atoms[:, None], others) + _TOLERATED
    room = np.where(spheres.polar[others], np.maximum(room, _NEAREST), room)
    separation = spheres.separation[own.atoms][:, others].toarray()
    room[(separation > 0) & (separation <= BONDED_SEPARATION)] = 0
    offsets = own.trials[:, None, :, None] - places[None, :, None]
    overlaps = np.clip(room - np.linalg.norm(offsets, axis=-1), 0, None)
    # A true clash counts double, and so is never tolerated where another angle has none. Several
    # slight ones are better than a deep one.
    costs = np.where(overlaps > _TOLERATED, 2 * overlaps + _DEPTH_COST * overlaps**2, overlaps)
    return costs.sum(axis=(2, 3))


def _repeated(count: int, *points: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    first, second, third = (np.tile(point, (count, 1)) for point in points)
    return first, second, third


def _places(native: Native, rows: IntArray) -> str:
    residues = native.topology.residues.iloc[np.unique(rows)]
    labels = residues[["chain", "resseq", "icode", "resname"]].itertuples(index=False)
    return first_few([residue_label(*label) for label in labels], _LISTED)
