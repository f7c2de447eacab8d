"""An argument of the wrong kind raises InputError, and the message names it."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import torsionmix as tm

TABLE = pd.DataFrame({"segment": 0, "resseq": [1, 2], "phi": [0.1, 0.2], "psi": [0.3, 0.4]})
ATOMS = pd.DataFrame(
    [["A", 1, "", "GLY", "CA", "C", False]],
    columns=["chain", "resseq", "icode", "resname", "name", "element", "hetero"],
)
COORDS = np.zeros((1, 1, 3))


def mixture():
    return tm.VonMisesMixture.from_parameters([1], [[0, 0]], [[1, 1]], np.zeros((1, 2, 2)))


CASES = [
    ("table", lambda: tm.with_neighbors("angles.csv")),
    ("table", lambda: tm.suite_angles(np.zeros((2, 7)))),
    ("table", lambda: list(tm.select_rows(np.zeros((2, 2))))),
    ("angles", lambda: tm.with_neighbors(TABLE, angles=2)),
    ("angles", lambda: tm.frame_table(TABLE, angles=2)),
    ("angles", lambda: tm.read_table("angles.csv", angles=2)),
    ("angles", lambda: tm.Dataset("angles.csv", 2)),
    ("weights", lambda: tm.Dataset("angles.csv", weights=[1, 2])),
    ("data", lambda: tm.training_rows("angles.csv")),
    ("executor", lambda: tm.read_angles("1ubq.pdb", executor=4)),
    ("coords", lambda: tm.Ensemble("1ubq.pdb", ATOMS)),
    ("atoms", lambda: tm.Ensemble(COORDS, None)),
    ("scores", lambda: tm.Ensemble(COORDS, ATOMS, [1.0])),
    ("path", lambda: tm.load(None)),
    ("output", lambda: mixture().save(None)),
    ("output", lambda: tm.Ensemble(COORDS, ATOMS).write(None)),
    ("reporter", lambda: tm.show_progress(False)),
    ("model", lambda: tm.PopulationReport("model.json", TABLE)),
    ("data", lambda: tm.PopulationReport(mixture(), TABLE)),
    ("ax", lambda: tm.plot.ramachandran(TABLE, ax=Figure().subplots(1, 2))),
    ("figure", lambda: tm.plot.pairs(TABLE, figure=Figure().subplots())),
    ("angles", lambda: tm.plot.pairs(TABLE, angles=2)),
    ("residue", lambda: tm.plot.ramachandran(TABLE, residue=["GLY", "PRO"])),
    ("highest", lambda: tm.plot.free_energy(TABLE, highest=None)),
    ("column", lambda: tm.plot.residue_scores(TABLE, column=["percentile"])),
]


@pytest.mark.parametrize(("name", "call"), CASES, ids=[name for name, _ in CASES])
def test_an_argument_of_the_wrong_kind_is_named(name, call):
    with pytest.raises(tm.InputError, match=f"{name} must be"):
        call()
