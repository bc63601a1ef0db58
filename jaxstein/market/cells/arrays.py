"""From named arrays, in MATLAB's or NumPy's files or in JSON, to a table. Nothing is ever unpickled."""

import io
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxstein.market.cells.text import Note
from jaxstein.market.columns import VALUES, recognise
from jaxstein.market.settings import QuoteError, ReadSettings

_MAT_HEADER, _MAT_COMPRESSED = 128, 15

# Raises if a file of this many bytes would be too large.
SizeCheck = Callable[[float], None]


def from_mat(data: bytes, check_size: SizeCheck) -> dict[str, np.ndarray]:
    from scipy.io import loadmat

    if data.startswith(b"MATLAB 7.3"):
        raise QuoteError("this MATLAB file has version 7.3: save it again with the option -v7")
    try:
        _check_unpacked_size(data, check_size)
        variables = loadmat(io.BytesIO(data))
    except (QuoteError, MemoryError):
        raise
    except Exception:  # SciPy lets any error through.
        raise QuoteError("this MATLAB file is damaged or cut short: save it again") from None
    return dict(_fields({name: value for name, value in variables.items() if not name.startswith("__")}))


def _check_unpacked_size(data: bytes, check_size: SizeCheck) -> None:
    """SciPy would unpack each variable whole."""
    order, place, total = "<" if data[_MAT_HEADER - 2 : _MAT_HEADER] == b"IM" else ">", _MAT_HEADER, 0
    while place + 8 <= len(data):
        kind, length = struct.unpack_from(order + "II", data, place)
        packed, stream = data[place + 8 : place + 8 + length], zlib.decompressobj()
        while kind == _MAT_COMPRESSED and packed:
            check_size(total := total + len(stream.decompress(packed, 2**22)))
            packed = stream.unconsumed_tail
        place += 8 + length


def _fields(variables: Mapping[str, Any]) -> Iterator[tuple[str, np.ndarray]]:
    """A struct gives its fields, and a cell array of numbers or of texts gives those."""
    for name, value in variables.items():
        if not isinstance(value, np.ndarray):
            continue
        if value.dtype.names:
            yield from _fields(
                {key: value[key].item() if value.size == 1 else value[key] for key in value.dtype.names}
            )
        elif value.dtype != object:
            yield name, value
        elif all(np.size(cell) == 1 for cell in value.flat):
            yield name, np.array([np.ravel(cell)[0] for cell in value.flat]).reshape(value.shape)


def from_npz(archive: zipfile.ZipFile, note: Note) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    for member in archive.namelist():
        try:
            array = np.lib.format.read_array(archive.open(member), allow_pickle=False)
        except ValueError:
            note(f"warning: the array {member!r} is not read: it is damaged, or holds pickled objects")
        else:
            names = array.dtype.names
            arrays |= {name: array[name] for name in names} if names else {member.removesuffix(".npy"): array}
    return arrays


def as_table(arrays: Mapping[str, np.ndarray], settings: ReadSettings, check_size: SizeCheck) -> pd.DataFrame:
    """A row for each quoted value. Vectors run along the axis of their length; other arrays are left empty."""
    meanings = {column.name: column.meaning for column in recognise(list(arrays), settings.columns)}
    quoted = [array for name, array in arrays.items() if meanings.get(name) in VALUES]
    shape = max(quoted or arrays.values(), key=np.size, default=np.zeros(0)).shape
    check_size(8 * len(arrays) * np.prod(shape, dtype=float))
    columns: dict[str, Any] = {}
    for name, array in arrays.items():
        fitted = _along_its_axis(
            name, array.astype(str) if array.dtype.kind == "S" else array, shape, name in meanings
        )
        columns[name] = np.nan if fitted is None else np.broadcast_to(fitted, shape).ravel()
    return pd.DataFrame(columns, index=range(int(np.prod(shape))))


def _along_its_axis(
    name: str, array: np.ndarray, shape: tuple[int, ...], is_needed: bool
) -> np.ndarray | None:
    if array.size == 1:
        return array.reshape(())
    if array.shape == shape:
        return array
    is_vector = array.size in array.shape
    axes = [axis for axis, length in enumerate(shape) if is_vector and length == array.size]
    # On a square grid only a row and a column could tell, and MATLAB's habits make even those doubtful.
    if len(axes) == 1:
        return array.reshape([-1 if axis in axes else 1 for axis in range(len(shape))])
    if is_needed:
        raise QuoteError(
            f"the array {name!r} of shape {array.shape} does not fit the quotes' shape {shape} in exactly one way: "
            "save it in that shape, as meshgrid does"
        )
    return None
