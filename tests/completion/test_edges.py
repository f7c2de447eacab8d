"""The peptides by which a stretch leaves its anchors."""

import numpy as np
import pytest

from torsionmix.completion.edges import can_leave_anchors, reserve_end_peptides
from torsionmix.completion.gaps import Run
from torsionmix.structure.preparation.native import read_native


@pytest.fixture(scope="module")
def native(data):
    return read_native(data / "1ubq.pdb.gz", None, keep_ligands=False)


def without(native, first, end):
    rows = native.topology.row
    return np.where(((rows >= first) & (rows < end))[:, None], np.nan, native.coords)


def test_every_stretch_of_a_crystal_can_leave_its_anchors(native):
    everything = np.ones(len(native.coords), dtype=bool)
    for first in range(74):
        coords = without(native, first, first + 3)
        assert can_leave_anchors(native.topology, coords, first, first + 3, everything), first


@pytest.mark.parametrize("row, name, can_turn_away", [(7, "CA", True), (11, "N", False)])
def test_an_atom_at_an_anchor_blocks_it(native, row, name, can_turn_away):
    topology, coords = native.topology, without(native, 7, 11)
    is_obstacle = np.ones(len(coords), dtype=bool)
    coords[-1] = native.coords[topology.atom_of_rows(name)[row]]
    assert not can_leave_anchors(topology, coords, 7, 11, is_obstacle)
    assert can_leave_anchors(topology, coords, 7, 11, is_obstacle & (topology.row < 75))
    coords[topology.atom_of_rows("O")[6]] = np.nan
    assert can_leave_anchors(topology, coords, 7, 11, is_obstacle) == can_turn_away


def test_room_is_reserved_where_the_chain_goes_on(native):
    coords, everything = without(native, 22, 26), np.ones(len(native.coords), dtype=bool)
    run = Run(22, [None] * 4, None, None)
    reserved = reserve_end_peptides(native.topology, coords, [run], everything)
    atoms = native.topology.atoms[~np.isnan(reserved[:, 0])]
    labels = list(zip(atoms["resseq"], atoms["name"], strict=True))
    assert labels == [(23, "N"), (23, "CA"), (26, "CA"), (26, "C"), (26, "O")]
    assert np.nanmax(np.linalg.norm(reserved - native.coords, axis=1)) < 0.8
