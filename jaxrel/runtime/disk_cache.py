"""jaxrel's own compiled programs, kept from one process to the next.

A program is filed under its function's name and the shapes of its arguments, so a hit skips tracing
and lowering too. That is sound only for code that this package's source fixes, so a program that
holds anything of the user's is never filed. Any trouble with the folder costs time and no more.
"""

import contextlib
import copyreg
import functools
import hashlib
import importlib
import io
import math
import os
import pickle
import platform
import stat
import sys
import tempfile
import threading
import time
import types
import zlib
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import platformdirs
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from jaxrel.runtime.devices import cpu_cores

# An analysis files about 1 MB, so this holds hundreds of sizes.
MOST_BYTES = 512 * 2**20
# Seconds. Listing a full folder is slow, and this long a spell of compiling files a few megabytes.
_PRUNE_AFTER = 30
_this_thread = threading.local()
_pruned: dict[Path, float] = {}
_FILES = sorted(Path(__file__).parents[1].rglob("*.py"))
_EDITED = [file.stat().st_mtime_ns for file in _FILES]
_SOURCE = hashlib.sha256(b"".join(file.read_bytes() for file in _FILES)).digest()
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "equinox")
_FIXED_CODE = ("jaxrel", "builtins", "copyreg", *_LIBRARIES)
_ABSENT = jax.tree.structure(eqx.nn.Identity()).node_data()[1][0]  # type: ignore[attr-defined]
_SUFFIX = ".program"


def folder() -> Path | None:
    """The cache's folder, made if need be; None if it is off, or if others could write to it."""
    chosen = os.environ.get("JAXREL_CACHE", "")
    # Without its source, as in a frozen application, one jaxrel cannot be told from another.
    if chosen.lower() in ("off", "0", "false", "no") or not _FILES:
        return None
    try:
        path = Path(chosen or platformdirs.user_cache_dir("jaxrel", False)) / "programs"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except (OSError, RuntimeError):
        return None
    # Whoever can write a program there can run code as this user.
    shared = hasattr(os, "getuid") and (
        status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    )
    return None if shared else path


def name_for(identity: Any) -> str | None:
    """The file name of the program with this identity; None if it is not wholly jaxrel's."""
    description = io.BytesIO()
    try:
        _OwnCodePickler(description).dump(identity)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None
    return hashlib.sha256(_SOURCE + _machine() + description.getvalue()).hexdigest()[:40] + _SUFFIX


def load(name: str) -> tuple[jax.stages.Compiled, int] | None:
    """The program and its size, or None if the file is missing or damaged."""
    if (place := folder()) is None:
        return None
    path = place / name
    try:
        # zlib's checksum finds damage before XLA is given the machine code.
        content = zlib.decompress(path.read_bytes())
        if b"lapack_" in content:
            _load_lapack()
        (code, arguments, results), size = _Unpickler(io.BytesIO(content)).load()
        results.unflatten(range(results.num_leaves))
        devices = jax.local_devices()[:1]
        program = deserialize_and_load(code, arguments, results, execution_devices=devices)
    except Exception:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return program, size


def compile_and_file(lowered: Any, options: dict, name: str | None, size: int) -> Any:
    """The compiled program, which is filed if it has a name."""
    _listen()
    _this_thread.hit = False
    program = lowered.compile(options)
    # A program read from JAX's own cache would be written out again without its machine code.
    if name and not _this_thread.hit and (place := folder()):
        _save(place / name, program, size)
    return program


@functools.cache
def _listen() -> None:
    def note(event: str, **_: Any) -> None:
        if event.endswith("cache_hits"):
            _this_thread.hit = True

    jax.monitoring.register_event_listener(note)


def _save(path: Path, program: jax.stages.Compiled, size: int) -> None:
    """File a program whole or not at all, and drop the longest unused past the limit."""
    # A module edited since the import may have been loaded in either form.
    with contextlib.suppress(Exception):
        if [file.stat().st_mtime_ns for file in _FILES] != _EDITED:
            return
        content = io.BytesIO()
        _pickle_default_layout_by_name()
        _Pickler(content).dump((serialize(program), size))
        with tempfile.TemporaryDirectory(dir=path.parent) as private:
            draft = Path(private, path.name)
            draft.touch(0o600)
            draft.write_bytes(zlib.compress(content.getvalue(), 1))
            draft.replace(path)
        if time.monotonic() - _pruned.get(path.parent, -math.inf) > _PRUNE_AFTER:
            _pruned[path.parent] = time.monotonic()
            _prune(path.parent)


@functools.cache
def _pickle_default_layout_by_name() -> None:
    """JAX 0.12 knows it by identity. With a copy in their types, results have no derivatives."""
    if (layout := getattr(jax.core.ShapedArray((), np.float32), "layout", None)) is not None:
        names = vars(sys.modules[type(layout).__module__])
        name = next(name for name, value in names.items() if value is layout)
        copyreg.pickle(type(layout), lambda _: name)


def _prune(place: Path) -> None:
    """Remove the longest unused programs until the rest fit the limit."""
    files = [(path.stat(), path) for path in place.rglob("*" + _SUFFIX)]
    room = MOST_BYTES
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        room -= status.st_size
        if room < 0:
            path.unlink(missing_ok=True)


class _Pickler(pickle.Pickler):
    """Equinox marks absent fields of a tree's structure by an object that it knows by identity."""

    def persistent_id(self, value: Any) -> Any:
        return "absent" if value is _ABSENT else None


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, _: Any) -> Any:
        return _ABSENT


class _OwnCodePickler(pickle.Pickler):
    """Writes equal values alike, and refuses classes and functions whose code could change."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True

    def reducer_override(self, value: Any) -> Any:
        is_code = isinstance(value, type | types.FunctionType)
        if is_code and value.__module__.partition(".")[0] not in _FIXED_CODE:
            raise pickle.PicklingError(f"{value} is not jaxrel's")
        return NotImplemented


@functools.cache
def _machine() -> bytes:
    """All else that machine code depends on. A home folder may serve unlike nodes of a cluster."""
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        processor = [line for line in first if line.startswith(("flags", "Features", "model"))]
    except OSError:
        processor = []
    device = jax.local_devices()[0]
    facts = (
        sys.version,
        [importlib.import_module(name).__version__ for name in _LIBRARIES],
        platform.machine(),
        processor or platform.node(),
        cpu_cores(),
        (device.id, device.device_kind, device.client.platform_version),
        [os.environ.get(name) for name in ("XLA_FLAGS", "NPROC")],
    )
    return repr(facts).encode()


@functools.cache
def _load_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers one; calling them before that crashes."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
