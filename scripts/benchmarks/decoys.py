"""Decoys: what gives their native away, their geometry, and the time that they take."""

import csv
import os
import random
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from importlib import import_module
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import torsionmix as tm
from torsionmix._circle import wrap
from torsionmix.decoys.polymer_models import MoleculeModel
from torsionmix.structure.dot_bracket import parse_base_pairs
from torsionmix.structure.ensemble import Ensemble
from torsionmix.structure.measures import fitted_rmsd
from torsionmix.structure.preparation.native import Native, read_native
from torsionmix.structure.sequences import parse_sequence

DATA = Path(__file__).resolve().parents[2] / "data"
UBIQUITIN = "MQIFVKTLTGKTITLEVEPSDTIENVKAKIQDKEGIPPDQQRLIFAGKQLEDGRTLSDYNIQKESTLHLVLRLRGG"
TRNA = "GCGGAUUUAGCUCAGUUGGGAGAGCGCCAGACUGAAGAUCUGGAGGUCCUGUGUUCGAUCCACAGAAUUCGCACCA"
HAIRPIN, BRACKETS = "GGACUUCGGUCC", "((((....))))"
N_DECOYS = {"protein": 14, "rna": 7}
#: Of each polymer: how many test chains, and their least and greatest length.
CHAINS = {"protein": (12, 50, 160), "rna": (6, 25, 100)}
SECONDARY_STRUCTURES = {
    "three-way junction": (
        "GGCAGAGCUCGAAAGAGCAAGCGGUUCGCCGCAUGCC",
        "((((..((((....))))..((((....)))).))))",
    ),
    "cloverleaf": (
        TRNA,
        "(((((((..((((........)))).(((((.......))))).....(((((.......))))))))))))....",
    ),
}
SHOWN = {
    "hydrogen_bonds_ratio": "bonds",
    "strand_kept": "strand",
    "helix_kept": "helix",
    "hydrophobic_burial_ratio": "burial",
    "canonical_pairs_kept": "pairs",
    "stacked_pairs_ratio": "stacks",
    "contacts_per_atom_ratio": "contacts",
}
#: The steps of OpenMM's minimiser, its cutoff in nm, and the decoys of each set that it is given.
MINIMISER_STEPS, CUTOFF, N_MINIMISED = 200, 1.2, 4
#: For implicit water: each element's Bondi radius in nm, and its screening factor in the OBC model.
BORN = {
    "H": (0.12, 0.85),
    "C": (0.17, 0.72),
    "N": (0.155, 0.79),
    "O": (0.15, 0.85),
    "S": (0.18, 0.96),
}
Figures = dict[str, Any]


def run(shared: Path) -> None:
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        folder = Path(name)
        for polymer in CHAINS:
            held_out(shared, folder, polymer)
        from_sequence(shared, folder)
        tetraloop(folder)
        base_pairs()
        force_field(shared, folder)
        commands(folder)


def show(title: str, rows: dict[str, Figures]) -> None:
    print(
        f"\n{title}\n{pd.DataFrame.from_dict(rows, orient='index').fillna('').to_string()}",
        flush=True,
    )


def judge(shared: Path, name: str) -> Any:
    """One of the shared judges, which import each other."""
    if str(shared / "tools") not in sys.path:
        sys.path.append(str(shared / "tools"))
    return import_module(f"judge_{name}")


