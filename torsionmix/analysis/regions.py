"""Group the angles that switch into regions, each of which gets a mixture of its own."""

from collections.abc import Sequence

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from torsionmix._types import BoolArray, IntArray
from torsionmix.analysis.dependence import measure_dependence
from torsionmix.analysis.frames import Frames
from torsionmix.structure.tables.column_names import numbered_angle

# Angles that share this much of the larger of their entropies are one switch, wherever they lie.
_SAME_SWITCH = 0.8
# Those of residues at most so far apart join if they share this much of the smaller entropy.
_NEIGHBOR_REACH = 2
_NEIGHBOR_SHARE = 0.05
# A peptide of at most so many residues moves as a whole, so there any dependence joins two angles.
_LONGEST_PEPTIDE = 8
# The states of a region multiply with its switches, so it takes no more of them than this.
_MOST_SWITCHES = 10


def find_regions(frames: Frames, wells: IntArray) -> list[IntArray]:
    """The columns of each region, given the wells (n, p) of all the frames' angles."""
    switching = np.flatnonzero(wells.max(axis=0) > 0)
    if not len(switching):
        return []
    names = [frames.angles[column] for column in switching]
    dependence = measure_dependence(wells[:, switching], frames.weights, frames.runs)
    is_near, every_pair = _are_neighbors(names), np.ones((len(names), len(names)), dtype=bool)
    is_same = dependence.share_of_larger >= _SAME_SWITCH
    is_same &= is_near | dependence.is_significant(every_pair)
    if _is_peptide(frames.angles):
        is_linked = dependence.is_significant(every_pair)
    else:
        is_linked = dependence.is_significant(is_near)
        is_linked &= dependence.share_of_smaller >= _NEIGHBOR_SHARE

    regions = DisjointSet(range(len(names)))
    for first, second in np.argwhere(np.triu(is_same, 1)).tolist():
        regions.merge(first, second)
    switch_of = [regions[column] for column in range(len(names))]
    pairs = np.argwhere(np.triu(is_linked, 1))
    strongest_first = np.argsort(-dependence.information[tuple(pairs.T)], kind="stable")
    for first, second in pairs[strongest_first].tolist():
        joined = regions.subset(first) | regions.subset(second)
        if len({switch_of[column] for column in joined}) <= _MOST_SWITCHES:
            regions.merge(first, second)
    return [switching[sorted(columns)] for columns in regions.subsets()]


def _is_peptide(names: Sequence[str]) -> bool:
    angles = [numbered_angle(name) for name in names]
    residues = {angle[1:] for angle in angles if angle}
    return all(angles) and len(residues) <= _LONGEST_PEPTIDE


def _are_neighbors(names: Sequence[str]) -> BoolArray:
    """Which angles lie close in one chain. One whose name gives no residue may lie anywhere."""
    angles = [numbered_angle(name) for name in names]
    chains = np.array([angle.chain if angle else "" for angle in angles])
    numbers = np.array([angle.resseq if angle else np.nan for angle in angles])
    distances = np.abs(numbers[:, None] - numbers)
    return np.isnan(distances) | ((distances <= _NEIGHBOR_REACH) & (chains[:, None] == chains))


def describe_residues(names: Sequence[str]) -> str:
    """The residues of some angles as ranges, which ``--residues`` takes; or else their names.

    >>> describe_residues(["psi_12", "phi_13", "phi_15", "chi1_B_7"]), describe_residues(["x0"])
    ('12-13,15,B:7', 'x0')
    """
    angles = [numbered_angle(name) for name in names]
    spans: list[tuple[str, int, int]] = []
    for chain, number in sorted({(angle.chain, angle.resseq) for angle in angles if angle}):
        if spans and (spans[-1][0], spans[-1][2]) == (chain, number - 1):
            spans[-1] = chain, spans[-1][1], number
        else:
            spans.append((chain, number, number))
    parts = []
    for chain, first, last in spans:
        span = str(first) if first == last else f"{first}-{last}"
        parts.append(f"{chain}:{span}" if chain else span)
    return ",".join([*parts, *(n for n, angle in zip(names, angles, strict=True) if not angle)])
