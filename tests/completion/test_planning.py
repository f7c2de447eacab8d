"""Sequences, numbers, mutations and refusals, all of which come before any building."""

import gzip

import numpy as np
import pytest
from Bio.SeqUtils import seq1

import torsionmix as tm
from torsionmix import InputError, TorsionmixWarning
from torsionmix.completion.chain_plan import present_chains
from torsionmix.completion.given_sequences import given_sequences
from torsionmix.completion.preparation import prepare

UBIQUITIN = "MQIFVKTLTGKTITLEVEPSDTIENVKAKIQDKEGIPPDQQRLIFAGKQLEDGRTLSDYNIQKESTLHLVLRLRGG"


def planned(path, sequence=None, mutations=None, tails=True):
    """The labels of the residues to build, and all the residues."""
    incomplete = prepare(path, sequence, mutations, tails, None)
    residues = incomplete.native.topology.residues
    labels = (residues["resname"] + residues["resseq"].astype(str) + residues["icode"]).tolist()
    return [labels[run.first : run.end] for run in incomplete.runs], labels


def without(*numbers):
    return lambda number, name: number in numbers


def renumbered(shift, beyond):
    def change(line):
        number = int(line[22:26])
        return f"{line[:22]}{number + shift * (number > beyond):4}{line[26:]}"

    return change


def test_seqres_and_a_given_sequence_plan_the_same(cut, tmp_path):
    expected = [["LEU8", "THR9", "GLY10"], ["MET1"], ["GLY75", "GLY76"]]
    drop = without(1, 8, 9, 10, 75, 76)
    assert planned(cut(drop))[0] == expected
    assert planned(cut(drop), tails=False)[0] == expected[:1]
    fasta = tmp_path / "chains.fasta"
    fasta.write_text(f">ubiquitin\n{UBIQUITIN.lower()}\n")
    path = cut(drop, seqres=False)
    assert planned(path, UBIQUITIN)[0] == expected
    chains = present_chains(prepare(path, UBIQUITIN).given)
    for sequence in (f"A:{UBIQUITIN}", {"A": UBIQUITIN}, [UBIQUITIN], fasta, str(fasta)):
        assert seq1("".join(given_sequences(sequence, chains)["A"])) == UBIQUITIN


def test_a_sequence_for_no_chain_is_reported(cut):
    with pytest.warns(TorsionmixWarning, match="no chain for some of the sequences"):
        assert planned(cut(without(9)), ["WWHHWWHHWW", UBIQUITIN])[0] == [["THR9"]]


def test_mmcif_gives_the_sequence_and_the_numbers(data, tmp_path):
    lines = gzip.decompress((data / "1ehz.cif.gz").read_bytes()).decode().splitlines(True)
    kept = [line for line in lines if not (line.startswith("ATOM") and line.split()[8] == "35")]
    (tmp_path / "gap.cif").write_text("".join(kept))
    assert planned(tmp_path / "gap.cif")[0] == [["A35"]]


def test_insertion_codes_make_up_for_too_few_numbers(cut):
    path = cut(without(8, 9, 10), change=renumbered(-2, beyond=10))
    assert planned(path)[0] == [["LEU8", "THR8A", "GLY8B"]]


def test_a_tail_passes_over_the_numbers_of_water(cut):
    with pytest.warns(TorsionmixWarning, match="left out the OXT of GLY A:76"):
        assert planned(cut(without()), UBIQUITIN + "H")[0] == [["HIS135"]]


def test_a_gap_without_a_sequence_is_reported(cut):
    with pytest.warns(TorsionmixWarning, match=r"broken at A:7-11.*no sequence.*--sequence"):
        assert planned(cut(without(8, 9, 10), seqres=False))[0] == []


def test_a_residue_without_its_main_chain_is_built_anew(cut):
    path = cut(lambda number, name: number == 9 or (number == 10 and name != "N"))
    with pytest.warns(TorsionmixWarning, match="built anew.*GLY"):
        assert planned(path)[0] == [["THR9", "GLY10"]]


