"""Read and write Parquet, a batch of rows at a time."""

import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from torsionmix._errors import InputError
from torsionmix.structure.tabular.conversion import Block
from torsionmix.structure.tabular.names import DECLARATION, interpret_header

MAGIC = b"PAR1"
#: The most cells that are loaded at once. Reading in batches has no limit.
MAX_CELLS = 1_000_000_000
BATCH_ROWS = 1 << 17

_METADATA_KEY = b"torsionmix"
_VERSION = 1


def read_batches(
    source: Path | bytes,
    columns: Sequence[str] | None,
    only: Sequence[str] | None,
    where: str,
    *,
    whole: bool,
) -> Iterator[Block]:
    """Yield at least one block, of every column or ``only`` some; ``whole`` applies the limit."""
    try:
        stream = pa.BufferReader(source) if isinstance(source, bytes) else source
        # Without a buffer, a file written as one row group would be read whole.
        with pq.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False) as file:
            if whole and file.metadata.num_rows * file.metadata.num_columns > MAX_CELLS:
                raise InputError(
                    f"{where}: its {file.metadata.num_rows:,} rows pass the limit of "
                    f"{MAX_CELLS:,} cells in memory; use torsionmix fit or predict, which stream it"
                )
            yield from _blocks(file, columns, only, where)
    except (pa.ArrowException, OSError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(
            f"{where}: this Parquet file is truncated or damaged ({cause}); write or copy it again"
        ) from None


def write_batches(batches: Iterable[pa.Table], angles: Sequence[str], path: Path) -> None:
    """Write tables that have the same columns, each as one row group."""
    metadata = {_METADATA_KEY: json.dumps({"version": _VERSION, DECLARATION: list(angles)})}
    batches = iter(batches)
    first = next(batches).replace_schema_metadata(metadata)
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for batch in batches:
            try:
                writer.write_table(batch.cast(first.schema))
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
                raise InputError(
                    f"a column changes its type from one table to the next ({error}); "
                    "Parquet cannot hold that, so write CSV"
                ) from None


def _blocks(
    file: pq.ParquetFile, columns: Sequence[str] | None, only: Sequence[str] | None, where: str
) -> Iterator[Block]:
    schema = file.schema_arrow
    # pandas stores an unnamed index as a column, which is no part of the table.
    stored = [name for name in schema.names if not name.startswith("__index_level_")]
    if columns and len(columns) != len(stored):
        raise InputError(
            f"{where}: has {len(stored)} columns, but {len(columns)} names were given; "
            "name every column, in order, in columns= (--columns)"
        )
    header, declared = list(columns or stored), _read_declaration(schema, where)
    names = interpret_header(header, only or (), declared, where).names
    if only:
        positions = [names.index(name) for name in only]
        header, stored = [header[i] for i in positions], [stored[i] for i in positions]
    if not file.metadata.num_rows:
        empty = [pa.array([], schema.field(name).type) for name in stored]
        yield Block(header, empty, declared, str)
    start = 0
    for batch in file.iter_batches(BATCH_ROWS, columns=stored):

        def locate(row: int, start: int = start) -> str:
            return f"row {start + row + 1}"

        yield Block(header, [batch[name] for name in stored], declared, locate)
        start += len(batch)


def _read_declaration(schema: pa.Schema, where: str) -> set[str] | None:
    stored = (schema.metadata or {}).get(_METADATA_KEY)
    if stored is None:
        return None
    try:
        metadata = json.loads(stored)
        if metadata["version"] <= _VERSION:
            return set(metadata[DECLARATION])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{where}: its torsionmix metadata is damaged; write it again") from None
    raise InputError(
        f"{where}: is a table of format version {metadata['version']}, and this release reads "
        f"up to {_VERSION}; upgrade torsionmix"
    )
