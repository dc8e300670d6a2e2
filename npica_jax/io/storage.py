"""Saved models: one .npz file, with no pickle. `schema.py` describes the format."""

import functools
import io
import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, BinaryIO

import jax.numpy as jnp
import numpy as np

from ..config import MAX_SOURCES, Config, integer, scales_wanted
from ..inputs import validation
from ..inputs.arrays import working_dtype
from ..inputs.validation import MAX_COLUMNS, MAX_COMPONENTS
from ..runtime.messages import warn
from ..state import consistent
from . import estimators, legacy, schema

FORMAT = "npica_jax"
MAX_BYTES = 2**30
_MAX_HEADER_BYTES = 2**16

File = str | bytes | os.PathLike[Any] | BinaryIO
_PATHS = str, bytes, os.PathLike


def save(path: File, state: Any) -> None:
    """Write a model to one .npz file, which every later release opens.

    Args:
        path: a path, which is used exactly as given, or an open binary file. An existing file is
            replaced either whole or not at all. A pipe or a device is simply written to.
        state: a fitted mixture: a `State`, or an `NPICAMixture`. A subclass of that is saved as an
            `NPICAMixture`, or is refused if it has parameters of its own.

    Returns:
        None.

    Example:
        >>> import jax, npica_jax as npica
        >>> state = npica.fit(jax.random.key(0), npica.simulate(0, 250, 2, 2).X, 2).state
        >>> npica.save("model.npz", state)
    """
    header: dict[str, Any] = {"format": FORMAT, "version": schema.VERSION}
    arrays: dict[str, Any] = {}
    if hasattr(state, "get_params"):
        state, arrays = estimators.describe(state)
    validation.check_state(state)
    own = {name: np.asarray(a) for name, a in schema.to_arrays(consistent(state)).items()}
    schema.check(own)
    header["config"] = schema.to_settings(state.config)
    arrays.update(own, **schema.names_to_entry(state), header=np.array(json.dumps(header)))
    packed = io.BytesIO()  # a zip file is written by seeking, which pipes and devices cannot do
    np.savez(packed, **arrays)
    if not isinstance(path, _PATHS):
        _write(_binary(path, "write"), packed.getbuffer())
    elif os.path.exists(path) and not os.path.isfile(path):
        with open(path, "wb") as file:
            file.write(packed.getbuffer())
    else:
        _replace(os.fsdecode(path), packed.getbuffer())


def _write(file: BinaryIO, contents: memoryview) -> None:
    """Write everything. An unbuffered file may take only part, and a buffered one fails late."""
    while contents:
        written = file.write(contents)
        if written is None and not isinstance(file, io.RawIOBase):  # such a file reports no count
            break
        if not written:
            raise OSError(
                f"Cannot save to {file!r}: it would not take the last {len(contents)} bytes."
            )
        contents = contents[written:]
    if hasattr(file, "flush"):
        file.flush()


def _replace(path: str, contents: memoryview) -> None:
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: there is no folder {target.parent}.")
    temporary = target.with_name(f".npica-{secrets.token_hex(8)}.tmp")
    old = target.stat() if target.exists() else None
    # Only its owner may read the new file until it has the old one's group and permissions.
    create = functools.partial(os.open, mode=old.st_mode & 0o600 if old else 0o666)
    try:
        with open(temporary, "xb", opener=create) as file:
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        if old:
            with suppress(OSError, AttributeError):  # Windows has no groups
                os.chown(temporary, -1, old.st_gid)
            temporary.chmod(old.st_mode & (~0 if temporary.stat().st_gid == old.st_gid else ~0o070))
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _binary(file: Any, method: str) -> BinaryIO:
    if isinstance(file, io.TextIOBase) or not hasattr(file, method):
        raise ValueError(f"path must be a path, or a file open in binary mode; got {file!r}.")
    return file


@contextmanager
def _opened(path: Any, max_bytes: int) -> Iterator[BinaryIO]:
    """Open the path as a file that can seek. A file that the caller opened is left open."""
    own = isinstance(path, _PATHS)
    with open(path, "rb") if own else nullcontext(_binary(path, "read")) as file:
        if getattr(file, "seekable", bool)():
            yield file
            return
        buffer = io.BytesIO()
        while buffer.tell() <= max_bytes and (part := file.read(2**20)):
            buffer.write(part)
        if buffer.tell() > max_bytes:
            raise ValueError(f"Cannot load {path}: it is longer than max_bytes={max_bytes}.")
        yield buffer


def load(path: File, *, max_bytes: int = MAX_BYTES) -> Any:
    """Read a model that `save` wrote, in this release or an earlier one.

    It refuses what no fit makes, such as a singular matrix. A float64 model that is loaded while
    JAX is in float32 is rounded, with a warning.

    Args:
        path: a path, or an open binary file.
        max_bytes: a file that would unpack to more is refused; 1 GiB by default.

    Returns:
        The state or the estimator, as it was saved, ready to predict or to go on fitting.

    Example:
        >>> import jax, npica_jax as npica
        >>> state = npica.fit(jax.random.key(0), npica.simulate(0, 250, 2, 2).X, 2).state
        >>> npica.save("model.npz", state)
        >>> bool((npica.load("model.npz").means == state.means).all())
        True
    """
    path = os.fsdecode(path) if isinstance(path, _PATHS) else path
    with _opened(path, max_bytes) as file:
        try:
            with zipfile.ZipFile(file) as archive:
                config, arrays = _read(archive, max_bytes)
                described = _estimator(archive)
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
            raise ValueError(
                f"Cannot load {path}: it is truncated, corrupt or not an .npz file ({error})."
            ) from error
        except ValueError as error:
            raise ValueError(f"Cannot load {path}: {error}") from error
    if arrays["means"].dtype != working_dtype(arrays["means"]):
        warn(
            f"{path} holds float64, which is being rounded to float32. Enable jax_enable_x64 to "
            "predict exactly as the saved model did."
        )
    state = legacy.restored(config, {name: jnp.asarray(array) for name, array in arrays.items()})
    try:
        return estimators.restore(state, described) if described else state
    except (
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        OverflowError,
        RuntimeError,
    ) as error:
        raise ValueError(f"Cannot load {path}: its estimator is corrupt ({error}).") from error


