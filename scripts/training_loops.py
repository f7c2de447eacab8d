"""The crystals and loops on which the search for loops is fitted."""

import argparse
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
from derive_geometry import entries

from torsionmix.decoys.fold_contacts import find_fold_contacts
from torsionmix.modeling.loops.stretches import rebuildable_rows
from torsionmix.structure.preparation.native import Native, read_native

# All by judgement.
#: One crystal in this many is kept from the main chain's energy, for the ranking to be fitted on.
HELD_OUT = 4
#: A crystal is like another if it shares this much of its words of four residues. Chains of 40%
#: identity share about 5%, and unrelated ones under 1%.
ALIKE = 0.03
#: At most this share of a loop lies in helices and strands.
MOST_REGULAR = 0.4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, help="crystals, read as by derive_geometry.py")
    parser.add_argument(
        "--without",
        type=Path,
        nargs="*",
        default=[],
        help="structure files of a benchmark; crystals that are like any of them are left out",
    )


def crystals(arguments: argparse.Namespace, *, held_out: bool) -> Iterator[Native]:
    """One chain of each crystal, without ligands."""
    excluded = [_words(read_native(path, None, keep_ligands=False)) for path in arguments.without]
    for index, (path, chains, _) in enumerate(entries([arguments.folder])):
        if (index % HELD_OUT == 0) == held_out:
            native = read_native(path, chains and [chains[0] or "_"], keep_ligands=False)
            own = _words(native)
            if all(len(own & other) < ALIKE * min(len(own), len(other)) for other in excluded):
                yield native


def _words(native: Native) -> set[tuple[str, ...]]:
    names = native.topology.residues["parent"].tolist()
    return {tuple(names[first : first + 4]) for first in range(len(names) - 3)}


def loops(
    native: Native, lengths: list[int], rng: np.random.Generator
) -> Iterator[tuple[int, int]]:
    """The first row and the end of loops of these lengths, which overlap by at most a third."""
    phi, psi = np.degrees(native.angles[:, :2]).T
    is_regular = np.zeros(len(phi), dtype=bool)
    helix, strand = (abs(phi + 63) < 25) & (abs(psi + 42) < 25), (phi < -90) & (psi > 100)
    for marks, run in ((helix, 4), (strand, 3)):
        for start in np.flatnonzero(np.convolve(marks, np.ones(run), "valid") == run):
            is_regular[start : start + run] = True
    topology = native.topology
    sound = rebuildable_rows(topology) - set(topology.row[topology.atoms["built"]].tolist())
    sound &= set(np.flatnonzero(topology.residues["polymer"] == "protein").tolist())
    segment = topology.residues["segment"].to_numpy()
    is_taken = np.zeros(len(phi), dtype=bool)
    for first in rng.permutation(np.arange(4, len(phi) - max(lengths) - 4)).tolist():
        end = first + int(rng.choice(lengths))
        is_loop = is_regular[first:end].mean() <= MOST_REGULAR and is_taken[first:end].mean() < 0.34
        is_whole = segment[first - 2] == segment[end + 1] and sound >= set(range(first, end))
        if is_loop and is_whole:
            is_taken[first:end] = True
            yield first, end


def unpaired_loops(native: Native, lengths: range) -> Iterator[tuple[int, int, bool]]:
    """The first row and the end of each loop between RNA's stems, and whether it is a hairpin's."""
    topology = native.topology
    contacts = find_fold_contacts(topology, native.coords)
    in_stems = contacts.rows[contacts.is_regular]
    sound = rebuildable_rows(topology) - set(topology.row[topology.atoms["built"]].tolist())
    segment = topology.residues["segment"].to_numpy()
    for before, end in pairwise(np.unique(in_stems).tolist()):
        is_whole = segment[before] == segment[end] and sound >= set(range(before, end + 1))
        if end - before - 1 in lengths and is_whole:
            yield before + 1, end, [before, end] in in_stems.tolist()
