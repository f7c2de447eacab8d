"""The arguments of ``sample``, ``train``, ``score``, ``build``, ``decoys`` and ``complete``."""

from argparse import ArgumentParser, _ActionsContainer

from torsionmix.cli import options


def sample(parser: ArgumentParser) -> None:
    """Draw new angles from a model, exactly.

    torsionmix sample phipsi.json -n 1000 -o draws.csv
    torsionmix sample lys.json -n 100 --given phi=-60,psi=-45
    torsionmix sample protein --sequence MQIFVKTLTGK -n 10 -o chains.csv
    """
    parser.add_argument(
        "model",
        metavar="MODEL",
        help="a saved model, or a pretrained one: protein, coil (disordered chains), rna or dna",
    )
    parser.add_argument(
        "-n",
        "--number",
        type=options.count,
        required=True,
        metavar="N",
        help="rows to draw; with --sequence, whole chains; with a table for --given, for each row",
    )
    options.add_table_output(parser)
    parser.add_argument(
        "--given",
        action="append",
        metavar="phi=-60,psi=-45",
        help="hold these angles, in degrees, and draw the rest; or a table of values to hold",
    )
    parser.add_argument(
        "--method",
        choices=("exact", "chain", "gibbs"),
        default="exact",
        help="for a mixture: gibbs is approximate, for many coupled angles where exact draws "
        "are refused; chain is another name for exact (default: exact)",
    )
    options.add_sequence(parser, "the chain to draw, for a conformation model")
    options.add_secondary_structure(parser)
    options.add_angles(parser, options.UNNAMED_ANGLES_HELP)
    options.add_seed(parser)
    options.add_table_dialect(parser)


def train(parser: ArgumentParser) -> None:
    """Fit a conformation model, which knows sequence and neighbours.

    torsionmix train structures/ --max-resolution 2 -o protein.json
    torsionmix train complexes/ --polymer rna -o rna.json
    """
    options.add_model_output(parser)
    options.add_polymer(parser, "the polymer to model, where the input has several")
    parser.add_argument(
        "-k",
        "--states",
        type=options.size,
        default="auto",
        metavar="N|auto",
        help="hidden states of the backbone, up to 2000 (default: auto, by the number of residues)",
    )
    parser.add_argument("--max-iter", type=options.count, metavar="N", help="most iterations of EM")
    options.add_seed(parser)
    options.add_inputs(parser)


def score(parser: ArgumentParser) -> None:
    """Validate structures: log density, percentile, flags and their reason for each residue.

    torsionmix score 1ubq.pdb -o scores.csv
    torsionmix score decoys.pdb --model protein.json -o scores.csv --summary models.csv
    """
    parser.add_argument("--model", metavar="MODEL", help=options.CONFORMATION_MODEL_HELP)
    options.add_table_output(parser)
    parser.add_argument(
        "--summary", metavar="FILE", help="also write a table with a row a structure and model"
    )
    options.add_inputs(parser, models="all")


def build(parser: ArgumentParser) -> None:
    """Turn an angle table into all-atom coordinates.

    torsionmix build chains.csv --ends standard -o chains.pdb
    torsionmix sample phipsi.json -n 110 | torsionmix build - --sequence MQIFVKTLTGK -o ten.cif
    """
    parser.add_argument("table", metavar="TABLE", help="an angle table (- is standard input)")
    options.add_structure_output(parser)
    options.add_sequence(parser, "lays a table without residue names along it, again and again")
    options.add_polymer(parser, "what the sequence is, where its letters leave that open")
    add_ends(parser, default="open")
    options.add_table_dialect(parser)


