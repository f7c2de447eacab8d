from pathlib import Path

import torsionmix as tm
from torsionmix.decoys.near_native import entry
from torsionmix.structure.building.assembly import Assembly


def refuse_work(*_, **__):
    raise AssertionError("the work began")


def test_build_takes_ends(run):
    Path("a.csv").write_text("resname,phi,psi,omega\nALA,-80,75,180\n")
    assert "1 model of 10 atoms" in run("build", "a.csv", "--ends", "capped", "-o", "a.pdb").err
    assert "SEQRES   1 A    3  ACE ALA NME" in Path("a.pdb").read_text()


def test_build_refuses_what_pdb_cannot_hold_before_the_work(run, monkeypatch):
    monkeypatch.setattr(Assembly, "build", refuse_work)
    Path("a.csv").write_text("chain,resname,phi,psi\nAB,ALA,-80,75\n")
    assert "cannot hold the chain id 'AB'" in run("build", "a.csv", "-o", "a.pdb", status=1).err


def test_decoys_refuse_what_pdb_cannot_hold_before_the_work(run, monkeypatch, ubiquitin):
    monkeypatch.setattr(entry, "make_decoys", refuse_work)
    tm.build(tm.read_angles(ubiquitin)[:5].assign(chain="AB")).write("long.cif")
    result = run("decoys", "long.cif", "-n", 1, "--side-chains", "-o", "a.pdb", status=1)
    assert "cannot hold the chain id 'AB'" in result.err
