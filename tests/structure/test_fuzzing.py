"""Damage files at random, with fixed seeds: each must be read, or refused with an `InputError`.

Set TORSIONMIX_FUZZ_ROUNDS for a longer search.
"""

import gzip
import io
import os
import random
import tracemalloc
from contextlib import suppress

import msgpack
import numpy as np
import pandas as pd
import pytest
from biotite.structure.io import pdbx

import torsionmix as tm
from torsionmix.structure.reading.binary_cif import parse_binary_cif
from torsionmix.structure.reading.molecules import read_molecule

pytestmark = pytest.mark.filterwarnings("ignore")
ROUNDS = int(os.environ.get("TORSIONMIX_FUZZ_ROUNDS", 40))
WORDS = [
    b"\n",
    b"\0",
    b" ",
    b"-",
    b'"',
    b"'",
    b";",
    b"#",
    b"?",
    b"nan",
    b"1e999",
    b"9" * 22,
    b"\xff",
]
VALUES = [-1, 0, 1, 3, 33, 2**31 - 1, 2**63 - 1, 0.5, None, "x", b"", [], {}]


def damage(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 8])):
        start = rng.randrange(len(content) + 1)
        end = start + rng.choice([0, 1, 1, 5, 80])
        match rng.randrange(8):
            case 0:
                del content[start:]
            case 1:
                content[start:start] = content[start:end] * 2
            case 2 | 3 | 4:
                content[start:end] = rng.choice(WORDS)
            case _:
                content[start : start + 1] = bytes(
                    b ^ 1 << rng.randrange(8) for b in content[start : start + 1]
                )
    return bytes(content)


def written(write, stream=io.BytesIO):
    write(buffer := stream())
    return buffer.getvalue()


@pytest.fixture(scope="module")
def samples(data):
    lines = gzip.decompress((data / "1ubq.pdb.gz").read_bytes()).splitlines(keepends=True)
    with gzip.open(data / "1ehz.cif.gz", "rt") as stream:
        block = pdbx.CIFFile.read(stream).block
    names = ("atom_site", "pdbx_poly_seq_scheme", "entity_poly_seq", "struct_asym", "chem_comp")
    small = {n: {key: c.as_array()[:45] for key, c in block[n].items()} for n in names}
    text = pdbx.CIFFile({"x": pdbx.CIFBlock({n: pdbx.CIFCategory(c) for n, c in small.items()})})
    packed = pdbx.BinaryCIFFile()
    pdbx.set_structure(packed, pdbx.get_structure(pdbx.CIFFile({"x": block}), model=1)[:45])
    angles = pd.DataFrame({"resseq": range(6), "chain": "A", "phi": -60.5, "psi_2": 140.0})
    titles = b'@ title "T"\n@ xaxis label "Time (ps)"\n@ yaxis label "Angle (degrees)"\n'
    dssp = b"    1    1 A M  E".ljust(103) + b" -91.0 138.3\n"
    return {
        "pdb": b"".join([x for x in lines if x.startswith((b"SEQRES", b"ATOM"))][:40]) + b"TER\n",
        "cif": written(text.write, io.StringIO).encode(),
        "bcif": written(pdbx.compress(packed).write),
        "csv": angles.to_csv(index=False).encode(),
        "colvar": b"#! FIELDS time t1\n#! SET min_t1 -pi\n#! SET max_t1 pi\n" + b" 0.5 -1.2\n" * 4,
        "rama": b'@ xaxis label "Phi"\n' + b"-100.4 122.8 GLN-2\n-112 116 ILE-3\n" * 2,
        "xvg": titles + b"0.0 -90.8 138.4\n" * 4,
        "dssp": b"  #  RESIDUE AA STRUCTURE\n" + dssp * 3,
        "npy": written(lambda stream: np.save(stream, angles[["phi", "psi_2"]].to_numpy())),
        "xlsx": written(angles.to_excel),
        "parquet": written(angles.to_parquet),
    }


@pytest.mark.parametrize(
    "kind", ["pdb", "cif", "bcif", "csv", "colvar", "rama", "xvg", "dssp", "npy", "xlsx", "parquet"]
)
def test_damaged_bytes(samples, tmp_path, kind):
    read = read_molecule if kind in ("pdb", "cif", "bcif") else tm.read_table
    (path := tmp_path / "sample").write_bytes(samples[kind])
    read(path)
    refusals = []
    for seed in range(ROUNDS):
        path.write_bytes(damage(samples[kind], random.Random(seed)))
        try:
            read(path)
        except tm.InputError as error:
            refusals.append(str(error))
    assert refusals
    assert all(message.startswith(str(path)) for message in refusals)


def fields(node):
    """Each container in a document, with each of its keys."""
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    for key in keys:
        yield node, key
        yield from fields(node[key])


def test_no_stated_size_in_binary_cif_is_trusted(samples):
    document, rng = msgpack.unpackb(samples["bcif"]), random.Random(0)
    places = list(fields(document))
    sizes = [(node, key) for node, key in places if key in ("srcSize", "rowCount")]
    changes = [(*place, value) for place in sizes for value in (1, 2**31 - 1)]
    changes += [(*rng.choice(places), rng.choice(VALUES)) for _ in range(2 * ROUNDS)]
    tracemalloc.start()
    try:
        for node, key, value in changes:
            kept, node[key] = node[key], value
            with suppress(tm.InputError):
                parse_binary_cif(msgpack.packb(document), all_atoms=True)
            node[key] = kept
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_runs_that_claim_gigabytes(samples):
    document = msgpack.unpackb(samples["bcif"])
    steps = [{"kind": "RunLength", "srcType": 3, "srcSize": 45}, {"kind": "ByteArray", "type": 3}]
    for node, key in list(fields(document)):
        if key == "name" and node[key] == "Cartn_x":
            node["data"] = {"data": np.int32([1, 2**31 - 1]).tobytes(), "encoding": steps}
    with pytest.raises(tm.InputError, match="truncated or damaged"):
        parse_binary_cif(msgpack.packb(document))
