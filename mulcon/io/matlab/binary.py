"""The variables in MATLAB's .mat files and NumPy's .npz files. Nothing in them is ever run or unpickled.

SciPy reads plain .mat files. Those with objects or of format 7.3 need mat-io and h5py, the `matlab` extra.
"""

import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from mulcon.errors import MulconError
from mulcon.io.document import ParsedModel
from mulcon.io.matlab.models import (
    FrdModel,
    MatlabModel,
    MatlabValue,
    UnreadModelError,
    build_frd_model,
    build_ss_model,
    build_tf_model,
    build_zpk_model,
    get_frequency_scale,
    require_sampling_period,
    set_model_property,
)
from mulcon.io.matlab.workspace import SAVE_INSTRUCTIONS, Workspace, find_workspace_plant
from mulcon.model.plant import MAX_SIGNALS

_SUPPORTED_CLASSES = ("ss", "tf", "zpk", "frd")
#: Models of other classes, which MATLAB can convert.
_CONVERTIBLE_CLASSES = {
    *("idss", "idtf", "idproc", "idpoly", "idgrey", "idfrd", "idnlarx", "idnlhw", "idnlgrey"),
    *("uss", "ufrd", "genss", "genfrd", "sparss", "mechss", "ltvss", "lpvss"),
}

#: Limits that keep a small file from exhausting memory or crashing its reader.
MAX_UNPACKED_BYTES, _MAX_ARRAYS, _MAX_NESTING_DEPTH = 256_000_000, 200_000, 40
_HEADER_BYTES = 128
_MATRIX_TYPE, _COMPRESSED_TYPE = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
_COMPLEX_FLAG = 0x800


def read_binary_model(content: bytes, path: Path) -> ParsedModel:
    """Return the plant in the .mat or .npz file at `path`, whose bytes are `content`."""
    return find_workspace_plant(Workspace(read_binary_variables(content, path)), f"'{path.name}'")


