"""Open a saved model of any kind."""

from typing import Any

from torsionmix._errors import InputError
from torsionmix._io.model_files import SavedModel, open_document, read_document
from torsionmix._io.overwrite_guard import note_input
from torsionmix._memory import memory_note
from torsionmix._types import PathLike
from torsionmix._validation import PATH, check
from torsionmix._version import __version__


def load(path: PathLike) -> Any:
    """Load a model saved by this release or an earlier one.

    Parameters
    ----------
    path : path
        A JSON file, plain or compressed, written by a model's ``save``.

    Returns
    -------
    VonMisesMixture or ConformationModel

    Raises
    ------
    InputError
        If the file is damaged, is no model, or needs a newer release.
    """
    check("path", path, PATH)
    note_input(path)
    document = read_document(path)
    if document.kind == "checkpoint":
        raise InputError(
            f"{path}: this is the checkpoint of an unfinished fit; run the same fit again to "
            "finish it, and use the model that it saves"
        )
    # Each class is imported on use, so that opening a mixture loads nothing for molecules.
    model_class: type[SavedModel]
    if document.kind == "VonMisesMixture":
        from torsionmix.mixture.estimator import VonMisesMixture

        model_class = VonMisesMixture
    elif document.kind == "ConformationModel":
        from torsionmix.conformation.model import ConformationModel

        model_class = ConformationModel
    else:
        raise InputError(
            f"{path}: unknown kind of model {document.kind!r}; "
            f"upgrade torsionmix (this is {__version__})"
        )
    with memory_note(f"while loading {path}", "this model needs more memory"):
        return open_document(model_class, document, str(path))
