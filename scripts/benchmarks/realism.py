"""Decoys: whether simple features give their native away, beside other programs' decoys."""

import csv
import runpy
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import torsionmix as tm
from benchmarks.decoys import DATA, TRNA, Figures, show
from torsionmix.decoys.polymer_models import MoleculeModel
from torsionmix.structure.dot_bracket import parse_base_pairs
from torsionmix.structure.ensemble import Ensemble
from torsionmix.structure.measures import fitted_rmsd
from torsionmix.structure.preparation.native import read_native
from torsionmix.structure.residues import RESIDUES
from torsionmix.structure.sequences import parse_sequence

N_DECOYS = 14
#: Of each polymer: how many test chains, and their least and greatest length.
CHAINS = {"protein": (12, 50, 160), "rna": (6, 25, 100)}
SECONDARY_STRUCTURES = {
    "hairpin": ("GGGCGCAAGCCU", "((((....))))"),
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


class Judge:
    """The shared judge of realism, given the standard residues of ensembles."""

    def __init__(self, shared: Path, folder: Path) -> None:
        self.of_files = runpy.run_path(str(shared / "tools" / "judge_realism.py"))["judge"]
        self._folder = folder

    def __call__(self, decoys: Ensemble, native: np.ndarray) -> dict[str, Any]:
        paths = self._folder / "decoys.pdb", self._folder / "native.pdb"
        for coords, path in zip((decoys.coords, native[None]), paths, strict=True):
            Ensemble(coords, decoys.atoms).write(path)
        return dict(self.of_files(paths[:1], paths[1]))


def run(shared: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        judge = Judge(shared, Path(folder))
        for polymer in CHAINS:
            held_out(judge, shared, polymer)
        peers(judge, shared)
        compact(judge, shared)
        base_pairs()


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


def other_features(atoms: pd.DataFrame, coords: np.ndarray) -> dict[str, float]:
    """Features that the judge lacks."""
    import biotite.structure as struc

    array = struc.AtomArray(len(atoms))
    array.coord, array.element = coords, atoms["element"].to_numpy(dtype=str)
    array.res_name = np.full(len(atoms), "UNK")
    area = struc.sasa(array, point_number=50, vdw_radii="Single")
    pairs = KDTree(coords).query_pairs(4.5, output_type="ndarray")
    pairs = pairs[np.ptp(atoms["resseq"].to_numpy()[pairs], axis=1) > 1]
    distances = np.linalg.norm(np.subtract(*coords[pairs.T]), axis=1)
    is_polar = np.isin(array.element, ["N", "O"])
    return {
        "surface": float(np.nansum(area)),
        "buried_polar": float((is_polar & (area < 1)).sum()),
        "short_carbon": float(np.mean(distances[~is_polar[pairs].any(axis=1)] < 3.8)),
        "radius": float(np.sqrt(coords.var(axis=0).sum())),
    }


def against_native(judge: Judge, path: Path, chain: str | None, **options: Any) -> Figures:
    native = read_native(path, chain, keep_ligands=False)
    decoys = tm.decoys_from_structure(path, N_DECOYS, random_state=0, chains=chain, **options)
    figures = summary(judge(decoys, native.coords))
    own = other_features(decoys.atoms, native.coords)
    others = pd.DataFrame([other_features(decoys.atoms, coords) for coords in decoys.coords])
    model = MoleculeModel(native.topology.residues, {})
    lead = model.log_density(native.angles[None]) - decoys.scores["log_density"]
    figures["density_z"] = round(lead.mean() / lead.std(), 1)
    rmsd, trace = decoys.scores["rmsd"], decoys.coords[:, native.topology.trace]
    for name in others:
        figures[name] = round(others[name].mean() / own[name], 2)
        figures[f"r_{name}"] = round(others[name].corr(rmsd), 1)
    between = [
        fitted_rmsd(trace[k], trace[k + 1]) / rmsd[k : k + 2].mean() for k in rmsd.index[:-1]
    ]
    return figures | {"between": round(float(np.mean(between)), 2), "made": len(decoys)}


def with_mean(rows: dict[str, Figures]) -> dict[str, Figures]:
    means = pd.DataFrame(rows.values()).mean(numeric_only=True).round(2)
    return rows | {"mean": means.to_dict()}


def held_out(judge: Judge, shared: Path, polymer: str) -> None:
    rows = {
        f"{path.name[:4]} {chain}": against_native(judge, path, chain)
        for path, chain in held_out_chains(shared, polymer)
    }
    show(f"Test chains of {polymer}, relative to the native (r: with the RMSD)", with_mean(rows))


def peers(judge: Judge, shared: Path) -> None:
    rows = {}
    for native in sorted((shared / "peer_decoys").glob("*/native.pdb.gz")):
        name, theirs = native.parent.name, sorted((native.parent / "decoys").iterdir())
        rows[f"{name}, peer"] = summary(judge.of_files(theirs, native))
        rows[name] = against_native(judge, native, None)
        rows[f"{name}, loose"] = against_native(judge, native, None, loose=True)
    show("Beside other programs' decoys", rows)


def compact(judge: Judge, shared: Path, n: int = 3) -> None:
    """The judge gives the features of whatever it takes for the native."""

    def features(atoms: pd.DataFrame, coords: np.ndarray) -> Figures:
        swollen = Ensemble(1.15 * coords[None], atoms)
        report = judge(swollen, coords)["native"]
        return {name: own["value"] for name, own in report.items()}

    rows: dict[str, list[Figures]] = {"crystals": [], "compact decoys": []}
    for path, chain in list(held_out_chains(shared, "protein"))[::2]:
        native = read_native(path, chain, keep_ligands=False)
        rows["crystals"].append(features(native.ensemble(native.coords[None]).atoms, native.coords))
        names = [name for name in native.topology.residues["parent"] if name in RESIDUES]
        decoys = tm.decoys_from_sequence(names, n, random_state=0, compact=True)
        rows["compact decoys"] += [features(decoys.atoms, coords) for coords in decoys.coords]
    means = {k: pd.DataFrame(own).fillna(0).mean().round(2).to_dict() for k, own in rows.items()}
    show("Compact decoys, beside the crystals of their sequences", means)


def base_pairs(n: int = 20, n_cloverleaves: int = 200) -> None:
    crystal = read_native(DATA / "1ehz.pdb.gz", None, keep_ligands=False)
    rows: dict[str, Figures] = {}
    for name, (sequence, brackets) in SECONDARY_STRUCTURES.items():
        count = n_cloverleaves if sequence == TRNA else n
        decoys = tm.decoys_from_sequence(sequence, count, None, 0, base_pairs=brackets)
        rows[name] = {"n": len(decoys), "formed": share_formed(decoys, sequence, brackets)}
        if sequence == TRNA:
            trace = decoys.coords[:, decoys.atoms["name"] == "C4'"]
            rmsd = fitted_rmsd(trace, crystal.coords[crystal.topology.trace])
            rows[name] |= {"best_rmsd": rmsd.min().round(1), "median": np.median(rmsd).round(1)}
    show("RNA from its base pairs (RMSD to 1ehz)", rows)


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
