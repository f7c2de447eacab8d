"""The private parts of Biopython and MDAnalysis that the readers rely on.

Were one renamed, reading would go on, but slowly or without telling that a file is cut short.
"""

import io

import pytest
from Bio.PDB.MMCIF2Dict import MMCIF2Dict


def test_biopython_splits_mmcif_lines_in_a_method_that_can_be_replaced():
    class Shouting(MMCIF2Dict):
        def _splitline(self, line):
            return [word.replace("quiet", "LOUD") for word in super()._splitline(line)]

    assert Shouting(io.StringIO("data_x\n_entry.id quiet\n"))["_entry.id"] == ["LOUD"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("suffix", ["xtc", "trr", "dcd"])
def test_mdanalysis_knows_where_the_last_frame_ends(tmp_path, suffix):
    mda = pytest.importorskip("MDAnalysis")
    universe, path = mda.Universe.empty(12, trajectory=True), tmp_path / f"run.{suffix}"
    with mda.Writer(str(path), 12) as writer:
        for _ in range(3):
            writer.write(universe)
    reader = universe.load_new(str(path)).trajectory
    reader[2]
    if suffix == "dcd":
        end = reader._file._header_size + reader._file._firstframesize + 2 * reader._file._framesize
    else:
        end = reader._xdr._bytes_tell()
    assert end == path.stat().st_size
