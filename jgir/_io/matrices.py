"""Matrices from MATLAB's .mat and NumPy's .npz files. Nothing is unpickled."""

import contextlib
import math
import os
import warnings
from pathlib import Path
from typing import BinaryIO

import numpy as np
import scipy
from numpy.lib.npyio import NpzFile

from .._core.errors import InputError, ModelWarning
from .._core.types import Numbers
from .._plant.convert import sampled_model
from .._plant.model import Model

Variables = dict[str, np.ndarray | None]
"""A file's variables by name, with None for those that were not loaded."""

_MATRICES = ("A", "B", "C", "D", "Q", "R", "N", "x0", "P0")
_NAMES = (*_MATRICES, "Ts")
REQUIRED = ("A", "C", "Q", "R", "P0")
_MOST_BYTES = 2**29
_MOST_ENTRIES = _MOST_BYTES // 8
_RESAVE = "save('model.mat', 'A', 'B', 'C', 'D', 'Ts', '-v7')"


def load_model(path: str | os.PathLike[str], **overrides: Numbers | None) -> Model:
    """A model from the variables A, B, C, D, Q, R, N, x0 and P0 of a .mat or .npz file.

    A keyword of the same name supplies or replaces a matrix, and None drops one. The matrices
    are in discrete time, unless the file has `Ts = 0`, or has no Ts and `period` is given: then
    they go through `discretize`.

    In 3-D arrays, time is last in a .mat file and first in a .npz file. If there is no variable A
    and just one struct has one, its fields are read. Other variables are ignored. Pickles, v7.3
    files and `ss` objects are refused: use `[A, B, C, D, Ts] = ssdata(sys)` and `save(..., '-v7')`.
    A file may have 512 MiB, and a matrix 2^26 entries.
    """
    period = overrides.pop("period", None)
    if unknown := [name for name in overrides if name not in _MATRICES]:
        known = ", ".join(_MATRICES)
        raise InputError(f"load_model takes period and {known}, but was given {unknown[0]}")
    found = read_matrices(path)
    sample_time = float(found.pop("Ts", -1 if period is None else 0))
    matrices = {name: M for name, M in (found | overrides).items() if M is not None}
    if absent := [name for name in REQUIRED if name not in matrices]:
        raise InputError(
            f"{path} has no {', '.join(absent)}. Save each in the file, or pass it, as in "
            f"load_model(path, {absent[0]}=...)"
        )
    return sampled_model(str(path), matrices, None if sample_time < 0 else sample_time, period)


def read_matrices(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """Those of A, B, C, D, Q, R, N, x0, P0 and Ts that the file has, as `Model` lays them out.

    A varying matrix has time last in a .mat file and first in a .npz file; here it is first.
    Ts has no axes and follows MATLAB: 0 is continuous time, and -1 an unstated sample time.
    """
    matlab = Path(path).suffix.lower() == ".mat"
    if not matlab and Path(path).suffix.lower() != ".npz":
        raise InputError(f"{path} must be a .mat or .npz file")
    try:
        if not Path(path).is_file():
            raise InputError("there is no such file")
        if Path(path).stat().st_size > _MOST_BYTES:
            raise InputError(f"it is over {_MOST_BYTES >> 20} MiB. Save the model's matrices alone")
        with open(path, "rb") as file:
            found = _read_mat(file) if matlab else _read_npz(file)
        values = {name: x for name in _NAMES if (x := found.get(name)) is not None}
        arrays = {name: _as_array(name, value, matlab) for name, value in values.items()}
        if not arrays.keys() & set(_MATRICES):
            held = ", ".join(list(found)[:20]) or "nothing"
            raise InputError(f"it has none of {', '.join(_MATRICES)}; it has {held}")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error}") from None
    except Exception as error:
        # A damaged file surfaces from the readers as almost any kind of exception.
        cure = _RESAVE if matlab else "numpy.savez(path, A=A, C=C, ...), from arrays of numbers"
        raise InputError(f"{path} cannot be read ({error}). Write it with {cure}") from None
    absent = {name.lower(): name for name in _NAMES if name not in found}
    # n is nearly always the number of states.
    for name in (name for name in found if name != "n" and name.lower() in absent):
        message = f"{path}: {name} is ignored. If it is {absent[name.lower()]}, name it so."
        warnings.warn(message, ModelWarning, stacklevel=3)
    return {name: array for name, array in arrays.items() if array.size}


def _read_npz(file: BinaryIO) -> Variables:
    with NpzFile(file, allow_pickle=False) as archive:
        for member in archive.zip.infolist() if archive.zip else ():
            name = member.filename.removesuffix(".npy")
            if name in _NAMES and member.file_size > _MOST_BYTES:
                raise InputError(f"{name} unpacks to over {_MOST_BYTES >> 20} MiB")
        return {name: archive[name] if name in _NAMES else None for name in archive.files}


def _read_mat(file: BinaryIO) -> Variables:
    matlab, listed = scipy.io.matlab, []
    if matlab.matfile_version(file)[0] == 2:
        raise InputError(f"MATLAB's v7.3 format is not read. Write it with {_RESAVE}")
    # SciPy cannot list a file that holds an object, since an object has no shape.
    with contextlib.suppress(TypeError):
        listed = matlab.whosmat(file)
    wanted = {x: shape for x, shape, kind in listed if x in _NAMES or kind in ("struct", "object")}
    for name, shape in wanted.items():
        _check_size(name, shape)
    loaded = matlab.loadmat(file, variable_names=list(wanted) if listed else None)
    loaded = {name: value for name, value in loaded.items() if not name.startswith("__")}
    found = dict.fromkeys(name for name, _, _ in listed) | loaded
    if "A" in found:
        return found
    if any(isinstance(x, matlab.MatlabObject | matlab.MatlabOpaque) for x in loaded.values()):
        cure = f"Take it apart with [A, B, C, D, Ts] = ssdata(sys); {_RESAVE}"
        raise InputError(f"a MATLAB object such as ss cannot be read. {cure}")
    structs = {name: x for name, x in loaded.items() if x.size and "A" in (x.dtype.names or ())}
    if sum(struct.size for struct in structs.values()) > 1:
        raise InputError(f"{', '.join(structs)} must hold one model between them. Save it alone")
    fields = {name: x[name].item() for x in structs.values() for name in x.dtype.names}
    if both := sorted(fields.keys() & found.keys() & set(_NAMES)):
        raise InputError(f"{both[0]} is both a variable and a field of the struct. Keep one")
    return found | fields


def _check_size(name: str, shape: tuple[int, ...]) -> None:
    if math.prod(map(int, shape)) > _MOST_ENTRIES:
        raise InputError(f"{name} has shape {shape}, past the limit of {_MOST_ENTRIES:,} entries")


def _as_array(name: str, value: "np.ndarray | scipy.sparse.csc_array", matlab: bool) -> np.ndarray:
    _check_size(name, value.shape)
    array = value if isinstance(value, np.ndarray) else value.toarray()
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, but has type {array.dtype}")
    array = array.astype(float)
    if name == "Ts" and array.size:
        if array.size > 1 or not (array.item() == -1 or 0 <= array.item() < np.inf):
            raise InputError("Ts must be one number: the sample time, 0 for continuous time, or -1")
        return array.reshape(())
    if name == "x0" and array.ndim == 2 and 1 in array.shape:
        return array.ravel()
    return np.moveaxis(array, -1, 0) if matlab and array.ndim == 3 else array
