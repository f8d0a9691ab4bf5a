"""Save and load results, surrogates and inputs; docs/studies.md describes the format."""

import contextlib
import functools
import hashlib
import io
import json
import math
import os
import platform
import shutil
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

from jaxrel import __version__
from jaxrel.errors import PrecisionWarning, warn
from jaxrel.gradients.table import Sensitivity
from jaxrel.inputs import Inputs, Marginal
from jaxrel.result import Outcome
from jaxrel.surrogates.base import FittedSurrogate
from jaxrel.surrogates.kernels import read_kernel
from jaxrel.surrogates.limit_state import Foreign
from jaxrel.surrogates.trends import read_trend
from jaxrel.workflow.encoding import Decoder, Encoder, HoldsCodeError, Missing
from jaxrel.workflow.format_1 import to_format_2

FORMAT = 2
MOST_BYTES = 2**32
"""Of all its contents, unpacked. The largest surrogate takes an eighth of that."""

_INDEX, _MOST_INDEX_BYTES = "jaxrel.json", 2**28
_DATABASE = b"SQLite format 3"
_SAVED = (Outcome, FittedSurrogate, Inputs, Marginal, Sensitivity)
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RecursionError, NotImplementedError)
_MISMATCH = (AttributeError, ImportError, KeyError, IndexError, TypeError, ValueError)


def save(value: Any, path: str | os.PathLike[str]) -> None:
    """Write a result, a fitted surrogate, ``Inputs`` or a marginal to a file, atomically.

    The file holds JSON and arrays, with the options, key and versions that made a result. A part
    that holds your own code is left out, with a warning; ``load`` takes it as an argument.

    >>> import tempfile, jaxrel as rel
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rel.save(rel.Inputs({"R": rel.Normal(mean=7.0, std=1.0)}), f"{folder}/inputs.jaxrel")
    ...     rel.load(f"{folder}/inputs.jaxrel").labels
    ('R',)
    """
    if not isinstance(value, _SAVED):
        raise TypeError(
            f"save takes a result, a fitted surrogate or Inputs first, not {type(value).__name__}"
        )
    try:
        with replacing(path) as file:
            missing = write(value, file)
    except HoldsCodeError as error:
        raise TypeError(f"{type(value).__name__} cannot be saved, as it holds {error}") from None
    _tell(f"{path} does not hold", missing)


def load(path: str | os.PathLike[str], **supplied: Any) -> Any:
    """Read what ``save`` wrote. No code in the file is run.

    Args:
        path: The file.
        supplied: ``inputs=``, ``kernel=``, ``trend=`` or ``surrogate=`` (your own, fitted), for a
            part that held your code. Without it a result still prints.
    """
    with open(path, "rb") as file:
        value, missing = read(file, str(path), supplied)
    _tell(f"{path} does not hold", missing)
    return value


def write(value: Any, file: IO[bytes], transient: bool = False) -> list[Missing]:
    """Write the archive, and give the parts that it leaves out."""
    encoder = Encoder(transient)
    content = encoder(value)
    if isinstance(value, Inputs) and encoder.missing:
        raise HoldsCodeError(
            f"code ({encoder.missing[0].description}): keep the file that states it"
        )
    missing, origin = encoder.missing[:], getattr(value, "origin", None) or {}
    origin = {"versions": versions()} | origin | {"options": _plain(origin.get("options", {}))}
    index = {"format": FORMAT, "content": content, "origin": encoder(origin)}
    if (size := sum(array.nbytes for array in encoder.arrays)) > MOST_BYTES:
        raise ValueError(f"a file holds at most {MOST_BYTES:,} bytes of arrays, not {size:,}")
    compression = zipfile.ZIP_STORED if transient else zipfile.ZIP_DEFLATED
    with zipfile.ZipFile(file, "w", compression) as out:
        out.writestr(_INDEX, json.dumps(index, allow_nan=False))
        for number, array in enumerate(encoder.arrays):
            with out.open(f"{number}.npy", "w", force_zip64=array.nbytes > 2**30) as member:
                np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)
    return missing


def read(
    file: IO[bytes], name: str, supplied: Mapping[str, Any], transient: bool = False
) -> tuple[Any, list[Missing]]:
    """The archive's value, and the parts of it that were neither in it nor supplied."""
    parts = _read_supplied(supplied)
    try:
        with zipfile.ZipFile(file) as archive:
            index = _read_index(archive, name)
            decoder = Decoder(lambda number: _read_array(archive, number), parts, transient)
            try:
                value, missing = decoder(index["content"]), decoder.missing[:]
                origin = decoder(index["origin"])
            except _MISMATCH as error:
                raise ValueError(f"{name} is damaged: {error}") from error
    except _DAMAGE as error:
        raise ValueError(f"{name} is cut short, or is no file of jaxrel's ({error})") from None
    if unused := supplied.keys() - decoder.used:
        raise ValueError(f"{name} lacks no {', '.join(unused)}, so that would go unused")
    if isinstance(value, Outcome):
        vars(value)["origin"] = origin
    if origin["versions"]["precision"] == "float64" != versions()["precision"]:
        warn(f"{name} was made in float64: turn on jax_enable_x64 to keep that", PrecisionWarning)
    return value, missing


