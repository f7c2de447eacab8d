"""Reading and writing a table of a million rows beside pandas, and plotting as many points."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import torsionmix as tm
from torsionmix.plot.saving import save_figure

N_ROWS = 1_000_000


def run(shared: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        files(tm.read_table(shared / "tables/rna.train.csv.gz"), Path(folder))
        figures(tm.read_table(shared / "tables/phipsi.train.csv.gz"), Path(folder))


def seconds(work: Callable[[], object]) -> float:
    """CPU time, over all threads."""
    start = time.process_time()
    work()
    return time.process_time() - start


def files(rows: pd.DataFrame, folder: Path) -> None:
    table = rows.sample(N_ROWS, replace=True, random_state=0)
    degrees, path = np.degrees(table).round(12), folder / "angles.csv"
    for work, peer, ours in (
        ("write", partial(degrees.to_csv, index=False), partial(tm.write_table, table)),
        ("read", pd.read_csv, tm.read_table),
    ):
        theirs, mine = seconds(partial(peer, path)), seconds(partial(ours, path))
        print(
            f"{work} CSV, {N_ROWS:,} rows of 7 angles: {mine:.2f} s, pandas {theirs:.2f} s, "
            f"{mine / theirs:.2f} times its time"
        )


def figures(rows: pd.DataFrame, folder: Path) -> None:
    model = tm.VonMisesMixture(30, random_state=0).fit(rows[::10])
    points = model.sample(N_ROWS)[0]

    def plot(path: Path) -> None:
        save_figure(tm.plot.ramachandran(model, points), path)

    for path in (folder / f"figure.{suffix}" for suffix in ("png", "svg", "pdf")):
        taken = seconds(partial(plot, path))
        size = path.stat().st_size / 1000
        print(
            f"Ramachandran plot of {N_ROWS:,} points as {path.suffix}: {taken:.2f} s, {size:.0f} kB"
        )
