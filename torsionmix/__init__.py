"""Mixtures of multivariate von Mises distributions for protein and RNA dihedral angles.

The names in ``__all__``, and those of ``torsionmix.plot``, are the supported interface. Each is
imported on first use, so that ``import torsionmix`` costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torsionmix._version import __version__ as __version__

if TYPE_CHECKING:
    from torsionmix import plot as plot
    from torsionmix._errors import InputError, TorsionmixWarning
    from torsionmix._progress import show_progress
    from torsionmix.analysis.comparison import Comparison, compare
    from torsionmix.analysis.populations import PopulationReport
    from torsionmix.analysis.states import States, find_states
    from torsionmix.completion.whole_structure import Completion, complete
    from torsionmix.conformation.model import ConformationModel
    from torsionmix.conformation.outliers import summarize_scores
    from torsionmix.conformation.pretrained import pretrained, validate
    from torsionmix.decoys.de_novo.entry import decoys_from_sequence
    from torsionmix.decoys.near_native.entry import decoys_from_structure
    from torsionmix.distribution.projection import project_unimodal
    from torsionmix.distribution.von_mises import MultivariateVonMises
    from torsionmix.inputs.dataset import Dataset
    from torsionmix.inputs.files import Inputs
    from torsionmix.inputs.training import training_rows
    from torsionmix.loading import load
    from torsionmix.mixture.estimator import VonMisesMixture
    from torsionmix.structure.building.assembly import build
    from torsionmix.structure.ensemble import Ensemble
    from torsionmix.structure.reading.molecules import read_ensemble
    from torsionmix.structure.reading.read_angles import iter_angles, read_angles
    from torsionmix.structure.selection.rows import select_rows
    from torsionmix.structure.tables.frames import frame_table
    from torsionmix.structure.tables.io import iter_table, read_table, write_table
    from torsionmix.structure.tables.neighbors import suite_angles, with_neighbors

_HOMES = {
    "MultivariateVonMises": "distribution.von_mises",
    "project_unimodal": "distribution.projection",
    "VonMisesMixture": "mixture.estimator",
    "read_angles": "structure.reading.read_angles",
    "iter_angles": "structure.reading.read_angles",
    "read_table": "structure.tables.io",
    "iter_table": "structure.tables.io",
    "select_rows": "structure.selection.rows",
    "read_ensemble": "structure.reading.molecules",
    "write_table": "structure.tables.io",
    "frame_table": "structure.tables.frames",
    "with_neighbors": "structure.tables.neighbors",
    "suite_angles": "structure.tables.neighbors",
    "build": "structure.building.assembly",
    "Completion": "completion.whole_structure",
    "Ensemble": "structure.ensemble",
    "ConformationModel": "conformation.model",
    "pretrained": "conformation.pretrained",
    "decoys_from_sequence": "decoys.de_novo.entry",
    "decoys_from_structure": "decoys.near_native.entry",
    "complete": "completion.whole_structure",
    "Inputs": "inputs.files",
    "Dataset": "inputs.dataset",
    "training_rows": "inputs.training",
    "PopulationReport": "analysis.populations",
    "show_progress": "_progress",
    "validate": "conformation.pretrained",
    "summarize_scores": "conformation.outliers",
    "find_states": "analysis.states",
    "States": "analysis.states",
    "compare": "analysis.comparison",
    "Comparison": "analysis.comparison",
    "load": "loading",
    "InputError": "_errors",
    "TorsionmixWarning": "_errors",
}

# Type checkers read only a literal list.
__all__ = [
    "Comparison",
    "Completion",
    "ConformationModel",
    "Dataset",
    "Ensemble",
    "InputError",
    "Inputs",
    "MultivariateVonMises",
    "PopulationReport",
    "States",
    "TorsionmixWarning",
    "VonMisesMixture",
    "build",
    "compare",
    "complete",
    "decoys_from_sequence",
    "decoys_from_structure",
    "find_states",
    "frame_table",
    "iter_angles",
    "iter_table",
    "load",
    "pretrained",
    "project_unimodal",
    "read_angles",
    "read_ensemble",
    "read_table",
    "select_rows",
    "show_progress",
    "suite_angles",
    "summarize_scores",
    "training_rows",
    "validate",
    "with_neighbors",
    "write_table",
]


def _import_on_use(name: str) -> Any:
    if name == "plot":
        return import_module(f"{__name__}.plot")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


if not TYPE_CHECKING:  # Type checkers would take every misspelt name for Any.
    __getattr__ = _import_on_use


def __dir__() -> list[str]:
    return [*__all__, "plot", "__version__"]