def backbone(cut, name="GLY", motif=(), missing=()):
    return cut(
        lambda number, atom: number > 76 or number in missing or atom not in ("N", "CA", "C", "O"),
        seqres=False,
        change=lambda line: line if int(line[22:26]) in motif else f"{line[:17]}{name}{line[20:]}",
    )


def letters(path, sequence):
    residues = prepare(path, sequence, None, True, None).native.topology.residues
    return [seq1("".join(chain["resname"])) for _, chain in residues.groupby("chain")]


@pytest.mark.parametrize(
    "options",
    [{}, {"motif": range(40, 50)}, {"missing": (8, 9)}, {"name": "UNK", "motif": range(1, 70)}],
)
def test_a_designed_backbone_takes_its_sequence(cut, options):
    assert letters(backbone(cut, **options), UBIQUITIN) == [UBIQUITIN]


def test_a_designed_backbone_needs_a_sequence_of_its_length_and_motif(cut):
    with pytest.warns(TorsionmixWarning, match="chain A is all GLY.*--sequence"):
        planned(backbone(cut))
    with pytest.raises(InputError, match=r"backbone of 76 residues.*sequence of 77"):
        planned(backbone(cut), "H" + UBIQUITIN)
    with pytest.raises(InputError, match="2 sequences have the length"):
        planned(backbone(cut), [UBIQUITIN, UBIQUITIN.replace("I", "V")])
    with pytest.raises(InputError, match="position 44 is VAL but the structure has ILE A:44;"):
        planned(backbone(cut, motif=[44]), UBIQUITIN.replace("I", "V"))


def test_sequences_find_the_designed_chains(cut):
    def with_second_backbone(path):
        path.write_text(path.read_text() + "TER\n" + second)
        return path

    second = "".join(
        f"{line[:21]}B{line[22:30]}{float(line[30:38]) + 60:8.3f}{line[38:]}"
        for line in backbone(cut).read_text().splitlines(True)
    )
    design = UBIQUITIN.translate(str.maketrans("ILKE", "VMRD"))
    dimer = with_second_backbone(backbone(cut))
    assert letters(dimer, design) == [design, design]
    assert letters(dimer, [design, UBIQUITIN]) == [design, UBIQUITIN]
    binder = with_second_backbone(cut(lambda number, name: number > 76))
    assert letters(binder, design) == letters(binder, [design, UBIQUITIN]) == [UBIQUITIN, design]


@pytest.mark.parametrize(
    "sequence, message",
    [
        (UBIQUITIN.translate(str.maketrans("IL", "VM")), "position 3 is VAL but .* has ILE A:3"),
        (UBIQUITIN[:40], "has 73 residues, and its sequence only 40"),
        (UBIQUITIN.replace("IPP", "IWPP"), "from position 37 between ILE A:36 and PRO A:37"),
        (UBIQUITIN + "K" * 10**5, "at most 10,000"),
        ({"B": UBIQUITIN}, "chain 'B'; choose among A"),
        (UBIQUITIN.replace("IPP", "I?P"), "position 37"),
    ],
    ids=range(6),
)
def test_a_sequence_that_does_not_fit_is_named_by_position(cut, sequence, message):
    with pytest.raises(InputError, match=message):
        planned(cut(without(8, 9, 10)), sequence)


def test_an_ambiguous_alignment_is_refused_unless_the_numbers_settle_it(cut):
    twice = UBIQUITIN[:20] * 2
    with pytest.raises(InputError, match="ambiguous: MET A:101 could be position 1 or 21"):
        planned(cut(lambda number, name: number > 20, change=renumbered(100, 0)), twice)
    stretches, _ = planned(cut(lambda number, name: number > 20, change=renumbered(20, 0)), twice)
    assert stretches[0][0] == "MET1" and len(stretches[0]) == 20


def open_gaps(incomplete):
    return [tuple(gap) for gap in incomplete.open_gaps]


