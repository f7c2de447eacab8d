"""Nothing that an entry says is lost between reading it and writing a model of it."""

import gzip
import pickle
import shutil
import subprocess

import biotite.structure as struc
import gemmi
import numpy as np
import pandas as pd
import pytest
from biotite.structure.info import bonds_in_residue
from biotite.structure.io import pdb, pdbx

import torsionmix as tm
from torsionmix.structure.preparation.native import assemble_native
from torsionmix.structure.reading.molecules import read_molecule
from torsionmix.structure.residues import RESIDUES, bond_type

both_formats = pytest.mark.parametrize("suffix", ["pdb", "cif"])
TWOFOLD = [[-1, 0, 0, 10.5], [0, 1, 0, 0], [0, 0, -1, -3.25]]


@pytest.fixture(scope="module")
def lysozyme(data):
    """The lines of an entry with a cell, an assembly and four disulfides, less its water."""
    lines = gzip.decompress((data / "1dpx.pdb.gz").read_bytes()).decode().splitlines()
    return [x for x in lines if x[17:20] != "HOH" and not x.startswith(("CONECT", "END", "MASTER"))]


@pytest.fixture
def rewritten(tmp_path):
    """Prepare a file, or PDB lines, for modelling, and read what is written with gemmi."""

    def rewrite(source, suffix="pdb", chains=None):
        if isinstance(source, list):
            (tmp_path / "in.pdb").write_text("\n".join(source) + "\n")
            source = tmp_path / "in.pdb"
        native = assemble_native(read_molecule(source), chains, keep_water=True)
        native.warn_of_broken_links()
        native.ensemble(native.coords[None]).write(tmp_path / f"out.{suffix}")
        return gemmi.read_structure(str(tmp_path / f"out.{suffix}"))

    return rewrite


def links(structure):
    kinds = gemmi.ConnectionType.Covale, gemmi.ConnectionType.Disulf
    ends = ((c.partner1, c.partner2) for c in structure.connections if c.type in kinds)
    return sorted(tuple(sorted(p.res_id.seqid.num for p in pair)) for pair in ends)


def position(lines, atom):
    """Of the atom whose line has this text, such as "SG  CYS A   6"."""
    line = next(x for x in lines if x.startswith("ATOM") and atom in x)
    return np.array([line[30:38], line[38:46], line[46:54]], dtype=float)


def hetatm(name, resname, number, place, occupancy=1.0, altloc=" "):
    x, y, z = place
    return (
        f"HETATM 9999  {name:<3}{altloc}{resname:>3} A{number:4d}    {x:8.3f}{y:8.3f}{z:8.3f}"
        f"{occupancy:6.2f} 20.00           {name[0]}"
    )


def link(first, second, symmetry="  1555"):
    """A LINK record for two atoms, each given as its 15 columns."""
    return f"LINK        {first:30}{second:17}  1555 {symmetry}"


def with_sulfur_moved(lines, length, altloc=" ", occupancy=1.0):
    """The line of Cys 6's SG, this far from its partner's."""
    own, partner = position(lines, "SG  CYS A   6"), position(lines, "SG  CYS A 127")
    carbon = position(lines, "CB  CYS A   6")
    axis = carbon - position(lines, "CA  CYS A   6")
    turns = np.linspace(0, 2 * np.pi, 360)
    trials = [struc.rotate_about_axis(own, axis, turn, carbon) for turn in turns]
    best = min(trials, key=lambda place: abs(np.linalg.norm(place - partner) - length))
    return "ATOM  " + hetatm("SG", "CYS", 6, best, occupancy, altloc)[6:]


DISULFIDES = [(6, 127), (30, 115), (64, 80), (76, 94)]


@pytest.fixture(scope="module", params=["pdb", "cif", "bcif"])
def entry(request, lysozyme, tmp_path_factory):
    """Lysozyme with a stretched disulfide, charges, occupancies and a dimer, in each format."""
    stretched = with_sulfur_moved(lysozyme, 3.0)
    lines = [stretched if x.startswith("ATOM") and "SG  CYS A   6" in x else x for x in lysozyme]
    structure = gemmi.read_pdb_string("\n".join(lines))
    structure.remove_alternative_conformations()
    chain = structure[0]["A"]
    chain[0]["NZ"][0].charge, chain[6]["OE2"][0].charge = 1, -1
    chain[0]["NZ"][0].occ, chain[1]["CB"][0].occ = 0.0, 0.35
    operator = gemmi.Assembly.Operator()
    operator.transform.mat.fromlist(np.array(TWOFOLD)[:, :3].tolist())
    operator.transform.vec.fromlist(np.array(TWOFOLD)[:, 3].tolist())
    structure.assemblies[0].generators[0].operators.append(operator)
    structure.raw_remarks = []
    structure.setup_entities()
    structure.assign_label_seq_id()
    path = tmp_path_factory.mktemp("entry") / f"entry.{request.param}"
    if request.param == "pdb":
        structure.write_pdb(str(path))
        return path, structure
    structure.make_mmcif_document().write_file(str(path.with_suffix(".cif")))
    if request.param == "bcif":
        block, binary = pdbx.CIFFile.read(path.with_suffix(".cif")).block, pdbx.BinaryCIFBlock()
        for name, category in block.items():
            columns = {item: column.as_array() for item, column in category.items()}
            binary[name] = pdbx.BinaryCIFCategory(columns)
        pdbx.BinaryCIFFile({"entry": binary}).write(path)
    return path, structure


