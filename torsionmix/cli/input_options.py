"""Open the INPUT arguments as their options say."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from torsionmix.cli.console import Console
from torsionmix.inputs.dataset import Dataset
from torsionmix.inputs.files import Inputs


def open_inputs(
    arguments: Namespace,
    console: Console,
    paths: Sequence[str] | None = None,
    *,
    with_trajectory: bool = True,
) -> Inputs:
    """The files of `options.add_inputs`, or ``paths`` with the same options."""
    return Inputs(
        arguments.inputs if paths is None else paths,
        arguments.models,
        stride=arguments.stride,
        trajectory=arguments.trajectory if with_trajectory else None,
        chains=arguments.chain,
        residues=arguments.residue,
        residue_numbers=arguments.residue_numbers,
        max_resolution=arguments.max_resolution,
        max_bfactor=arguments.max_bfactor,
        min_occupancy=arguments.min_occupancy,
        units=arguments.units,
        columns=arguments.columns,
        needs_angles=arguments.needs_angles,
        on_error=console.skip,
        n_jobs=arguments.jobs,
    )


def open_dataset(
    inputs: Inputs, angles: Sequence[str] | None, arguments: Namespace, client: Any = None
) -> Dataset:
    """The rows that ``--per-frame`` and the options of `add_weights` describe."""
    return Dataset(
        inputs,
        angles,
        per_frame=arguments.per_frame,
        weights=arguments.weights,
        log_weights=arguments.log_weights,
        kt=arguments.kt,
        executor=client,
    )


def open_frames(
    inputs: Inputs, arguments: Namespace, weights: str | None, log_weights: str | None
) -> Dataset:
    """The frames of ``states``, or of one side of ``compare``, which may be unweighted."""
    is_unweighted_side = arguments.log_weights is not None and log_weights is None
    kt = None if is_unweighted_side else arguments.kt
    return Dataset(
        inputs, arguments.angles, per_frame=True, weights=weights, log_weights=log_weights, kt=kt
    )
