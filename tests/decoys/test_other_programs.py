"""Decoys go straight into the programs that simulate and analyse structures."""

import re
import shutil
import subprocess

import biotite.structure.io
import gemmi
import numpy as np
import pandas as pd
import pytest
from Bio import SeqIO
from Bio.PDB import MMCIFParser, PDBParser
from biotite.structure.io import pdbx
from openmm import Platform, app
from scipy.optimize import least_squares

import torsionmix as tm
from torsionmix.structure.building.chain_builder import ChainBuilder
from torsionmix.structure.preparation.native import read_native

pytestmark = pytest.mark.filterwarnings("ignore::torsionmix.TorsionmixWarning")

SEQUENCES = {
    "protein": ["MQIFVK"],
    "capped": ["XPQIFVKX"],
    "rna": ["GGCAUC"],
    "dna": ["GATC"],
    "complex": ["MKV", "GCU"],
    "cyclic": ["GSGKGAGS"],
    "disulfide": ["CGSGKGAC"],
}
# Bonds between residues that are not neighbours, by residue index and atom name.
LINKS = {"cyclic": [{(0, "N"), (7, "C")}], "disulfide": [{(0, "SG"), (7, "SG")}]}


def ring(sequence, distances):
    """The angles of a peptide that has these distances from its last residue to its first."""
    builder = ChainBuilder([gemmi.expand_one_letter(x, gemmi.ResidueKind.AA) for x in sequence])
    last = np.array([np.flatnonzero(builder.names == name)[-1] for name, _ in distances])
    first = np.array([np.flatnonzero(builder.names == name)[0] for _, name in distances])
    start = np.radians([[-120, 150], [-60, -30], [-90, 0], [-140, 160]] * 2).ravel()

    def misfits(rows):
        angles = np.repeat(builder.usual[None], len(rows), axis=0)
        angles[..., :2] = rows.reshape(len(rows), -1, 2)
        coords = builder.build(angles)
        lengths = np.linalg.norm(coords[:, last] - coords[:, first], axis=2)
        return np.hstack([lengths - list(distances.values()), 0.02 * (rows - start)])

    def jacobian(free, step=1e-7):
        return (misfits(free + step * np.eye(len(free))) - misfits(free[None])).T / step

    solution = least_squares(lambda free: misfits(free[None])[0], start, jacobian, max_nfev=40).x
    return pd.DataFrame(solution.reshape(-1, 2), columns=["phi", "psi"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two decoys of each kind of molecule, in both formats."""
    folder = tmp_path_factory.mktemp("decoys")
    peptide_bond = {("C", "N"): 1.33, ("CA", "N"): 2.43, ("C", "CA"): 2.43, ("O", "N"): 2.25}
    disulfide = {("SG", "SG"): 2.04, ("CB", "SG"): 3.05, ("SG", "CB"): 3.05}
    both = pd.DataFrame({"resname": ["MET", "LYS", "VAL", "G", "C", "U"], "chain": list("HHHLLL")})
    natives = {
        "complex": tm.build(both.assign(phi=[-1.1] * 3 + [np.nan] * 3, delta=1.4), ends="standard"),
        "cyclic": tm.build(ring("GSGKGAGS", peptide_bond | {("CA", "CA"): 3.8}), "GSGKGAGS"),
        "disulfide": tm.build(ring("CGSGKGAC", disulfide), "CGSGKGAC", ends="standard"),
    }
    made = {
        "protein": tm.decoys_from_sequence("MQIFVK", 2, random_state=0),
        "capped": tm.decoys_from_sequence("PQIFVK", 2, random_state=0, ends="capped"),
        "rna": tm.decoys_from_sequence("GGCAUC", 2, random_state=0),
        "dna": tm.build(pd.DataFrame({"delta": [2.3] * 8}), "GATC", polymer="dna", ends="standard"),
    }
    for kind, native in natives.items():
        # A chain id other than A shows whether OpenMM can look up the links.
        native.atoms["chain"] = native.atoms["chain"].replace("A", "X")
        native.write(folder / "native.pdb")
        made[kind] = tm.decoys_from_structure(
            folder / "native.pdb", 2, side_chains=True, random_state=0
        )
    for kind, decoys in made.items():
        for suffix in "pdb", "cif":
            decoys.write(folder / f"{kind}.{suffix}")
    return folder


@pytest.fixture(params=[f"{kind}.{suffix}" for kind in SEQUENCES for suffix in ("pdb", "cif")])
def path(request, folder):
    return folder / request.param


@pytest.fixture(scope="module")
def amber():
    return app.ForceField("amber14-all.xml")


def test_openmm_makes_an_amber_system(path, amber):
    file = (app.PDBFile if path.suffix == ".pdb" else app.PDBxFile)(str(path))
    bonds = [{(atom.residue.index, atom.name) for atom in bond} for bond in file.topology.bonds()]
    assert [bond for bond in bonds if np.ptp([i for i, _ in bond]) > 1] == LINKS.get(path.stem, [])
    assert file.getNumFrames() == 2 and file.topology.getNumChains() == len(SEQUENCES[path.stem])
    modeller = app.Modeller(file.topology, file.positions)
    modeller.addHydrogens(platform=Platform.getPlatformByName("Reference"))
    if path.stem == "cyclic":
        # OpenMM protonates the first residue as an amine, in any file of a cyclic peptide.
        first = next(modeller.topology.residues())
        modeller.delete([atom for atom in first.atoms() if atom.name in ("H2", "H3")])
    assert amber.createSystem(modeller.topology).getNumParticles() > file.topology.getNumAtoms()


@pytest.mark.parametrize("suffix", ["pdb", "cif"])
def test_a_thiolactone_stays_closed_and_is_written(tmp_path, suffix):
    thioester = {("C", "SG"): 1.78, ("CA", "SG"): 2.72, ("O", "SG"): 2.63, ("C", "CB"): 2.76}
    tm.build(ring("CGSGKGAM", thioester), "CGSGKGAM").write(tmp_path / "native.pdb")
    decoys = tm.decoys_from_structure(tmp_path / "native.pdb", 1, side_chains=True, random_state=0)
    decoys.write(tmp_path / f"decoy.{suffix}")
    (link,) = gemmi.read_structure(str(tmp_path / f"decoy.{suffix}")).connections
    assert (link.partner1.atom_name, link.partner2.atom_name) == ("SG", "C")
    assert link.reported_distance == pytest.approx(1.78, abs=0.1)


@pytest.mark.parametrize("kind", ["rna", "cyclic"])
def test_molecules_without_chain_ids_or_ter_are_told_apart(folder, tmp_path, kind):
    """As in a .gro file, where the numbers run on and only the chemistry shows the ends."""
    model = (folder / f"{kind}.pdb").read_text().partition("ENDMDL")[0]
    lines, n = re.findall("ATOM.*\n", model), len(SEQUENCES[kind][0])
    (tmp_path / "two.pdb").write_text(
        "".join(
            f"{x[:21]} {int(x[22:26]) + n * i:4d}{x[26:30]}{float(x[30:38]) + 60 * i:8.3f}{x[38:]}"
            for i in range(2)
            for x in lines
        )
    )
    native = read_native(tmp_path / "two.pdb", None, keep_ligands=True)
    native.ensemble(native.coords[None]).write(tmp_path / "out.pdb")
    chains = app.PDBFile(str(tmp_path / "out.pdb")).topology.chains()
    assert [(chain.id, len(chain)) for chain in chains] == [("A", n), ("B", n)]


def test_libraries_find_the_sequences(path):
    expected = SEQUENCES[path.stem]
    structure = gemmi.read_structure(str(path))
    lengths = [len(entity.full_sequence) for entity in structure.entities]
    assert (
        lengths == [len(chain.get_polymer()) for chain in structure[0]] == list(map(len, expected))
    )

    parser = PDBParser(PERMISSIVE=False) if path.suffix == ".pdb" else MMCIFParser()
    assert [len(chain) for chain in parser.get_structure("x", path)[1]] == lengths
    records = SeqIO.parse(path, f"{path.suffix[1:]}-seqres")
    assert [len(record) for record in records] == lengths

    assert biotite.structure.io.load_structure(path, include_bonds=True).stack_depth() == 2
    if path.suffix == ".cif":
        found = pdbx.get_sequence(pdbx.CIFFile.read(path)).values()
        assert list(map(str, found)) == [letters.replace("U", "T") for letters in expected]


@pytest.mark.skipif(not shutil.which("mkdssp"), reason="mkdssp is not installed")
@pytest.mark.parametrize("name", ["protein.cif", "capped.pdb", "complex.cif", "disulfide.pdb"])
def test_mkdssp_finds_every_amino_acid(folder, name):
    command = ["mkdssp", "--output-format", "dssp", folder / name]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    n_residues = len(SEQUENCES[name.partition(".")[0]][0].strip("X"))
    assert int(re.search(r"(\d+) .*TOTAL NUMBER OF RESIDUES", output)[1]) == n_residues


@pytest.mark.skipif(not shutil.which("gmx"), reason="GROMACS is not installed")
@pytest.mark.parametrize("kind", SEQUENCES)
def test_pdb2gmx_makes_a_topology(folder, tmp_path, kind):
    command = ["gmx", "pdb2gmx", "-f", folder / f"{kind}.pdb", "-ff", "amber99sb-ildn"]
    subprocess.run([*command, "-water", "none"], cwd=tmp_path, capture_output=True, check=True)
    assert (tmp_path / "topol.top").exists()