def assert_says_the_same(ours, theirs):
    assert ours.cell.parameters == pytest.approx(theirs.cell.parameters)
    assert (ours.spacegroup_hm, ours.info["_cell.Z_PDB"]) == ("P 43 21 2", "8")
    assert links(ours) == DISULFIDES
    found, stated = (
        {(x.residue.seqid.num, x.atom.name): (x.atom.occ, x.atom.charge) for x in s[0].all()}
        for s in (ours, theirs)
    )
    for key in (1, "NZ"), (1, "N"), (2, "CB"), (7, "OE2"):
        assert found[key] == stated[key]
    (generator,) = ours.assemblies[0].generators
    transform = generator.operators[1].transform
    assert np.c_[transform.mat.tolist(), transform.vec.tolist()].tolist() == TWOFOLD
    dimer = gemmi.make_assembly(ours.assemblies[0], ours[0], gemmi.HowToNameCopiedChain.AddNumber)
    assert dimer.count_atom_sites() == 2 * ours[0].count_atom_sites()


@both_formats
def test_cell_links_charges_occupancies_and_assemblies_are_kept(entry, rewritten, suffix, tmp_path):
    path, structure = entry
    assert_says_the_same(rewritten(path, suffix), structure)
    shutil.copy(tmp_path / f"out.{suffix}", tmp_path / f"again.{suffix}")
    assert_says_the_same(rewritten(tmp_path / f"again.{suffix}"), structure)


@pytest.mark.filterwarnings("ignore::torsionmix.TorsionmixWarning")
@pytest.mark.parametrize("entry", ["cif"], indirect=True)
def test_decoys_and_completed_structures_keep_them_too(entry, tmp_path):
    path, structure = entry
    decoys = tm.decoys_from_structure(path, 1, residues="13", side_chains=True, random_state=0)
    for made in decoys, tm.complete(path, random_state=0):
        made.write(tmp_path / "out.pdb")
        assert_says_the_same(gemmi.read_structure(str(tmp_path / "out.pdb")), structure)
    assert pdb.PDBFile.read(tmp_path / "out.pdb").list_assemblies() == ["1"]


def test_an_assembly_that_lost_a_chain_is_left_out(data, rewritten, caplog):
    caplog.set_level("INFO")
    assert len(rewritten(data / "3al1.pdb.gz").assemblies) == 1
    assert not rewritten(data / "3al1.pdb.gz", chains="A").assemblies
    assert "left out biological assembly 1" in caplog.text


def test_a_product_of_operators_is_applied_from_the_right(data, tmp_path):
    text = gzip.decompress((data / "1ehz.cif.gz").read_bytes()).decode()
    block = gemmi.cif.read_string(text).sole_block()
    items = [f"matrix[{i}][{j}]" for i in "123" for j in "123"] + [f"vector[{i}]" for i in "123"]
    loop = block.init_mmcif_loop("_pdbx_struct_oper_list.", ["id", *items])
    for name, scale, shift in ("1", 1, 0), ("2", 1, 5), ("X0", -1, 0):
        loop.add_row([name, *map(str, (scale * np.eye(3)).ravel()), str(shift), "0", "0"])
    block.set_pair("_pdbx_struct_assembly_gen.oper_expression", "(X0)(1-2)")
    (tmp_path / "a.cif").write_text(block.as_string())
    ((part,),) = (a.parts for a in read_molecule(tmp_path / "a.cif").records.assemblies)
    assert part.chains == ("A",) and part.operators[:, 0].tolist() == [
        [-1, 0, 0, 0],
        [-1, 0, 0, -5],
    ]


def test_unreadable_operators_are_said_to_be_left_out(lysozyme, rewritten):
    with pytest.warns(tm.TorsionmixWarning, match="left out the biological assemblies"):
        assert not rewritten([x for x in lysozyme if "BIOMT2" not in x]).assemblies


