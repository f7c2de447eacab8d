import numpy as np
import pandas as pd

import torsionmix as tm
from torsionmix.conformation.model import for_sequence
from torsionmix.conformation.motifs import add_motifs

ANGLES = ["alpha", "beta", "gamma", "delta", "epsilon", "zeta", "chi"]


def test_a_planted_motif_comes_back_for_its_sequence_alone(small_models, tmp_path):
    model, rng = small_models["rna"], np.random.default_rng(0)
    motif, chains = rng.uniform(-np.pi, np.pi, (6, 7)), []
    for number in range(12):
        bases = [*rng.choice(list("ACGU"), 10), *"GUUCGA", *rng.choice(list("ACGU"), 10)]
        angles = for_sequence(model, bases).draw(1, rng)[0]
        angles[10:16] = motif + 0.1 * rng.normal(size=motif.shape)
        labels = {"structure": str(number), "chain": "A", "resseq": range(26), "resname": bases}
        chains.append(pd.DataFrame(angles, columns=ANGLES).assign(**labels))
    add_motifs(model, pd.concat(chains, ignore_index=True)).save(tmp_path / "grown.json")
    grown = tm.load(tmp_path / "grown.json")

    def share(letters):
        drawn = for_sequence(grown, list(letters)).draw(100, rng)[:, 5, :3]
        return (np.cos(drawn - motif[3, :3]) > 0.8).all(axis=1).mean()

    assert grown.n_states_ > model.n_states_
    assert share("CCGUUCGACC") > 0.6 and share("CCAGAAGCCC") < 0.05
