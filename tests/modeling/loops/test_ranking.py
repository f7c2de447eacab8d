"""The energies of the loop search tell a crystal's loop from others."""

import numpy as np
import pytest

from torsionmix.conformation.pretrained import pretrained
from torsionmix.modeling.loops.anchoring import Stretch
from torsionmix.modeling.loops.evaluation import Evaluator
from torsionmix.modeling.loops.search import SearchSettings, StretchSearch
from torsionmix.structure.preparation.native import read_native


@pytest.mark.parametrize("first, end", [(15, 23), (57, 65)])
def test_the_crystals_loop_ranks_above_displaced_ones(data, first, end):
    native = read_native(data / "1ubq.pdb.gz", None, keep_ligands=False)
    stretch = Stretch(native.topology, native.coords, first, end, pretrained("protein"))
    everything, rng = np.ones(len(native.coords), dtype=bool), np.random.default_rng(0)
    search = StretchSearch(stretch, everything, None, SearchSettings(n_drawn=2000, n_screened=80))
    search.varied(12, rng)
    evaluator = Evaluator(stretch, everything, None)
    screened = evaluator.screen(np.repeat(native.angles[None, stretch.rows], 4, axis=0), rng)
    relaxed = evaluator.relax(screened, rng)

    def rmsd(loops):
        is_ca = stretch.is_unknown & (stretch.names == "CA")
        offsets = (loops.coords - native.coords[stretch.atoms])[:, is_ca]
        return np.sqrt((offsets**2).sum(axis=2).mean(axis=1))

    for crystal, others in ((screened, search.screened), (relaxed, search.relaxed)):
        displaced = others.take(rmsd(others) > 2.0)
        assert rmsd(crystal)[0] < 1.0 and len(displaced.scores) >= 3
        assert crystal.scores[0] < displaced.scores.min()
        assert crystal.energy[0] < displaced.energy.min()