def read_binary_variables(content: bytes, path: Path) -> dict[str, MatlabValue]:
    """Return the variables, by name, in the .mat or .npz file at `path`, whose bytes are `content`.

    A structure is a dictionary, and a cell array or an array of structures is a list of rows. A variable
    that cannot be read is a MulconError, to be raised if it is needed.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            items = _load_npz(content) if content.startswith(b"PK") else _load_mat(content, path)
            return {
                name: _convert_variable(name, item)
                for name, item in items.items()
                if not name.startswith("__")
            }
    except MulconError:
        raise
    except Exception as error:  # the readers raise errors of many kinds for a damaged file
        raise MulconError(
            f"'{path.name}' cannot be read: {str(error)[:100] or 'it is damaged'}", SAVE_INSTRUCTIONS
        ) from None


def _load_npz(content: bytes) -> dict[str, Any]:
    """Return the arrays in the .npz file `content`, with a MulconError for each pickled or invalid one."""
    if sum(item.file_size for item in zipfile.ZipFile(BytesIO(content)).infolist()) > MAX_UNPACKED_BYTES:
        raise _create_size_error()
    archive, items = np.load(BytesIO(content), allow_pickle=False), {}
    for name in archive.files:
        try:
            items[name] = archive[name]
        except ValueError as error:  # it matters only if the model needs it
            items[name] = MulconError(f"{name} cannot be read: {error}")
    return items


def _load_mat(content: bytes, path: Path) -> dict[str, Any]:
    """Return the variables in the .mat file at `path`, after checking the structure of its `content`."""
    if content[124:128] in (b"\0\2IM", b"\2\0MI"):
        _require_extra(f"'{path.name}' is in MATLAB's format 7.3", "save it with -v7, without objects")
        _check_hdf5(content)
    elif content[126:128] in (b"IM", b"MI") and _check_format_5(content):
        _require_extra(f"'{path.name}' holds MATLAB objects", "save only plain arrays")
    else:
        from scipy.io import loadmat

        return dict(loadmat(BytesIO(content)))
    from matio import load_from_mat

    # Tables and dates stay unconverted: no model needs them, and their conversion can fail.
    return dict(load_from_mat(path, raw_data=True))


def _require_extra(cause: str, alternative: str) -> None:
    """Raise MulconError, with `cause` and `alternative`, unless the `matlab` extra is installed."""
    if not (find_spec("matio") and find_spec("h5py")):
        raise MulconError(
            f"{cause}, and reading it needs the 'matlab' extra",
            'In your clone of MULCON, run: pip install ".[matlab]" (it needs Python 3.14 and a C compiler). '
            f"Or {alternative}. {SAVE_INSTRUCTIONS}",
        )


def _convert_variable(name: str, item: Any) -> MatlabValue:
    """Return the variable `name` as a matrix, a text, a cell array, a structure, a model or an error."""
    if class_name := getattr(item, "classname", None):
        return _convert_object(name, item, class_name)
    if not isinstance(item, np.ndarray):
        return item if isinstance(item, MulconError) or hasattr(item, "toarray") else None
    if item.dtype.kind in "UT":
        return str(item.item()) if item.size == 1 else [[str(text) for text in item.ravel()[:MAX_SIGNALS]]]
    if fields := item.dtype.names:
        structures = [
            {field: _convert_variable(f"{name}.{field}", element[field]) for field in fields}
            for element in item.flat
        ]
        return structures[0] if item.size == 1 else [structures]
    if item.dtype.kind == "O":
        rows = item if item.ndim == 2 and item.size else [item.ravel()]
        return [[_convert_variable(name, cell) for cell in row] for row in rows]
    return item if item.dtype.kind in "biufcmM" else None


def _convert_object(name: str, item: Any, class_name: str) -> MatlabModel | MulconError:
    """Return the model in `item`, an object of `class_name`, or the reason why `name` is not read."""
    cause, remedy = f"{name} is an object of class {class_name}, which cannot be read", ""
    if class_name not in (*_SUPPORTED_CLASSES, *_CONVERTIBLE_CLASSES):
        return MulconError(cause, SAVE_INSTRUCTIONS)
    try:
        if class_name in _SUPPORTED_CLASSES:
            return _read_lti_object(name, item)
    except MulconError as error:
        cause, remedy = f"{name} cannot be read: {error.cause}", error.mend
    except AttributeError, LookupError, TypeError, ValueError:
        cause = f"{name} is an array of {class_name} models, or has an unknown layout"
    return UnreadModelError(cause, (remedy or SAVE_INSTRUCTIONS).replace("sys", name))


def _read_lti_object(name: str, item: Any) -> MatlabModel | MulconError:
    """Return the Control System Toolbox object `item`, from the private properties in which it is saved."""
    properties = item.properties
    data = {
        key.lower(): _convert_variable(name, value) for key, value in properties["Data_"].properties.items()
    }
    if np.any(data["delay"].pop("Internal", 0)):
        remedy = f"In MATLAB: G = tf({name}); save plant G. Or load the script that builds it."
        return UnreadModelError(f"{name} has internal delays, which are not read", remedy, has_delays=True)
    model = _build_lti_model(item.classname, data)
    for kind, times in data["delay"].items():
        if np.any(times):
            model = set_model_property(model, f"{kind}Delay", times)
    for key in ("InputName", "OutputName", "TimeUnit"):
        label = _convert_variable(name, properties.get(f"{key}_", properties.get(key)))
        if isinstance(label, str | list) and any(label):
            model = set_model_property(model, key, label)
    if not isinstance(model, FrdModel):
        return model
    factor, time_unit = get_frequency_scale(data["frequnits"], model.labels.get("time_unit", ""))
    labels = model.labels | ({"time_unit": time_unit} if time_unit else {})
    return replace(model, w=factor * model.w, labels=labels)


def _build_lti_model(class_name: str, data: dict[str, MatlabValue]) -> MatlabModel:
    """Return the model of `class_name` in `data`, without delays. An frd keeps its own frequency unit."""
    period = require_sampling_period(data["ts"])
    if class_name == "tf":
        return build_tf_model(data["num"], data["den"], period)
    if class_name == "zpk":
        return build_zpk_model(data["z"], data["p"], data["k"], period)
    if class_name == "frd":
        return replace(build_frd_model(data["response"], data["frequency"]), period=period)
    if np.size(e := data["e"]) and not np.array_equal(e, np.eye(len(e))):
        raise MulconError(
            "it is a descriptor model, with a matrix E", "In MATLAB: G = ss(sys, 'explicit'); save plant G"
        )
    return build_ss_model(data["a"], data["b"], data["c"], data["d"], period)


def _create_size_error() -> MulconError:
    """Return the error for a file that exceeds the limits on size or nesting."""
    return MulconError(
        f"the file unpacks to more than {MAX_UNPACKED_BYTES // 1_000_000} MB or {_MAX_ARRAYS:,} arrays, "
        "or nests too deep",
        "Save only the model.",
    )


def _check_format_5(content: bytes) -> bool:
    """Refuse the MAT-file `content` if it is too large or damaged. Return whether it holds objects."""
    validator = _Format5Validator("<" if content[126:128] == b"IM" else ">")
    subsystem_offset = struct.unpack_from(validator.byte_order + "Q", content, 116)[0]
    for offset, data_type, data in validator.iter_elements(memoryview(content)[_HEADER_BYTES:]):
        if data_type == _COMPRESSED_TYPE:
            _, data_type, data = next(validator.iter_elements(validator.decompress_element(data)))
        elements = validator.check_array(data_type, data, 0)
        # The data of objects are a nested file, held as an array of bytes.
        if offset + _HEADER_BYTES == subsystem_offset:
            validator.has_objects = True
            for _, data_type, data in validator.iter_elements(elements[-1][8:]):
                validator.check_array(data_type, data, 0)
    return validator.has_objects


class _Format5Validator:
    """Checks the data elements of a format 5 file, whose layout is in MathWorks' "MAT-File Format"."""

    def __init__(self, byte_order: str) -> None:
        self.byte_order, self.has_objects = byte_order, False
        self._byte_count = self._array_count = 0

    def iter_elements(self, data: memoryview) -> Iterator[tuple[int, int, memoryview]]:
        """Yield the offset, the type and the content of each element in `data`."""
        offset = 0
        while offset + 8 <= len(data):
            data_type, size = struct.unpack_from(self.byte_order + "II", data, offset)
            if data_type >> 16:  # up to four bytes share their tag
                yield offset, data_type & 0xFFFF, data[offset + 4 : offset + 4 + (data_type >> 16)]
                offset += 8
                continue
            if offset + 8 + size > len(data):
                raise ValueError("it is truncated")
            yield offset, data_type, data[offset + 8 : offset + 8 + size]
            offset += 8 + size + (0 if data_type == _COMPRESSED_TYPE else -size % 8)

    def decompress_element(self, data: memoryview) -> memoryview:
        """Return the compressed element `data` unpacked, within the limit on the file's total size."""
        unpacked = zlib.decompressobj().decompress(data, MAX_UNPACKED_BYTES - self._byte_count + 1)
        self._byte_count += len(unpacked)
        if self._byte_count > MAX_UNPACKED_BYTES:
            raise _create_size_error()
        return memoryview(unpacked)

    def check_array(self, data_type: int, data: memoryview, depth: int) -> list[memoryview]:
        """Check the array `data` at nesting level `depth`, recursively. Return its elements' contents."""
        if data_type != _MATRIX_TYPE:
            raise ValueError("it is damaged")
        elements: list[tuple[int, memoryview]] = []
        for _, element_type, content in self.iter_elements(data):
            self._array_count += 1 if element_type == _MATRIX_TYPE or len(elements) > 6 else 0
            if self._array_count > _MAX_ARRAYS or depth > _MAX_NESTING_DEPTH:
                raise _create_size_error()
            if element_type not in _DATA_TYPES:
                self.check_array(element_type, content, depth + 1)
            elements.append((element_type, content))
        if elements:
            self._check_array_layout(elements, len(data))
        return [content for _, content in elements]

    def _check_array_layout(self, elements: list[tuple[int, memoryview]], byte_count: int) -> None:
        """Check that the flags and shape in an array's `elements` agree with its data and `byte_count`."""
        flags = struct.unpack_from(self.byte_order + "I", elements[0][1])[0]
        if (array_class := flags & 0xFF) == _OBJECT:  # an old class, whose data are inline
            self.has_objects = True
        if array_class == _OPAQUE:
            return
        shape = struct.unpack(f"{self.byte_order}{len(elements[1][1]) // 4}I", elements[1][1])
        if array_class != _SPARSE and math.prod(shape) > byte_count:
            raise ValueError("an array is larger than its data")
        if array_class not in (_CELL, _STRUCT, _OBJECT, _FUNCTION):
            min_count = (6 if array_class == _SPARSE else 4) + (1 if flags & _COMPLEX_FLAG else 0)
            if (
                len(shape) < 2
                or len(elements) < min_count
                or any(data_type == _MATRIX_TYPE for data_type, _ in elements)
            ):
                raise ValueError("it is damaged")