def test_the_location_that_makes_a_declared_disulfide_is_chosen(lysozyme, rewritten):
    k = next(i for i, x in enumerate(lysozyme) if x.startswith("ATOM") and "SG  CYS A   6" in x)
    both = with_sulfur_moved(lysozyme, 4.0, "A", 0.7), with_sulfur_moved(lysozyme, 2.0, "B", 0.3)
    structure = rewritten([*lysozyme[:k], *both, *lysozyme[k + 1 :]])
    assert structure.connections[0].reported_distance == pytest.approx(2.0, abs=0.05)
    assert structure[0]["A"][5]["SG"][0].occ == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (link(" NZ  LYS A   1 ", " CG  ASP A 101 "), r"not bonded .*NZ of LYS A:1 .*\d\d\.\d Å"),
        (link(" NZ  LYS A   1 ", " CD  GLU A   7 ", "  6445"), "to neighbours in the crystal"),
    ],
)
def test_a_link_that_cannot_be_a_bond_is_named(lysozyme, rewritten, record, message):
    with pytest.warns(tm.TorsionmixWarning, match=message):
        assert links(rewritten([record, *lysozyme])) == DISULFIDES


def test_distances_make_links_only_where_no_record_does(lysozyme, rewritten):
    def adduct(number, residue):
        tip, stem = (position(lysozyme, f"{name}  LYS A{residue:4d}") for name in ("NZ", "CE"))
        return hetatm("C1", "LIG", number, 2 * tip - stem)

    lines = [x for x in lysozyme if not x.startswith("SSBOND")] + [adduct(301, 33), adduct(302, 13)]
    assert links(rewritten(lines)) == sorted([*DISULFIDES, (33, 301), (13, 302)])
    with pytest.warns(tm.TorsionmixWarning, match="did not bond .*NZ of LYS A:13"):
        found = links(rewritten([link(" NZ  LYS A  33 ", " C1  LIG A 301 "), *lines]))
    assert found == sorted([*DISULFIDES, (33, 301)])
    # Records that name nothing in the file are those of another numbering.
    assert (13, 302) in links(rewritten([link(" NZ  LYS B   1 ", " C1  LIG B 301 "), *lines]))


@pytest.mark.parametrize(
    ("first", "second", "is_bonded"),
    [
        (("O", "HOH", 1.0), ("O", "HOH", 1.0), False),
        (("C7", "LIG", 1.0), ("O", "HOH", 1.0), False),
        (("C7", "LIG", 0.5), ("C9", "LIG", 0.5), False),
        (("C7", "LIG", 1.0, "A"), ("C9", "LIG", 1.0, "B"), False),
        (("C7", "LIG", 0.5, "A"), ("C9", "LIG", 0.5, "A"), True),
        (("O4", "NAG", 0.5), ("C1", "NAG", 0.5), True),
        (("C7", "LIG", 1.0), ("C9", "LIG", 1.0), True),
    ],
)
def test_water_and_alternatives_are_never_bonded(lysozyme, rewritten, first, second, is_bonded):
    groups = [
        hetatm(*atom[:2], 301 + k, (90 + 1.5 * k, 0, 0), *atom[2:])
        for k, atom in enumerate((first, second))
    ]
    peptide = [x for x in lysozyme if x.startswith("ATOM")][:30]
    assert links(rewritten(peptide + groups)) == ([(301, 302)] if is_bonded else [])


@both_formats
@pytest.mark.parametrize("names", ["C C C C O C C N", "C C O O", "C1 C2 C1 O1"])
def test_a_ligand_whose_atoms_share_names_keeps_them_all(lysozyme, rewritten, names, suffix):
    places = [(90 + 1.25 * k, 0.8 * (k % 2), 0) for k in range(8)]
    ligand = [hetatm(n, "UNL", 301, x) for n, x in zip(names.split(), places, strict=False)]
    structure = rewritten([x for x in lysozyme if x.startswith("ATOM")][:30] + ligand, suffix)
    assert [atom.name for atom in structure[0]["A"][-1]] == names.split()


def test_a_free_amino_acid_with_a_link_is_still_a_ligand(lysozyme, rewritten):
    places = {"N": (90, 1.3, 0), "CA": (90.7, 0, 0), "C": (92.2, 0, 0), "OXT": (92.9, 1.1, 0)}
    ligands = [hetatm(name, "DAL", 301, place) for name, place in places.items()]
    ligands.append(hetatm("O1", "PER", 302, (92.2, 0, 1.8)))
    peptide = [x for x in lysozyme if x.startswith("ATOM")][:30]
    (chain,) = rewritten([*peptide, "TER", *ligands], "cif")[0]
    assert [residue.name for residue in chain.get_ligands()] == ["DAL", "PER"]


