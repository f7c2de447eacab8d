"""Decoys: whether hydrogens, polar atoms, torsions or a force field give their native away."""

import sys
import tempfile
import warnings
from importlib import import_module
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import torsionmix as tm
from benchmarks.decoys import UBIQUITIN, Figures, show
from benchmarks.realism import held_out_chains, summary, with_mean
from torsionmix._circle import wrap
from torsionmix.decoys.polymer_models import MoleculeModel
from torsionmix.structure.ensemble import Ensemble
from torsionmix.structure.preparation.native import Native, read_native

N_DECOYS = {"protein": 14, "rna": 7}
HAIRPIN, BRACKETS = "GGACUUCGGUCC", "((((....))))"
#: The steps of OpenMM's minimiser, and the decoys of each set that it is given.
MINIMISER_STEPS = 50
N_MINIMISED = 4


def run(shared: Path) -> None:
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        folder = Path(name)
        for polymer in ("protein", "rna"):
            rows = {
                f"{path.name[:4]} {chain}": near_native(
                    shared, folder, path, chain, N_DECOYS[polymer]
                )
                for path, chain in held_out_chains(shared, polymer)
            }
            show(f"Test chains of {polymer}, from 1 to 8 Å", with_mean(rows))
        from_sequence(shared, folder)
        tetraloop(folder)
        force_field(shared, folder)


def judge(shared: Path, name: str) -> Any:
    """One of the shared judges, which import each other."""
    if str(shared / "tools") not in sys.path:
        sys.path.append(str(shared / "tools"))
    return import_module(f"judge_{name}")


def near_native(shared: Path, folder: Path, path: Path, chain: str, n: int) -> Figures:
    native = read_native(path, chain, keep_ligands=False)
    decoys = tm.decoys_from_structure(path, n, random_state=0, chains=chain)
    files = folder / "native.pdb", folder / "decoys.pdb"
    Ensemble(native.coords[None], decoys.atoms).write(files[0])
    Ensemble(decoys.coords, decoys.atoms).write(files[1])
    own = MoleculeModel(native.topology.residues, {}).log_density(native.angles[None])[0]
    lead = (decoys.scores["log_density"].mean() - own) / len(native.angles)
    figures = {"length": len(native.angles), "made": len(decoys), "density": round(lead, 2)}
    figures |= summary(judge(shared, "realism").judge(files[1:], files[0]))
    if (native.topology.residues["polymer"] != "protein").all():
        clashscore = judge(shared, "hydrogens").judge(files[1])["clashscore"]
        return figures | {"clashscore": clashscore, "new_suites": new_suites(native, decoys)}
    found = judge(shared, "referee").judge(files[0], files[1:])
    return figures | {
        "clashscore": found["clashscore"]["decoys"],
        "our_clashscore": round(decoys.scores["clashscore"].mean(), 1),
        "unsatisfied": round(found["unsatisfied"]["decoys"] - found["unsatisfied"]["native"], 1),
        "new_basins": found["new_basins"]["decoys"],
        "medoid": found["torsion_medoid"],
        "r_omega": found["omega_spread"]["with_rmsd"],
    }


def new_suites(native: Native, decoys: Ensemble) -> float:
    """Beyond 6 Å, the percentage of nucleotides with a backbone angle 60° from the native's."""
    angles = native.topology.measure(decoys.coords[decoys.scores["rmsd"] > 6])
    is_new = (np.abs(wrap(angles - native.angles))[..., :6] > np.radians(60)).any(axis=-1)
    return round(100 * float(is_new.mean()), 1)


def short_bonds(decoys: Ensemble) -> float:
    """Of the N···O pairs within 3.5 Å whose residues are not neighbours, the % under 2.7 Å."""
    element, number = decoys.atoms["element"].to_numpy(), decoys.atoms["resseq"].to_numpy()
    distances = []
    for coords in decoys.coords:
        pairs = KDTree(coords).query_pairs(3.5, output_type="ndarray")
        is_bond = (np.sort(element[pairs], axis=1) == ["N", "O"]).all(axis=1)
        pairs = pairs[is_bond & (np.ptp(number[pairs], axis=1) > 1)]
        distances.append(np.linalg.norm(np.subtract(*coords[pairs.T]), axis=1))
    return round(100 * float(np.mean(np.concatenate(distances) < 2.7)), 1)