def decoys(parser: ArgumentParser) -> None:
    """Make all-atom decoys from a structure or a sequence.

    torsionmix decoys 1ubq.pdb -n 100 --rmsd 1:8 -o decoys.pdb
    torsionmix decoys 1ubq.pdb -n 20 --residues A:7-12 -o loops/
    torsionmix decoys ubiquitin.fasta -n 100 --compact --secondary-structure H:23-34 -o folds.cif
    torsionmix decoys --sequence GGGCGCAAGCCU --base-pairs "((((....))))" -n 50 -o hairpin.pdb
    """
    parser.add_argument(
        "source", nargs="?", metavar="STRUCTURE|FASTA", help="where to start; a Vienna file will do"
    )
    parser.add_argument(
        "-n",
        "--number",
        type=options.count,
        required=True,
        metavar="N",
        help="decoys to make",
    )
    options.add_structure_output(parser)
    parser.add_argument(
        "--scores", metavar="FILE", help="the table of scores (default: a .csv beside the output)"
    )
    parser.add_argument(
        "--model",
        action="append",
        metavar="MODEL",
        help=f"{options.CONFORMATION_MODEL_HELP}; one a polymer",
    )
    options.add_seed(parser)
    options.add_jobs(parser)
    group = parser.add_argument_group("from a structure")
    group.add_argument(
        "--rmsd",
        metavar="LOW:HIGH",
        help="the range to cover, in angstroms, of the whole molecule's RMSD, even with "
        "--residues (default: 1:8, or no limit with --residues)",
    )
    group.add_argument("--residues", metavar="A:10-20", help="redraw only a loop or a terminus")
    group.add_argument("--side-chains", action="store_true", help="redraw only side chains")
    group.add_argument(
        "--loose", action="store_true", help="let sheets, stems and the core open (faster)"
    )
    options.add_chains(group)
    group = parser.add_argument_group("from a sequence")
    options.add_sequence(group, "in place of a file")
    options.add_polymer(group, "what the sequence is, where its letters leave that open")
    group.add_argument("--compact", action="store_true", help="as compact as a folded chain")
    options.add_secondary_structure(group)
    group.add_argument(
        "--base-pairs",
        metavar="DOTBRACKET",
        help="the pairs that an RNA is to form, in quotes; [], {} or <> for pseudoknots",
    )
    add_ends(group, default="standard")


def complete(parser: ArgumentParser) -> None:
    """Build a structure's missing loops, tails and side chains.

    torsionmix complete 1abc.cif -o whole.pdb
    torsionmix complete gap.pdb --sequence protein.fasta --no-tails -n 20 -o models.pdb
    torsionmix complete 1abc.cif --max-length 30 --cap --standard -o for_md.pdb
    torsionmix complete 1ubq.pdb --mutate A:44W -o mutant.pdb
    """
    parser.add_argument("source", metavar="STRUCTURE", help="a PDB or mmCIF file")
    parser.add_argument(
        "--sequence",
        action="append",
        metavar="SEQ",
        help="the full sequence, as one-letter text or a FASTA file, in place of the file's own; "
        "A:SEQ is for chain A alone; may be repeated",
    )
    parser.add_argument(
        "--mutate",
        action="append",
        metavar="A:42W",
        help="replace residues, and repack their neighbours; join several with commas",
    )
    parser.add_argument(
        "--no-tails", action="store_true", help="build nothing beyond the ends of the chains"
    )
    parser.add_argument(
        "--max-length",
        type=options.length,
        metavar="N",
        help="leave open the loops and tails of more than N residues (default and most: 300)",
    )
    parser.add_argument(
        "--cap", action="store_true", help="put ACE and NME on the open ends of proteins"
    )
    parser.add_argument(
        "--standard",
        action="store_true",
        help="for force fields, turn modified residues into their parents and drop 5′ phosphates",
    )
    options.add_chains(parser)
    parser.add_argument(
        "-n",
        "--number",
        type=options.count,
        default=1,
        metavar="N",
        help="models to write, best first (default: 1)",
    )
    options.add_structure_output(parser)
    parser.add_argument(
        "--scores", metavar="FILE", help="the table of scores (default: a .csv beside the output)"
    )
    options.add_seed(parser)
    options.add_jobs(parser)


def add_ends(parser: _ActionsContainer, default: str) -> None:
    """Add the option. Its value is None unless it is given; ``default`` is for the help."""
    parser.add_argument(
        "--ends",
        type=str.lower,
        choices=("standard", "capped", "open"),
        help="standard: OXT or a 5'-OH, as force fields expect; capped: ACE and NME on a protein; "
        f"open: no OXT, and a 5' phosphate (default: {default})",
    )