def test_a_gap_far_too_wide_for_its_sequence_stays_open(cut):
    path, sequence = cut(without(*range(8, 20), 40)), UBIQUITIN[:9] + UBIQUITIN[19:]
    with pytest.warns(
        TorsionmixWarning, match=r"open A:8-9.*2\d\.\d Å wide.*2 residues can span at most 11\.\d Å"
    ):
        incomplete = prepare(path, sequence)
    assert open_gaps(incomplete) == [("A:7", "A:20", 2, "too wide")]
    assert [str(run) for run in incomplete.runs] == ["A:40"]
    atoms = incomplete.native.topology.atoms
    assert atoms["resseq"][atoms["name"] == "OXT"].tolist() == [76]


def test_a_stretch_too_long_to_build_stays_open(cut):
    with pytest.warns(TorsionmixWarning, match=r"\(400 residues\), as at most 300"):
        incomplete = prepare(cut(lambda number, name: number > 76), UBIQUITIN + "G" * 400)
    assert open_gaps(incomplete) == [("A:76", "", 400, "too long")] and not incomplete.runs


def test_longer_stretches_than_asked_for_stay_open_without_their_fragments(cut):
    path = cut(
        lambda number, name: number in (1, 2, 3, 9, 10, 52, 53) or (number == 8 and name != "N")
    )
    with pytest.warns(TorsionmixWarning) as caught:
        incomplete = prepare(path, max_length=2)
    told = "\n".join(str(warning.message) for warning in caught)
    assert "left open A:1-3 (3 residues)" in told and "--max-length" in told
    assert [str(run) for run in incomplete.runs] == ["A:52-53"]
    assert "few atoms of LEU A:8" in told and "built anew" not in told
    assert len(incomplete.native.sequences["A"]) == 76


@pytest.mark.parametrize(
    "sequence, difference",
    [
        (UBIQUITIN.replace("IPP", "IWP"), "PRO A:37 for TRP at position 37"),
        (UBIQUITIN[2:], "the tag A:1-2"),
        (UBIQUITIN[:-10], "the tag A:67-76"),
        ("DDDDDWWW" + UBIQUITIN[3:].replace("AGK", "AGR"), "LYS A:48 for ARG.*the tag A:1-3"),
    ],
)
def test_a_database_sequence_yields_to_mutations_and_tags(cut, sequence, difference):
    path = cut(without(20, 21, 22), seqres=False)
    with pytest.warns(TorsionmixWarning, match=f"kept the structure's residues.*{difference}"):
        incomplete = prepare(path, sequence)
    assert [str(run) for run in incomplete.runs] == ["A:20-22"]
    assert seq1("".join(incomplete.native.sequences["A"])) == UBIQUITIN


@pytest.mark.parametrize("mutations", ["A:44W", "44trp", ["A:I44W"], {"A:44": "W"}, "44W, 3I"])
def test_ways_to_write_a_mutation(cut, mutations):
    labels = planned(cut(without()), mutations=mutations)[1]
    assert labels[43] == "TRP44" and labels[2] == "ILE3"


@pytest.mark.parametrize(
    "mutations, message",
    [
        ("A:44", "cannot read"),
        ("B:44W", "no chain 'B'"),
        ("A:440W", "no residue 440"),
        ("A:L44W", "the residue there is ILE A:44"),
        ("A:44B", "no standard residue"),
        ("A:44W,A:44F", "twice"),
    ],
)
def test_bad_mutations_are_explained(cut, mutations, message):
    with pytest.raises(InputError, match=message):
        planned(cut(without()), mutations=mutations)


@pytest.mark.parametrize("n", [0, 1.5, 10**9])
def test_an_impossible_count_is_refused_before_reading(n):
    with pytest.raises(InputError, match=r"n_models \(-n\)"):
        tm.complete("absent.pdb", n)


def test_nothing_of_a_planned_residue_has_coordinates(cut):
    native = prepare(cut(without(8, 9, 10)), None, None, True, None).native
    is_new = native.topology.atoms["resseq"].between(8, 10)
    assert (np.isnan(native.coords[:, 0]) == is_new).all()