def test_nothing_is_built_where_a_link_stands(lysozyme, rewritten):
    """The lysine's nitrogen is near to where the glutamate's second oxygen would be."""
    carbon, oxygen = position(lysozyme, "CD  GLU A   7"), position(lysozyme, "OE2 GLU A   7")
    amine = hetatm("N1", "LIG", 301, carbon + 1.3 * (oxygen - carbon) + 0.2)
    lines = [link(" CD  GLU A   7 ", " N1  LIG A 301 "), *lysozyme, amine]
    structure = rewritten([x for x in lines if "OE2 GLU A   7" not in x])
    assert (7, 301) in links(structure) and not structure[0]["A"][6].find_atom("OE2", "*")


# Molecules without a crystal, and the bonds of mmCIF files.


@pytest.fixture(scope="module")
def peptide():
    angles = pd.DataFrame({"phi": [-1.1] * 6, "psi": 2.4, "omega": np.pi})
    return tm.build(angles, "AGAGAG", ends="capped")


def test_without_a_crystal_the_cell_holds_the_molecule(peptide, rewritten, tmp_path):
    peptide.write(tmp_path / "a.pdb")
    cell = gemmi.read_structure(str(tmp_path / "a.pdb")).cell
    assert min(cell.parameters[:3]) > 2 * np.ptp(peptide.coords[0], axis=0).max()
    # It is no crystal's, and nor is the cube of 1 Å of other programs.
    assert not rewritten(tmp_path / "a.pdb", "cif").cell.is_crystal()
    lines = [x for x in (tmp_path / "a.pdb").read_text().splitlines() if x.startswith("ATOM")]
    unit = "CRYST1    1.000    1.000    1.000  90.00  90.00  90.00 P 1           1"
    assert rewritten([unit, *lines]).cell.a > 30


@pytest.mark.skipif(not shutil.which("gmx"), reason="GROMACS is not installed")
def test_gromacs_measures_the_angles_that_were_built(peptide, tmp_path):
    peptide.write(tmp_path / "a.pdb")
    atoms = peptide.atoms.reset_index().set_index(["resseq", "name"])["index"] + 1
    phi = atoms[[(1, "C"), (2, "N"), (2, "CA"), (2, "C")]]
    (tmp_path / "a.ndx").write_text(f"[ phi ]\n{' '.join(map(str, phi))}\n")
    command = ["gmx", "angle", "-f", "a.pdb", "-n", "a.ndx", "-type", "dihedral", "-ov", "phi.xvg"]
    subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
    measured = np.loadtxt(tmp_path / "phi.xvg", comments=["#", "@"])[1]
    assert measured == pytest.approx(np.degrees(-1.1), abs=0.3)


@pytest.mark.parametrize("name", ["1ehz.cif.gz", "2sdf.pdb.gz", "1hpv.pdb.gz"])
def test_mmcif_lists_the_bonds_of_every_residue(data, tmp_path, name):
    """As PyMOL does, biotite takes them from the file, and only else from its dictionary."""
    tm.read_ensemble(data / name, 1).write(tmp_path / "a.cif")
    file = pdbx.CIFFile.read(tmp_path / "a.cif")
    atoms = pdbx.get_structure(file, 1, include_bonds=True)
    assert "chem_comp_bond" in file.block
    residue = struc.get_residue_positions(atoms, np.arange(len(atoms)))
    found, expected = (
        {(i, j) for i, j, _ in bonds.as_array().tolist() if residue[i] == residue[j]}
        for bonds in (atoms.bonds, struc.connect_via_distances(atoms))
    )
    assert found >= expected and all(
        struc.distance(atoms[i], atoms[j]) < 2.1 for i, j in found - expected
    )


@pytest.mark.parametrize("name", RESIDUES)
def test_bond_orders_are_those_of_the_wwpdb(name):
    known = {frozenset(pair): kind.name for pair, kind in bonds_in_residue(name).items()}
    for bond in RESIDUES[name].bonds:
        order, is_aromatic = bond_type(name, *bond)
        kind = known[frozenset(bond)]
        assert (order == 2, is_aromatic) == ("DOUBLE" in kind, "AROMATIC" in kind), bond


@both_formats
def test_an_ensemble_pickled_by_an_earlier_release_is_written(request, tmp_path, suffix):
    saved = request.path.parents[1] / "saved" / "Ensemble-9769f38.pickle.gz"
    ensemble = pickle.loads(gzip.decompress(saved.read_bytes()))
    ensemble.write(tmp_path / f"a.{suffix}")
    structure = gemmi.read_structure(str(tmp_path / f"a.{suffix}"))
    assert ensemble.chemistry.cell is None and links(structure) == [(0, 1), (2, 3)]