def _check_hdf5(content: bytes) -> None:
    """Refuse the format 7.3 file `content` if it is too large, or refers to data in other files."""
    import h5py

    sizes: dict[Any, tuple[int, int]] = {}

    def measure_item(item: Any, depth: int) -> tuple[int, int]:
        """Return the bytes and the arrays in `item`, counting each member once for each reference to it."""
        if item.id not in sizes:
            byte_count = item.size * item.dtype.itemsize if isinstance(item, h5py.Dataset) else 0
            if depth > _MAX_NESTING_DEPTH or byte_count > MAX_UNPACKED_BYTES or len(sizes) > _MAX_ARRAYS:
                raise _create_size_error()
            member_sizes = [measure_item(member, depth + 1) for member in _iter_hdf5_members(item)]
            sizes[item.id] = (
                byte_count + sum(size for size, _ in member_sizes),
                1 + sum(count for _, count in member_sizes),
            )
        return sizes[item.id]

    with h5py.File(BytesIO(content), "r") as file:
        size, count = measure_item(file, 0)
    if size > MAX_UNPACKED_BYTES or count > _MAX_ARRAYS:
        raise _create_size_error()


def _iter_hdf5_members(item: Any) -> Iterator[Any]:
    """Yield the groups and datasets that `item` contains or refers to. Links to other files are refused."""
    import h5py

    if isinstance(item, h5py.Group):
        if not all(isinstance(item.get(name, getlink=True), h5py.HardLink) for name in item):
            raise ValueError("it refers to other files")
        yield from (item[name] for name in item if name != "#refs#")
    elif item.external or item.is_virtual:
        raise ValueError("it refers to other files")
    elif h5py.check_ref_dtype(item.dtype):
        if item.size > _MAX_ARRAYS:
            raise _create_size_error()
        yield from (item.file[reference] for reference in item[()].flat)