def packed(value: Any, transient: bool) -> bytes | None:
    """The archive's bytes; None if it would leave something out."""
    file = io.BytesIO()
    with contextlib.suppress(HoldsCodeError):
        return None if write(value, file, transient) else file.getvalue()
    return None


def digest(value: Any) -> str | None:
    """Equal for values that are defined alike; None for one that holds a user's code."""
    encoder = Encoder(transient=True)
    try:
        summary = hashlib.sha256(json.dumps(encoder(value)).encode())
    except HoldsCodeError:
        return None
    for array in encoder.arrays:
        summary.update(f"{array.dtype}{array.shape}".encode())
        summary.update(array.tobytes())
    return summary.hexdigest()


def versions() -> dict[str, str]:
    """What a result's digits depend on."""
    found = {name: metadata.version(name) for name in ("jax", "numpy", "scipy")}
    own = {"jaxrel": __version__, "python": platform.python_version()}
    return own | found | {"precision": str(jax.numpy.result_type(float))}


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A file that takes the place and the permissions of ``path`` once it is whole on the disk."""
    target = Path(os.path.realpath(path))
    if target.is_dir() or not target.parent.is_dir():
        raise FileNotFoundError(
            f"{path} cannot be written: it must be a file in a folder that exists"
        )
    if target.exists():
        _check_replaceable(target)
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        with open(partial, "wb") as file:
            if target.exists():
                _copy_access(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _check_replaceable(target: Path) -> None:
    if not os.access(target, os.W_OK):
        raise PermissionError(f"{target} is read-only")
    if not target.is_file():
        raise FileExistsError(f"{target} is a device or a pipe, which a file must not replace")
    with open(target, "rb") as file:
        if file.read(len(_DATABASE)) == _DATABASE:
            raise FileExistsError(f"{target} is a store or another database, and would be lost")


def _copy_access(source: Path, copy: Path) -> None:
    """Give ``copy`` the group, the owner where that is allowed, the mode and the access lists."""
    status = source.stat()
    for owner in (-1, status.st_uid) if hasattr(os, "chown") else ():
        with contextlib.suppress(PermissionError):
            os.chown(copy, owner, status.st_gid)
    shutil.copystat(source, copy)


def _read_index(archive: zipfile.ZipFile, name: str) -> dict[str, Any]:
    if _INDEX not in archive.namelist():
        raise zipfile.BadZipFile(f"it has no {_INDEX}")
    size = sum(member.file_size for member in archive.infolist())
    if (
        size > MOST_BYTES + _MOST_INDEX_BYTES
        or archive.getinfo(_INDEX).file_size > _MOST_INDEX_BYTES
    ):
        raise ValueError(f"{name} would unpack to {size:,} bytes, and the limit is {MOST_BYTES:,}")
    try:
        index = json.loads(archive.read(_INDEX))
        is_newer = index["format"] > FORMAT
        if index["format"] == 1:
            index = to_format_2(index)
    except _MISMATCH as error:
        raise ValueError(f"{name} is damaged: {error}") from error
    if is_newer:
        raise ValueError(
            f"{name} has format {index['format']}, and this jaxrel reads up to {FORMAT}: upgrade it"
        )
    return index


def _read_array(archive: zipfile.ZipFile, number: int) -> np.ndarray:
    """The header must agree with the member's size, or it could ask for any amount of memory."""
    with archive.open(name := f"{number}.npy") as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        size = math.prod(shape) * dtype.itemsize
        if dtype.kind not in "biuf" or size > archive.getinfo(name).file_size:
            raise ValueError(f"{name} is not an array of the numbers that it declares")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


def _read_supplied(supplied: Mapping[str, Any]) -> dict[str, Any]:
    """For each role, a function from the number of variables to the part."""
    readers = {
        "inputs": lambda given, _: given if isinstance(given, Inputs) else Inputs(given),
        "kernel": lambda given, _: read_kernel(given),
        "trend": lambda given, dim: read_trend(given, dim) if dim else given,
        "surrogate": lambda fitted, _: Foreign(fitted, fitted, 0.0),
    }
    if unknown := supplied.keys() - readers.keys():
        raise TypeError(f"load takes {', '.join(readers)}, not {', '.join(unknown)}")
    return {role: functools.partial(readers[role], given) for role, given in supplied.items()}


def _plain(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options, with a few words for each that is not a number or a name."""

    def short(value: Any) -> Any:
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.generic) or (
            isinstance(value, list | np.ndarray) and np.size(value) < 100
        ):
            return str(value)
        return getattr(value, "__name__", type(value).__name__)

    return {name: short(value) for name, value in options.items()}


def _tell(start: str, missing: list[Missing]) -> None:
    for part in {part.role: part for part in missing}.values():
        warn(f"{start} {part}: give it to load as {part.role}=", UserWarning)
