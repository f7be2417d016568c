"""Arrays from .npy and .npz files. Nothing is unpickled, and no memory is set aside on a header's word."""

import io
import math
import warnings
import zipfile
from functools import partial
from typing import Any

import numpy as np
from numpy.lib import format as npy

from assocd.core.arrays import Floats, Numbers
from assocd.files.content import FileError
from assocd.files.values import PART, Allowance, Variables, expand_starts, sparse_matrix

_DAMAGED = "is damaged or cut short; save it again with numpy.savez"


def read_npy(body: bytes, max_values: int) -> Floats:
    stored = _read_array(body, Allowance(max_values), "fiub")
    if stored.ndim != 2:
        hint = "reshape(1, -1) for one row, or reshape(-1, 1) for one column" if stored.ndim == 1 else "one matrix"
        raise FileError(f"has shape {stored.shape}, but a matrix has rows and columns; save {hint}")
    return stored.astype(np.float64, order="C")


def read_npz(body: bytes, allowance: Allowance) -> Variables:
    """The arrays of `numpy.savez`, or the one matrix of `scipy.sparse.save_npz`."""
    allowance.take(PART * body.count(b"PK\x01\x02"))
    try:
        archive = zipfile.ZipFile(io.BytesIO(body))
    except Exception:  # a damaged archive raises one of six unrelated types
        raise FileError(_DAMAGED) from None

    def load(member: zipfile.ZipInfo) -> Any:
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # only these unpack in bounded steps
            raise FileError("is not compressed as NumPy does it; save it again with numpy.savez_compressed")
        allowance.take_bytes(member.file_size)
        try:
            with archive.open(member) as stream:
                data = stream.read(member.file_size)
        except Exception:
            raise FileError(_DAMAGED) from None
        array = _read_array(data, allowance, "fiubUS")
        try:
            return array.astype(str).tolist() if array.dtype.kind in "US" else array
        except (UnicodeError, SystemError):
            raise FileError("holds bytes that are not text; save strings") from None

    variables: Variables = {each.filename.removesuffix(".npy"): partial(load, each) for each in archive.infolist()}
    if {"format", "shape", "data"} <= variables.keys():
        return {"weights": partial(_read_sparse, variables)}
    return variables


def _read_sparse(parts: Variables) -> Any:
    def integers(name: str, dimensions: int = 1) -> Numbers:
        array = np.asarray(parts[name]() if name in parts else None)
        if array.dtype.kind not in "iu" or array.ndim != dimensions:
            raise FileError(_DAMAGED)
        return array

    form, shape, values = parts["format"](), tuple(integers("shape").tolist()), np.asarray(parts["data"]())
    if form not in ("csr", "csc", "coo") or len(shape) != 2 or values.dtype.kind not in "fiub":
        raise FileError("is not a matrix of numbers in the format csr, csc or coo; save its .tocsr()")
    if form != "coo":
        places = [expand_starts(integers("indptr"), values.size), integers("indices")]
        rows, columns = places if form == "csr" else places[::-1]
    elif "coords" in parts and len(coordinates := integers("coords", 2)) == 2:
        rows, columns = coordinates
    else:
        rows, columns = integers("row"), integers("col")
    return sparse_matrix(shape, rows, columns, values)


def _read_array(body: bytes, allowance: Allowance, kinds: str) -> Numbers:
    stream = io.BytesIO(body)
    try:
        with warnings.catch_warnings(action="ignore"):  # about headers from Python 2
            read_header = npy.read_array_header_1_0 if npy.read_magic(stream)[0] == 1 else npy.read_array_header_2_0
            shape, fortran_order, dtype = read_header(stream)
    except Exception:  # NumPy lets through whatever Python's tokeniser and parser raise
        raise FileError("starts as .npy, but its header is damaged; save it again with numpy.save") from None
    if dtype.kind not in kinds or not dtype.itemsize or len(shape) > 32:
        held = "Python objects, which are not safe to load" if dtype.hasobject else f"{dtype.name}, not real numbers"
        raise FileError(f"holds {held}; save a dense array of floats" + ", or of str for ids" * ("U" in kinds))
    data, needed = memoryview(body)[stream.tell() :], math.prod(shape) * dtype.itemsize
    if len(data) != needed:
        cause = "it is cut short" if len(data) < needed else "it may hold several arrays"
        raise FileError(f"has {len(data):,} bytes of data, but shape {shape} needs {needed:,}; {cause}")
    allowance.take_shape(shape)
    stored = np.frombuffer(data, dtype).reshape(shape, order="F" if fortran_order else "C")
    if dtype.kind != "f" or dtype.itemsize <= 8:
        return stored
    with np.errstate(all="ignore"):
        doubles = stored.astype(np.float64)
    if (((doubles == 0) != (stored == 0)) | (np.isinf(doubles) != np.isinf(stored))).any():
        raise FileError("holds numbers outside the range of a double; save their logarithms, and give --scale log")
    return doubles
