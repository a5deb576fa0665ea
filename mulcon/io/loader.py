"""Loading any file that `load` accepts and any text that `plant` accepts. Formats are told by content."""

import re
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Literal

from mulcon.errors import MulconError, SourceSpan
from mulcon.io.access import FileAccess, list_bundled_files, read_bytes, read_text
from mulcon.io.decoding import OLE_SIGNATURE, ZIP_SIGNATURE, decode_text, is_matrix_file, normalize_text
from mulcon.io.design_file import SavedDesign, read_saved_design
from mulcon.io.document import DOCUMENT_SUFFIXES, FILES_HELP_HINT, DocumentNode, ParsedModel, parse_document
from mulcon.io.model_text import parse_model_text
from mulcon.io.plant_file import read_plant
from mulcon.model.design import DesignState
from mulcon.model.plant import Plant

_TABLE_SUFFIXES = (".csv", ".tsv")
#: The suffixes that completion offers. `load` accepts any other too.
PLANT_FILE_SUFFIXES = (
    *DOCUMENT_SUFFIXES,
    *_TABLE_SUFFIXES,
    *(".txt", ".s1p", ".s2p", ".m", ".tex", ".mat", ".npz"),
)
_MODEL_KEY = re.compile(r"""(?:^[ \t]*|[{,] ?)["']?(?:plant|G|N|A|lag|data)["']?[ \t]*:""", re.M | re.I)
_DOCUMENT_START = re.compile(r"""(?:\s|#.*|---)*+(?:\{\s*["'\w]+\s*:|[\w "']{1,30}:(?:\s|$))""")
_DATA_ROW = re.compile(r"^[ \t\"',;|]*[-+.\d][^=\n]*$", re.M)
_NUMERIC_ROW = re.compile(r"^[-+.,;\deE \t]{5,}$", re.M)


def load_design(path: Path, access: FileAccess | None = None) -> DesignState:
    """Return the saved design at `path`, or a new design if it is a plant file."""
    return load_design_with_marks(path, access).design


def load_design_with_marks(path: Path, access: FileAccess | None = None) -> SavedDesign:
    """Return the design and the marks in the file at `path`. `access` restricts the files it refers to."""
    if path in list_bundled_files("plants").values():
        design = _read_bundled_design(path)
        return SavedDesign(replace(design, plant=replace(design.plant)))  # a plant is new by its identity
    return _read_design_file(path, access)


@cache
def _read_bundled_design(path: Path) -> DesignState:
    """Return the design for the bundled plant at `path`. All loads share its systems and their analyses."""
    return _read_design_file(path, None).design


def _read_design_file(path: Path, access: FileAccess | None) -> SavedDesign:
    """Detect the format of the file at `path` and parse it. `access` restricts the files it refers to."""
    content, suffix = read_bytes(path), path.suffix.lower()
    if is_matrix_file(content, suffix):
        from mulcon.io.matlab.binary import read_binary_model

        return _create_design(read_binary_model(content, path), path.stem)
    if content.startswith(OLE_SIGNATURE) or content == b"PK":
        raise MulconError(f"'{path.name}' is an old or damaged workbook", "Save its sheet as CSV.")
    if content.startswith(ZIP_SIGNATURE):
        from mulcon.io.tables.text import format_table
        from mulcon.io.tables.workbook import read_workbook

        text, text_format = format_table(read_workbook(content, path.name)), "table"
    elif (text := decode_text(content, path.name)).strip():
        text_format = _detect_text_format(text, suffix)
    else:
        raise MulconError(f"'{path.name}' is empty", FILES_HELP_HINT)

    def read_reference(name: str) -> str:
        """Return the text of the file `name`, which the file at `path` refers to."""
        if name == path.name:
            return text
        return read_text((access or FileAccess()).find_referenced_file(name, path.parent))

    if text_format == "document":
        return read_saved_design(parse_document(text, path.name), path.stem, read_reference)
    if text_format == "table":
        return read_saved_design(DocumentNode.from_python({"data": path.name}), path.stem, read_reference)
    return _create_design(parse_model_text(SourceSpan(text, 0, len(text), path.name)), path.stem)


def parse_plant(source: str | SourceSpan, period: float | None = None) -> Plant:
    """Return the plant in `source`: an expression, LaTeX, MATLAB code or output, YAML, or a table.

    `period` makes the model discrete. The plant's `document` has the model as it was understood, its
    `notes` say how it was read, and its `warnings` what was assumed. No file is ever opened.
    """
    if isinstance(source, str):
        text = normalize_text(source)
        source = SourceSpan(text, 0, len(text))
    match _detect_text_format(source.content, ""):
        case "model":
            return _create_plant(parse_model_text(source, period), "plant")
        case "document":
            document = parse_document(source.content, "the text")
        case "table":
            document = DocumentNode.from_python({"data": source.content + "\n"})
    if period and isinstance(document.value, dict):
        document = document._replace(value=document.value | {"dt": DocumentNode.from_python(period, "dt")})
    return read_plant(document, "plant")


def _detect_text_format(text: str, suffix: str) -> Literal["document", "table", "model"]:
    """Classify `text` by its content. The file's `suffix` decides only if that is inconclusive."""
    has_model_key, has_document_start = bool(_MODEL_KEY.search(text)), bool(_DOCUMENT_START.match(text))
    has_document_suffix, has_table_suffix = suffix in DOCUMENT_SUFFIXES, suffix in _TABLE_SUFFIXES
    if has_model_key and (has_document_suffix or (has_document_start and re.search(r"data: *\|", text))):
        return "document"
    if text.count("\n") > 1 or suffix:
        from mulcon.io.matlab.text import is_matlab_text
        from mulcon.io.tables.response import is_response

        # A script may mention frequency, gain and phase, but has more assignments than rows of numbers.
        head = text[:1_000_000]
        if is_response(text) and (has_table_suffix or len(_DATA_ROW.findall(head)) > head.count("=")):
            return "table"
        if not (has_model_key and has_document_start) and (is_matlab_text(text) or "\\frac" in text):
            return "model"
    if has_document_start and (has_model_key or not has_table_suffix):
        return "document"
    if has_document_suffix:
        return "model" if "/" in text and ":" not in text else "document"
    # Bare rows of numbers count as a table, so that the error says that the header is missing.
    has_numeric_rows = "[" not in text and len(_NUMERIC_ROW.findall(text[:5000])) > 3
    return "table" if has_table_suffix or has_numeric_rows else "model"


def _create_plant(model: ParsedModel, name: str) -> Plant:
    """Return the plant called `name` for `model`, with the notes and warnings of its translation."""
    try:
        plant = read_plant(DocumentNode.from_python(model.fields), name)
    except MulconError as error:
        error.span = None  # it would point into the generated document, which the user has never seen
        raise
    return replace(plant, notes=model.notes, warnings=tuple(dict.fromkeys(model.warnings + plant.warnings)))


def _create_design(model: ParsedModel, name: str) -> SavedDesign:
    """Return a new design, without marks, for `model` as the plant called `name`."""
    return SavedDesign(DesignState.from_plant(_create_plant(model, name)).validate())
