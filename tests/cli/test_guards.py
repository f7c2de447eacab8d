"""No input is overwritten, no junk is written, and a lack of memory is put down to its cause."""

import gzip
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import torsionmix as tm
from torsionmix._io import input_files, model_files
from torsionmix.cli.commands import angles
from torsionmix.mixture.state import Checkpoint


@pytest.fixture
def folder(run, ubiquitin, mixture):
    Path("in").mkdir()
    Path("in/u1.pdb").write_bytes(gzip.decompress(ubiquitin.read_bytes()))
    run("angles", ubiquitin, "-o", "t1.csv")
    Path("parts").mkdir()
    run("angles", ubiquitin, "-o", "parts/a.parquet")
    shutil.copy(mixture, "model")
    Path("link.csv").symlink_to("t1.csv")
    os.link("t1.csv", "hard.csv")
    Path("s.fasta").write_text(">a\nMQIF\n")
    Path("s.csv").symlink_to("s.fasta")
    Path("m.svg").symlink_to("model")
    Path("u.csv").symlink_to("in/u1.pdb")
    Path("frames.csv").write_text("frames")


@pytest.mark.parametrize(
    "command",
    [
        "angles t*.csv --residue GLY -o t1.csv",
        "angles t*.csv -o link.csv",
        "angles t?.csv -o hard.csv",
        "angles parts -o parts/a.parquet",
        "angles in t1.csv -j 2 -o u.csv",
        "angles in/u1.pdb --trajectory frames.csv -o frames.csv",
        "score t*.csv --summary t1.csv",
        "fit t*.csv -k 1 -o new.json --checkpoint t1.csv",
        "plot model -o m.svg",
        "sample protein -n 1 --sequence s.fasta -o s.csv",
        "decoys in/u*.pdb -n 1 -o in/u1.pdb",
        "decoys in -n 1 -o in/u1.pdb",
        "decoys in -n 1 -o d.pdb --scores u.csv",
    ],
)
def test_inputs_are_not_overwritten_however_they_are_named(run, folder, command):
    def contents():
        return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}

    before = contents()
    assert "this is an input too" in run(*command.split(), status=1).err
    assert contents() == before


def test_no_file_of_an_output_folder_replaces_an_input(run, folder):
    native = Path("in/u1.pdb").rename("in/model_0002.pdb")
    before = native.read_bytes()
    command = ["decoys", native, "--side-chains", "-n", 2, "-o", "in/"]
    assert "this is an input too" in run(*command, status=1).err
    assert native.read_bytes() == before


def test_a_checkpoint_is_resumed_from_a_folder_that_is_read(run, folder, monkeypatch):
    command = ["fit", "in", "-k", 2, "--seed", 0, "-o", "in/m.json", "--checkpoint", "in/c.json"]
    save = Checkpoint.save

    def save_and_stop(self, state):
        save(self, state)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", save_and_stop)
        run(*command, status=130)
    assert "Resuming from" in run(*command).err
    assert "Resuming from" not in run(*command).err


def test_other_files_are_replaced_and_programs_are_not_guarded(run, folder):
    run("angles", "in", "--residue", "GLY", "-o", "t1.csv")
    tm.write_table(tm.read_table("t1.csv")[:2], "t1.csv")
    assert len(tm.read_table("t1.csv")) == 2


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("name,age\nAda,36\n", "no angle found among the columns 'name', 'age'"),
        ("Some words\nand more\n", "no angle found"),
        ("@<TRIPOS>MOLECULE\nx\n", "Tripos MOL2"),
        ("2\nwater\nO 0.0 0.0 0.0\nH 0.0 0.0 1.0\n", "XYZ"),
    ],
)
def test_what_is_no_angle_table_gives_none(run, content, cause):
    Path("x").write_text(content)
    result = run("angles", "x", status=1)
    assert (cause in result.err, result.out) == (True, "")


@pytest.mark.parametrize(("unit", "limit"), [("[],", "lists"), ('"",', "lists"), ("0,", "values")])
def test_a_model_of_many_small_values_is_refused_unparsed(run, monkeypatch, unit, limit):
    monkeypatch.setattr(model_files, "MAX_MODEL_VALUES", 5_000_000)
    monkeypatch.setattr(model_files.json, "loads", None)
    Path("m.json").write_text(f'{{"format": "torsionmix", "x": [{unit * 5_000_001}0]}}')
    error = run("sample", "m.json", "-n", 1, status=1).err
    assert "m.json: over the limit of" in error
    assert limit in error


def test_out_of_memory_names_the_step(run, monkeypatch):
    monkeypatch.setattr(input_files, "_read_stored", lambda _: np.empty(2**59, "u1"))
    error = run("angles", "t.csv", status=1).err
    assert "out of memory while reading t.csv, on asking for 512" in error


def test_a_library_that_cannot_be_mapped_is_out_of_memory(run, monkeypatch):
    def fail(*_):
        raise ImportError("libx.so: failed to map segment from shared object")

    monkeypatch.setattr(angles, "run", fail)
    assert "out of memory while loading a library" in run("angles", "t.csv", status=1).err


def test_angles_under_other_names_are_written_in_degrees_too(run, ubiquitin):
    periods = "".join(f"#! SET max_{name} pi\n" for name in ("phi", "psi", "t1"))
    Path("COLVAR").write_text(f"#! FIELDS resname phi psi t1\n{periods}" + "ALA -1 -1 -1\n" * 3)
    for command in (["angles", "COLVAR"], ["score", "COLVAR"], ["score", "COLVAR", ubiquitin]):
        assert run(*command).table.t1.dropna().round().tolist() == [-57] * 3
