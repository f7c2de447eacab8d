import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import torsionmix as tm
from torsionmix.structure.reading.molecules import as_ensemble, iter_molecules


@pytest.fixture(scope="module")
def native(data):
    return as_ensemble(iter_molecules(data / "1hpv.pdb.gz", "first"))


def test_a_moved_copy_falls_on_the_native_with_a_line_for_each_chain(native):
    moved = Rotation.from_rotvec([1, 2, 0]).apply(native.coords[0]) + 30
    ax = tm.plot.traces(tm.Ensemble([moved], native.atoms), native)
    curves = ax.collections[0].get_segments()
    assert len(curves) == 2
    for curve, line in zip(curves, ax.lines, strict=False):
        np.testing.assert_allclose(curve, line.get_xydata(), atol=1e-6)


def test_the_drawn_decoys_span_the_rmsd(native, legend):
    noise = np.random.default_rng(0).normal(size=native.coords.shape[1:]) / np.sqrt(3)
    decoys = tm.Ensemble([native.coords[0] + s * noise for s in np.arange(9) / 40], native.atoms)
    ax = tm.plot.traces(decoys, native, most=3)
    assert np.unique(ax.collections[0].get_array()).tolist() == pytest.approx(
        [0, 0.1, 0.2], abs=0.02
    )
    assert legend(ax) == ["3 of 9 decoys", "native"]


def test_a_renumbered_native_is_matched_and_another_molecule_is_refused(native, data):
    renumbered = tm.Ensemble(native.coords, native.atoms.eval("resseq = resseq + 5"))
    assert tm.plot.traces(renumbered, native).collections[0].get_array().max() < 1e-6
    with pytest.raises(tm.InputError, match="the native has only"):
        tm.plot.traces(native, data / "1ubq.pdb.gz")


def test_nucleic_acids_are_traced_through_their_modified_residues(data):
    assert len(tm.plot.traces(data / "1ehz.pdb.gz").collections[0].get_segments()) == 1


def test_files_need_to_share_only_most_of_their_trace(native, tmp_path):
    native.write(tmp_path / "a.pdb")
    kept = (native.atoms["resseq"] > 3) & (native.atoms["name"] != "CB")
    tm.Ensemble(native.coords[:, kept], native.atoms[kept]).write(tmp_path / "b.pdb")
    with pytest.warns(tm.TorsionmixWarning, match="left out 6 residues"):
        assert tm.plot.traces(tmp_path).collections[0].get_array().max() < 1e-3
