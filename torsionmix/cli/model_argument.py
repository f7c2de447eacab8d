"""Open the MODEL argument."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torsionmix as tm
from torsionmix._errors import InputError
from torsionmix._io import input_files
from torsionmix._io.output_files import check_destination
from torsionmix.cli.outputs import protect
from torsionmix.conformation.pretrained import PRETRAINED_NAMES
from torsionmix.inputs.dataset import asked_angles
from torsionmix.structure.reading.read_angles import is_structure_file
from torsionmix.structure.tables.io import is_table_file

if TYPE_CHECKING:
    from torsionmix.conformation.model import ConformationModel
    from torsionmix.mixture.estimator import VonMisesMixture

_OTHER_SUFFIXES = (".csv", ".tsv", ".parquet", ".png", ".svg", ".pdf", ".pkl", ".npz")


def names_pretrained(name: str) -> bool:
    return name.lower() in PRETRAINED_NAMES and not os.path.isfile(name)


def names_model(name: str) -> bool:
    """Whether an argument that may be a model or an INPUT is the former."""
    if names_pretrained(name) or input_files.format_suffix(name) == ".json":
        return True
    is_data = is_structure_file(name) or is_table_file(name) or not os.path.isfile(name)
    return not is_data and input_files.read_bytes(name).lstrip().startswith(b"{")


def open_model(name: str) -> Any:
    """Load a saved model of either kind, or a pretrained one by its name."""
    if names_pretrained(name):
        return tm.pretrained(name.lower())
    if name.isalpha() and not os.path.exists(name):
        raise InputError(
            f"{name}: no such model; give a saved file, or `protein`, `coil`, `rna` or `dna`"
        )
    if not names_model(name) and (is_structure_file(name) or is_table_file(name)):
        raise InputError(
            f"{name}: this is not a torsionmix model; MODEL, which comes before any INPUT, is a "
            "file saved by `torsionmix fit` or `torsionmix train`"
        )
    return tm.load(name)


def open_mixture(name: str) -> "VonMisesMixture":
    model = open_model(name)
    if not isinstance(model, tm.VonMisesMixture):
        raise InputError(
            f"{name}: this is a conformation model; use it with `torsionmix score`, "
            "or make a mixture with `torsionmix fit`"
        )
    return model


def open_conformation_model(name: str) -> "ConformationModel":
    model = open_model(name)
    if isinstance(model, tm.VonMisesMixture):
        raise InputError(
            f"{name}: this is a mixture, which knows no sequence; use it with `torsionmix "
            "predict`, or make a conformation model with `torsionmix train`"
        )
    return model


def named_mixture(model: "VonMisesMixture", names: Sequence[str] | None) -> "VonMisesMixture":
    """Return the mixture with names for its angles: its own, ``names``, or x0, x1 and so on."""
    own, asked = list(getattr(model, "feature_names_in_", ())), asked_angles(names)
    if own and asked and set(asked) != set(asked_angles(own)):
        raise InputError(f"the model is of {', '.join(own)}; leave out --angles")
    if asked and len(asked) != model.n_features_in_:
        raise InputError(f"the model has {model.n_features_in_} angles; give --angles that many")
    if own and own == asked_angles(own):
        return model
    return tm.VonMisesMixture.from_parameters(
        model.weights_,
        model.means_,
        model.kappas_,
        model.lambdas_,
        symmetric=model.symmetric_,
        feature_names=asked_angles(own) or asked or [f"x{i}" for i in range(model.n_features_in_)],
    )


def check_model_output(output: str, inputs: Sequence[str]) -> None:
    check_destination(output)
    protect(output, inputs)
    if is_structure_file(output) or input_files.format_suffix(output) in _OTHER_SUFFIXES:
        raise InputError(f"{output}: a model is saved as JSON; end the name with .json or .json.gz")
