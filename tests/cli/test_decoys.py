import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import torsionmix as tm
from torsionmix.decoys import attempts
from torsionmix.relaxation.refinement import Refiner

COLUMNS = ["decoy", "log_density", "rmsd", "radius_of_gyration", "clashes", "clashscore"]


@pytest.fixture
def impatient(monkeypatch):
    """Give up after three failures in a row."""
    monkeypatch.setattr(attempts, "_PATIENCE", (3, 3))


def test_a_structure_gives_models_and_a_table(run, ubiquitin):
    result = run("decoys", ubiquitin, "-n", 2, "--rmsd", "1:3", "-o", "decoys.pdb", "--seed", 0)
    assert "Wrote 2 decoys (RMSD 1.5 to 2.5 Å" in result.err and "left out water" in result.err
    assert tm.read_angles("decoys.pdb", models="all")["model"].unique().tolist() == [1, 2]
    assert pd.read_csv("decoys.csv").columns.tolist() == COLUMNS


def test_a_loop_goes_to_a_folder(run, ubiquitin):
    result = run("decoys", ubiquitin, "-n", 2, "--residues", "A:7-12", "-o", "loops/", "--seed", 0)
    assert sorted(os.listdir("loops")) == ["decoys.csv", "model_0001.pdb", "model_0002.pdb"]
    assert pd.read_csv("loops/decoys.csv").columns.tolist() == [*COLUMNS, "local_rmsd", "blind"]
    assert "RMSD of the moved atoms" in result.err and "keeps 1 clashing pair" in result.err


def test_fasta_and_letters_give_the_same_file_with_any_jobs(run, tmp_path):
    (tmp_path / "hairpin.fasta").write_text(">hairpin\nGGGCGC\nAAGCCU\n")
    common = "-n", 2, "--seed", 5, "--compact", "--secondary-structure", "H:1-4"
    run("decoys", "hairpin.fasta", *common, "--jobs", 1, "-o", "a.pdb")
    run("decoys", "--sequence", "GGGCGCAAGCCU", *common, "--jobs", 2, "-o", "b.pdb")
    for suffix in ("pdb", "csv"):
        assert (tmp_path / f"a.{suffix}").read_bytes() == (tmp_path / f"b.{suffix}").read_bytes()


def test_an_own_model_makes_decoys_of_dna_as_mmcif(run, data):
    run("train", data / "1a1f.pdb.gz", "--polymer", "dna", "-o", "dna.json", "--seed", 0)
    run("decoys", "--sequence", "ACGT", "--model", "dna.json", "-n", 1, "-o", "dna.cif.gz")
    assert tm.read_angles("dna.cif.gz")["resname"].tolist() == ["DA", "DC", "DG", "DT"]
    assert len(pd.read_csv("dna.csv")) == 1


def test_a_shortfall_is_written_and_told_by_the_status(run, data, impatient):
    request = "--chain", "A", "-n", 2, "--rmsd", "0:12", "--seed", 0, "-o", "few.pdb"
    result = run("decoys", data / "3al1.pdb.gz", *request, status=3)
    assert "made 1 of 2 decoys" in result.err and len(pd.read_csv("few.csv")) == 1


def test_a_shortfall_replaces_all_of_an_earlier_run_in_a_folder(run, data, impatient):
    request = data / "3al1.pdb.gz", "--chain", "A", "-n", 2, "--seed", 0, "-o", "set/"
    run("decoys", *request, "--rmsd", "0:2")
    run("decoys", *request, "--rmsd", "0:12", status=3)
    assert sorted(os.listdir("set")) == ["decoys.csv", "model_0001.pdb"]
    assert pd.read_csv("set/decoys.csv")["rmsd"].tolist() == pytest.approx([3], abs=0.1)


def test_a_native_inside_the_output_folder_is_not_overwritten(run, tmp_path):
    run("decoys", "--sequence", "MKLV", "-n", 1, "-o", "set/")
    before = (tmp_path / "set/model_0001.pdb").read_bytes()
    result = run("decoys", "set/model_0001.pdb", "--side-chains", "-n", 1, "-o", "set/", status=1)
    assert "this is an input too" in result.err
    assert (tmp_path / "set/model_0001.pdb").read_bytes() == before


@pytest.mark.parametrize("owner, name", [(Refiner, "finish"), (os, "replace")])
def test_an_interruption_leaves_the_old_file(run, monkeypatch, tmp_path, owner, name):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    (tmp_path / "out.pdb").write_text("old")
    monkeypatch.setattr(owner, name, interrupt)
    run("decoys", "--sequence", "MKLV", "-n", 3, "-o", "out.pdb", status=130)
    assert os.listdir() == ["out.pdb"] and (tmp_path / "out.pdb").read_text() == "old"


@pytest.mark.parametrize(
    "arguments, message",
    [
        ([], "give one starting point"),
        (["absent.txt"], "no such file"),
        (["--sequence", "MKLV", "--rmsd", "1:2"], "--rmsd is for decoys from a structure"),
        (["native.pdb", "--compact"], "--compact is for decoys from a sequence"),
        (["--sequence", "MKLV", "--scores", "out.pdb"], "two results would go here"),
    ],
)
def test_bad_requests_are_explained(run, arguments, message):
    assert message in run("decoys", *arguments, "-n", 1, "-o", "out.pdb", status=1).err
    assert not os.listdir()


def test_a_new_process_finds_the_compiled_code(run):
    run("decoys", "--sequence", "MKLV", "-n", 1, "-o", "first.pdb")
    command = [sys.executable, "-m", "torsionmix", "decoys", "--sequence", "MKLV", "-n", "1"]
    second = subprocess.run([*command, "-o", "second.pdb"], capture_output=True, text=True)
    assert second.returncode == 0 and "Compiling" not in second.stderr


def test_mistakes_are_named_before_any_work(run, ubiquitin):
    run("angles", ubiquitin, "-o", "angles.csv")
    assert "torsionmix build" in run("decoys", "angles.csv", "-n", 1, "-o", "d.pdb", status=1).err
    request = "decoys", ubiquitin, "-n", 1, "-o", "new/"
    assert "end the name with .csv" in run(*request, "--scores", "new/s.xlsx", status=1).err
    assert "give one input" in run(*request, ubiquitin, status=2).err
    assert "with =" in run(*request, "--secondary-structure", "--HHH--", status=2).err
    assert os.listdir() == ["angles.csv"]


def test_base_pairs_come_from_the_option_or_a_vienna_file(run):
    Path("hairpin.dbn").write_text(">hairpin\nGGGGAAACCCC\n((((...)))) ( -4.50)\n")
    common = "-n", 1, "--seed", 0, "-o"
    run("decoys", "hairpin.dbn", *common, "a.pdb")
    run("decoys", "--sequence", "GGGGAAACCCC", "--base-pairs", "((((...))))", *common, "b.pdb")
    assert Path("a.csv").read_text() == Path("b.csv").read_text()
    assert pd.read_csv("a.csv")["radius_of_gyration"].item() < 11
