"""Whether OpenMM and GROMACS take a structure file, once its ligands and water are removed."""

import re
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import gemmi
from openmm import Platform, app

HAS_GROMACS = shutil.which("gmx") is not None
PDB2GMX = "gmx -quiet pdb2gmx -nice 0 -f in.pdb -ff amber99sb-ildn -water tip3p -ignh"


def openmm_refusal(path: Path) -> str:
    """Why OpenMM cannot make an Amber14 system of the file, or "" if it can."""
    ligands = {
        (chain.name, str(residue.seqid.num), residue.name)
        for chain in gemmi.read_structure(str(path))[0]
        for residue in chain
        if residue.het_flag == "H"
    }
    names = {name for *_, name in ligands}
    try:
        with warnings.catch_warnings(action="ignore"):
            file = (app.PDBxFile if path.suffix == ".cif" else app.PDBFile)(str(path))
        modeller = app.Modeller(file.topology, file.positions)
        modeller.delete([one for one in file.topology.residues() if one.name in names])
        # Relaxing the hydrogens takes most of the time, and has no part in matching the templates.
        with mock.patch.object(app.modeller, "LocalEnergyMinimizer"):
            modeller.addHydrogens(platform=Platform.getPlatformByName("Reference"))
        app.ForceField("amber14-all.xml").createSystem(modeller.topology)
    except (ValueError, KeyError) as error:
        return str(error).partition("  For more")[0]
    return ""


def pdb2gmx_refusal(path: Path) -> str:
    """Why ``gmx pdb2gmx`` cannot make a topology of the file, or "" if it can."""
    if path.suffix == ".cif":  # which GROMACS does not read
        structure = gemmi.read_structure(str(path))
        structure.shorten_chain_names()
        text = structure.make_pdb_string()
    else:
        text = path.read_text(encoding="utf-8")
    lines = [line for line in text.splitlines(keepends=True) if not line.startswith("HETATM")]
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "in.pdb").write_text("".join(lines), encoding="utf-8")
        done = subprocess.run(
            PDB2GMX.split(), cwd=folder, input="", capture_output=True, text=True, check=False
        )
    if done.returncode == 0:
        return ""
    cause = re.search(
        r"(?:Fatal error|Inconsistency in user input):(.*?)For more", done.stderr, re.S
    )
    return " ".join((cause[1] if cause else done.stderr[-300:]).split())