def held_out_chains(shared: Path, polymer: str) -> Iterator[tuple[Path, str]]:
    """Chains of a moderate length, evenly spaced in the list of test files."""
    folder, (n, shortest, longest) = shared / "corpus" / polymer, CHAINS[polymer]
    listed = csv.DictReader((folder / "MANIFEST.tsv").read_text().splitlines(), delimiter="\t")
    found = []
    for row in listed:
        path, chain = folder / "test" / row["file"], row["nr_chains"].split(",")[0]
        if row["split"] == "test" and chain:
            length = len(tm.read_angles(path, chains=chain))
            if shortest <= length <= longest:
                found.append((path, chain))
    yield from (found[k * len(found) // n] for k in range(n))


def summary(report: dict[str, Any]) -> Figures:
    overall = report["bands"]["overall"]
    z, feature = max((abs(own["z"] or 0), name) for name, own in report["native"].items())
    shown = {short: round(overall[key], 2) for key, short in SHOWN.items() if key in overall}
    return shown | {"largest_z": z, "of": feature}


def held_out(shared: Path, folder: Path, polymer: str) -> None:
    rows = {
        f"{path.name[:4]} {chain}": near_native(shared, folder, path, chain, N_DECOYS[polymer])
        for path, chain in held_out_chains(shared, polymer)
    }
    rows["mean"] = pd.DataFrame(rows.values()).mean(numeric_only=True).round(2).to_dict()
    show(f"Test chains of {polymer}, from 1 to 8 Å", rows)


def geometry(shared: Path, native: Path, decoys: Path) -> Figures:
    """What the decoys' geometry gains or loses on the native's."""
    ours, own = (judge(shared, "decoys").judge([path], native) for path in (decoys, native))
    keys = "bond_error_max", "wrong_centres", "rama_outlier_pct", "rotamer_outlier_pct", "suite_pct"
    return {key: round(ours[key] - own[key], 3) for key in keys if ours.get(key) is not None}


def near_native(shared: Path, folder: Path, path: Path, chain: str, n: int) -> Figures:
    native = read_native(path, chain, keep_ligands=False)
    decoys = tm.decoys_from_structure(path, n, random_state=0, chains=chain)
    files = folder / "native.pdb", folder / "decoys.pdb"
    Ensemble(native.coords[None], decoys.atoms).write(files[0])
    Ensemble(decoys.coords, decoys.atoms).write(files[1])
    own = MoleculeModel(native.topology.residues, {}).log_density(native.angles[None])[0]
    lead = (decoys.scores["log_density"].mean() - own) / len(native.angles)
    figures = {"length": len(native.angles), "made": len(decoys), "density": round(lead, 2)}
    figures |= summary(judge(shared, "realism").judge(files[1:], files[0])) | geometry(
        shared, *files
    )
    rmsd, trace = decoys.scores["rmsd"].to_numpy(), decoys.coords[:, native.topology.trace]
    figures["rmsd_miss"] = np.abs(rmsd - 1 - 7 * (np.arange(len(rmsd)) + 0.5) / n).max().round(2)
    # How far each decoy is from the next, as a share of their RMSD from the native.
    between = [
        fitted_rmsd(*trace[k : k + 2]) / rmsd[k : k + 2].mean() for k in range(len(rmsd) - 1)
    ]
    figures["between"] = round(float(np.mean(between)), 2)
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


def base_pairs(n: int = 5) -> None:
    rows: dict[str, Figures] = {}
    for name, (sequence, brackets) in SECONDARY_STRUCTURES.items():
        decoys = tm.decoys_from_sequence(sequence, n, None, 0, base_pairs=brackets)
        rows[name] = {"n": len(decoys), "formed": share_formed(decoys, sequence, brackets)}
    show("RNA from its base pairs", rows)


def share_formed(decoys: Ensemble, sequence: str, brackets: str) -> float:
    """The share of pairs with all their hydrogen bonds under 3.5 Å, and bases within 45°."""
    bonds = {"GC": ["N1 N3", "O6 N4", "N2 O2"], "AU": ["N1 N3", "N6 O4"], "GU": ["N1 O2", "O6 N3"]}
    keys = zip(decoys.atoms["resseq"] - 1, decoys.atoms["name"], strict=True)
    at = dict(zip(keys, decoys.coords.swapaxes(0, 1), strict=True))
    formed = []
    for pair in parse_base_pairs(brackets, parse_sequence(sequence, "rna")):
        i, j = pair if sequence[pair[0]] in "AG" else pair[::-1]
        atoms = map(str.split, bonds[sequence[i] + sequence[j]])
        lengths = [np.linalg.norm(at[i, a] - at[j, b], axis=1) for a, b in atoms]
        u, v = (np.cross(at[k, "C4"] - at[k, "C2"], at[k, "C6"] - at[k, "C2"]) for k in pair)
        cosine = (u * v).sum(axis=1) / np.linalg.norm(u, axis=1) / np.linalg.norm(v, axis=1)
        formed.append((np.max(lengths, axis=0) < 3.5) & (np.abs(cosine) > np.sqrt(0.5)))
    return round(float(np.mean(formed)), 3)


def amber_energy(path: Path) -> float:
    """In kcal/mol, under Amber14 with implicit water, after a short minimisation."""
    import openmm
    from openmm import app, unit

    lines = path.read_text().splitlines(keepends=True)
    structure = app.PDBFile(StringIO("".join(line for line in lines if line[:4] in "ATOM TER ")))
    modeller = app.Modeller(structure.topology, structure.positions)
    platform = openmm.Platform.getPlatformByName("CPU")
    platform.setPropertyDefaultValue("Threads", "1")
    random.seed(0)  # OpenMM starts the hydrogens at random places.
    modeller.addHydrogens(platform=platform)
    system = app.ForceField("amber14-all.xml").createSystem(
        modeller.topology, nonbondedMethod=app.CutoffNonPeriodic, nonbondedCutoff=CUTOFF
    )
    # This built-in force is many times faster than the custom one of implicit/obc2.xml.
    water = openmm.GBSAOBCForce()
    water.setNonbondedMethod(water.CutoffNonPeriodic)
    water.setCutoffDistance(CUTOFF)
    nonbonded = next(f for f in system.getForces() if isinstance(f, openmm.NonbondedForce))
    nonbonded.setReactionFieldDielectric(1.0)
    for atom in modeller.topology.atoms():
        charge = nonbonded.getParticleParameters(atom.index)[0]
        water.addParticle(charge, *BORN[atom.element.symbol])
    system.addForce(water)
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
    rows = {
        name: {"mean": round(np.mean(own)), "each": np.round(own).tolist()}
        for name, own in energies.items()
    }
    show("Amber14 energy of decoys of 1aaj, in kcal/mol above the native", rows)


def commands(folder: Path) -> None:
    """Time the command on two threads: with Numba's cache empty, and again."""
    requests = {
        "100 from 1ubq (target 30 s)": [str(DATA / "1ubq.pdb.gz"), "-n", "100"],
        "100 from 1ehz": [str(DATA / "1ehz.pdb.gz"), "-n", "100"],
        "1,000 open": ["--sequence", UBIQUITIN, "-n", "1000"],
    }
    rows: dict[str, Figures] = {name: {} for name in requests}
    for number, (name, request) in enumerate(requests.items()):
        command = [sys.executable, "-m", "torsionmix", "decoys", *request, "--seed", "0", "-q"]
        command += ["--jobs", "2", "-o", str(folder / "timed.pdb")]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / f"cache{number}")}
        for turn in ("first", "later"):
            before = os.times()
            subprocess.run(command, env=environment, check=True)
            spent = np.subtract(os.times(), before)
            rows[name] |= {
                f"{turn}_wall": spent[4].round(1),
                f"{turn}_cpu": spent[2:4].sum().round(1),
            }
    show("Seconds for the whole command", rows)