def from_sequence(shared: Path, folder: Path, n: int = 8) -> None:
    rows = {}
    for kind in ("open", "compact"):
        decoys = tm.decoys_from_sequence(UBIQUITIN, n, random_state=0, compact=kind == "compact")
        decoys.write(folder / "decoys.pdb")
        rows[kind] = {
            "clashscore": judge(shared, "hydrogens").judge(folder / "decoys.pdb")["clashscore"],
            "short_bonds": short_bonds(decoys),
            "density": round(decoys.scores["log_density"].mean() / len(UBIQUITIN), 2),
        }
    show("From the sequence of ubiquitin", rows)


def tetraloop(folder: Path, n_built: int = 30, n_completed: int = 50) -> None:
    """The share of UUCG hairpins with a syn guanine; the completions rebuild the first's loop."""

    def share_syn(models: Ensemble) -> Figures:
        models.write(folder / "hairpins.pdb")
        table = tm.read_angles(folder / "hairpins.pdb", models="all")
        chi = table.loc[table["resseq"] == 8, "chi"].to_numpy()
        return {"n": len(chi), "syn": round(float(np.mean(np.cos(chi - np.pi / 4) > 0.3)), 2)}

    built = tm.decoys_from_sequence(HAIRPIN, n_built, random_state=0, base_pairs=BRACKETS)
    is_stem = ~built.atoms["resseq"].between(5, 8).to_numpy()
    Ensemble(built.coords[:1, is_stem], built.atoms[is_stem]).write(folder / "stem.pdb")
    completed = tm.complete(folder / "stem.pdb", n_completed, sequence=HAIRPIN, random_state=0)
    show("The UUCG hairpin", {"built": share_syn(built), "completed": share_syn(completed)})


def amber_energy(path: Path) -> float:
    """In kcal/mol, under Amber14 with implicit water, after a short minimisation."""
    import openmm
    from openmm import app, unit

    lines = path.read_text().splitlines(keepends=True)
    structure = app.PDBFile(StringIO("".join(line for line in lines if line[:4] in "ATOM TER ")))
    modeller = app.Modeller(structure.topology, structure.positions)
    field = app.ForceField("amber14-all.xml", "implicit/obc2.xml")
    platform = openmm.Platform.getPlatformByName("CPU")
    modeller.addHydrogens(platform=platform)
    system = field.createSystem(modeller.topology)
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), platform)
    context.setPositions(modeller.positions)
    openmm.LocalEnergyMinimizer.minimize(context, maxIterations=MINIMISER_STEPS)
    energy = context.getState(getEnergy=True).getPotentialEnergy()
    return float(energy.value_in_unit(unit.kilocalorie_per_mole))


def force_field(shared: Path, folder: Path, n: int = N_MINIMISED) -> None:
    """A measure that nothing here was tuned on. It needs OpenMM."""
    source = shared / "peer_decoys" / "1aaj"

    def energy_of(structure: Any) -> float:
        tm.complete(structure, random_state=0).write(folder / "whole.pdb")
        return amber_energy(folder / "whole.pdb")

    ours = tm.decoys_from_structure(source / "native.pdb.gz", n, random_state=0)
    native, energies = energy_of(source / "native.pdb.gz"), {"torsionmix": [], "Rosetta": []}
    theirs = sorted((source / "decoys").iterdir())
    for coords, path in zip(ours.coords, theirs[:: len(theirs) // n], strict=False):
        Ensemble(coords[None], ours.atoms).write(folder / "decoy.pdb")
        energies["torsionmix"].append(energy_of(folder / "decoy.pdb") - native)
        energies["Rosetta"].append(energy_of(path) - native)
    rows = pd.DataFrame(energies).agg(["mean", "min", "max"]).round().T.to_dict("index")
    show("Amber14 energy of decoys of 1aaj, in kcal/mol above the native", rows)
