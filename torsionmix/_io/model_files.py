"""The file of every saved model: a JSON envelope with its kind and version, and its body."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar

from torsionmix._errors import InputError
from torsionmix._io.input_files import read_stream
from torsionmix._io.output_files import open_output
from torsionmix._memory import memory_note
from torsionmix._types import PathLike
from torsionmix._version import __version__

#: The largest model file, before and after decompression: a dozen components of 1,000 angles.
MAX_MODEL_BYTES = 256 * 2**20
#: The most lists, objects and strings in one, and the most values of any kind. Parsed, these take
#: 64 and 32 bytes each however briefly they are written, so the size in bytes does not bound them.
MAX_MODEL_CONTAINERS = 4_000_000
MAX_MODEL_VALUES = 40_000_000
_FORMAT = "torsionmix"
_ENVELOPE = ("format", "kind", "version")

Model = TypeVar("Model", bound="SavedModel")


@dataclass(frozen=True)
class Document:
    """The content of a model file."""

    kind: str
    version: int
    body: dict[str, Any]


def write_document(path: PathLike, kind: str, version: int, body: dict[str, Any]) -> None:
    """Save a model atomically, one top-level key a line, compressed if its suffix says so."""
    fields = {"format": _FORMAT, "kind": kind, "version": version, **body}
    lines = (f"{_encode(key)}: {_encode(value)}" for key, value in fields.items())
    content = ("{\n" + ",\n".join(lines) + "\n}\n").encode()
    if limit := _limit_passed(content):
        raise InputError(f"{path}: the model is over the limit of {limit}; use fewer components")
    with open_output(path) as stream:
        stream.write(content)


def read_document(path: PathLike) -> Document:
    """Read a model file, plain or compressed, and check its envelope."""
    with memory_note(f"while loading {path}", "this model needs more memory"):
        return _read_document(path)


def _limit_passed(content: bytes) -> str | None:
    """The first limit that a model's JSON text is over, found without parsing it."""
    if len(content) > MAX_MODEL_BYTES:
        return f"{MAX_MODEL_BYTES // 2**20} MiB"
    if content.count(b"[") + content.count(b"{") + content.count(b'"') // 2 > MAX_MODEL_CONTAINERS:
        return f"{MAX_MODEL_CONTAINERS:,} lists, objects and strings"
    if content.count(b",") > MAX_MODEL_VALUES:
        return f"{MAX_MODEL_VALUES:,} values"
    return None


def _read_document(path: PathLike) -> Document:
    remedy = "give a file saved by `torsionmix fit`, `torsionmix train` or a model's save()"
    with Path(path).expanduser().open("rb") as file:
        content = read_stream(file, str(path), MAX_MODEL_BYTES)
    if limit := _limit_passed(content):
        raise InputError(f"{path}: over the limit of {limit} in a model; {remedy}")
    try:
        fields = json.loads(content)
    except json.JSONDecodeError as error:
        if _FORMAT.encode() not in content[:100]:
            raise InputError(f"{path}: not a torsionmix model; {remedy}") from error
        raise InputError(
            f"{path}, line {error.lineno}: the model file is damaged or cut short "
            f"({error.msg}); copy or fit it again"
        ) from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not a torsionmix model, as it is not JSON; {remedy}") from error
    if not isinstance(fields, dict) or fields.get("format") != _FORMAT:
        raise InputError(f"{path}: not a torsionmix model; {remedy}")
    kind, version = fields.get("kind"), fields.get("version")
    if not isinstance(kind, str) or type(version) is not int or version < 1:
        raise InputError(
            f"{path}: the model file is damaged (kind {kind!r}, version {version!r}); "
            "copy or fit it again"
        )
    return Document(kind, version, {k: v for k, v in fields.items() if k not in _ENVELOPE})


def _encode(value: Any) -> str:
    return json.dumps(value, allow_nan=False, separators=(",", ":"), default=lambda a: a.tolist())


class SavedModel:
    """The base of the models that have a file format.

    A pickle holds the constructor's arguments and the same versioned document as a model file. It
    names no inner class, so it opens in later releases just as the file does.
    """

    _KIND: ClassVar[str]
    _FORMAT_VERSION: ClassVar[int]
    #: The attributes that the document restores. A model is fitted if it has the first.
    _FITTED_ATTRIBUTES: ClassVar[tuple[str, ...]]

    def _to_document(self) -> dict[str, Any]:
        """The body of the model's file."""
        raise NotImplementedError

    def _restore(self, body: dict[str, Any]) -> None:
        """Set the fitted attributes from the body of a file of any version."""
        raise NotImplementedError

    @classmethod
    def _from_document(cls, body: dict[str, Any]) -> Self:
        """A model from the body of a file that may be damaged."""
        raise NotImplementedError

    def _version_needed(self) -> int:
        """The version of this model's file: the oldest that can hold it."""
        return self._FORMAT_VERSION

    def save(self, path: PathLike) -> None:
        """Write the model as versioned JSON, whole or not at all. ``torsionmix.load`` reads it.

        Parameters
        ----------
        path : str or path
            The file is compressed if its name ends in ``.gz``, ``.bz2`` or ``.xz``.
        """
        write_document(path, self._KIND, self._version_needed(), self._to_document())

    def __getstate__(self) -> dict[str, Any]:
        fitted = self._FITTED_ATTRIBUTES
        state = {name: value for name, value in vars(self).items() if name not in fitted}
        if hasattr(self, fitted[0]):
            state["_document"] = {"version": self._FORMAT_VERSION, "body": self._to_document()}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        vars(self).pop("_sklearn_version", None)
        if document := vars(self).pop("_document", None):
            _check_version(type(self), document["version"], "the pickle")
            self._restore(document["body"])
        elif hasattr(self, self._FITTED_ATTRIBUTES[0]):
            # Release 0.1.0 pickled the inner objects themselves. They are made anew.
            self._restore(self._to_document())

    def __copy__(self) -> Self:
        """A shallow copy shares the parameters, and whatever was computed from them."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other


def open_document(model_class: type[Model], document: Document, where: str) -> Model:
    """The model that a file holds. Messages call the file ``where``."""
    _check_version(model_class, document.version, where)
    try:
        return model_class._from_document(document.body)
    except (KeyError, ValueError, TypeError, IndexError, AttributeError, OverflowError) as error:
        cause = f"the field {error} is missing" if isinstance(error, KeyError) else error
        raise InputError(
            f"{where}: the model file is damaged ({cause}); copy or fit it again"
        ) from error


def _check_version(model_class: type[SavedModel], version: int, where: str) -> None:
    if version > model_class._FORMAT_VERSION:
        raise InputError(
            f"{where}: saved in format version {version}, which is newer than the version "
            f"{model_class._FORMAT_VERSION} read here; upgrade torsionmix "
            f"(this is {__version__})"
        )