def _estimator(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    """The entries that a saved estimator has beyond those of its state."""
    entries = {}
    for name in estimators.DESCRIPTION, estimators.CONSENSUS:
        if f"{name}.npy" in archive.namelist():
            _describe(archive, name)
            entries[name] = _array(archive, name)
    return entries


def _read(archive: zipfile.ZipFile, max_bytes: int) -> tuple[Config, dict[str, np.ndarray]]:
    """Check every declared shape before reading any array, so that a bad file fails at once."""
    size = sum(entry.file_size for entry in archive.infolist())
    if size > max_bytes:
        raise ValueError(f"it is too large: {size} bytes unpacked, over max_bytes={max_bytes}.")
    if damaged := archive.testzip():
        raise zipfile.BadZipFile(f"{damaged} is damaged")
    for entry in archive.infolist():
        # A damaged entry can be read as a comment, and would then seem to be absent.
        if entry.comment:
            raise zipfile.BadZipFile(f"stray bytes follow {entry.filename}")
    version, config = _header(archive)
    shape, floats = _describe(archive, "means")
    if len(shape) != 2 or floats not in (np.float32, np.float64):
        raise ValueError(f"means must be a float matrix, not {floats} of shape {shape}.")
    m = integer("the number of components", shape[0], 1, MAX_COMPONENTS)
    r = integer("the number of columns", shape[1], 1, MAX_COLUMNS)
    sources = _describe(archive, "bandwidths")[0] if version >= legacy.FIRST_WITH_SUBSPACE else ()
    k = integer("the number of sources", sources[-1] if sources else r, 1, min(r, MAX_SOURCES))
    lengths = schema.axis_lengths(m, r, k, config)
    present = {k: v for k, v in schema.OPTIONAL.items() if f"{k}.npy" in archive.namelist()}
    entries = {**legacy.required(version), **present, **(schema.SUBSPACE if k < r else {})}
    transforms = "transformation.kind.npy" in archive.namelist()
    entries.update(schema.TRANSFORMATION if transforms or any(scales_wanted(config, r)) else {})
    for name, axes in entries.items():
        found = _describe(archive, name)
        expected = (
            tuple(lengths[axis] for axis in axes),
            np.dtype(schema.NOT_FLOAT.get(name, floats)),
        )
        if found != expected:
            raise ValueError(
                f"its arrays disagree: {name} has shape and type {found}, not {expected}."
            )
    arrays = legacy.migrated(version, {name: _array(archive, name) for name in entries})
    schema.check(arrays)
    if f"{schema.NAMES}.npy" in archive.namelist():
        _describe(archive, schema.NAMES)
        arrays["names"] = schema.names_from_entry(_array(archive, schema.NAMES), r)
    return config, arrays


def _header(archive: zipfile.ZipFile) -> tuple[int, Config]:
    foreign = ValueError(f"it is not an {FORMAT} model: it has no {FORMAT} header.")
    if (
        "header.npy" not in archive.namelist()
        or archive.getinfo("header.npy").file_size > _MAX_HEADER_BYTES
    ):
        raise foreign
    _describe(archive, "header")
    try:
        header = json.loads(str(_array(archive, "header")))
    except ValueError:
        raise foreign from None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise foreign
    version = integer("the format version", header.get("version"), 1)
    if version > schema.VERSION:
        raise ValueError(
            f"it has format version {version}, newer than this release's {schema.VERSION}. "
            f"Upgrade {FORMAT}."
        )
    try:
        return version, schema.from_settings(legacy.upgraded_settings(header["config"]))
    except (KeyError, TypeError) as error:
        raise ValueError(f"its settings are corrupt ({error}).") from None


def _describe(archive: zipfile.ZipFile, name: str) -> tuple[tuple[int, ...], np.dtype]:
    """An entry's declared shape and type, which must account for its size."""
    if f"{name}.npy" not in archive.namelist():
        raise ValueError(f"the array {name} is missing.")
    with archive.open(f"{name}.npy") as entry:
        if np.lib.format.read_magic(entry) != (1, 0):
            raise ValueError(f"{name} is not an array that {FORMAT} wrote.")
        try:
            shape, _, dtype = np.lib.format.read_array_header_1_0(entry)
        except Exception as error:  # NumPy evaluates it as Python, which can fail in many ways
            raise ValueError(f"the header of {name} is corrupt ({error}).") from None
        stored = archive.getinfo(f"{name}.npy").file_size - entry.tell()
    if dtype.hasobject:
        raise ValueError(f"{name} holds pickled objects, which are never read.")
    if np.prod(shape, dtype=float) * dtype.itemsize != stored:
        raise ValueError(f"{name} claims shape {shape}, but its size is {stored} bytes.")
    return shape, dtype.newbyteorder("=")


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as entry:
        array = np.lib.format.read_array(entry, allow_pickle=False)
    return array.astype(array.dtype.newbyteorder("="), copy=False)
