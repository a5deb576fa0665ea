"""Recognition of binary file formats, and decoding of text as editors and spreadsheets save it."""

import re

from mulcon.errors import MulconError

#: The first bytes of a zip archive (.xlsx, .npz), and of an OLE compound file (.xls, encrypted .xlsx).
ZIP_SIGNATURE, OLE_SIGNATURE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
#: The candidates and their precedence, as charset-normalizer's own ranking misreads short formulas.
_ENCODING_RANKS = {
    "utf_8": 0,
    "cp1252": 1,
    "cp932": 2,
    "latin_1": 2,
    "utf_16": 3,
    "utf_16_le": 3,
    "utf_16_be": 3,
    "utf_32": 3,
}
#: charset-normalizer's default of 0.2 is for prose. Formulas score up to 1, and zero bytes about 4.
_MAX_MESS_RATIO = 2.5
#: A NUL, or no Latin character at all, which is how binary data decode as UTF-16.
_BINARY_CONTENT = re.compile(r"\x00|\A[^\x00-\xff]+\Z")
_MARKDOWN_FENCE = re.compile(r"\A\s*```\w*|```\s*\Z")
_INVISIBLE_CHARACTER = re.compile("[\ufeff\u200b\u2060\u00ad]")


def is_matrix_file(content: bytes, suffix: str) -> bool:
    """Return whether `content`, from a file whose name ends in `suffix`, is a .mat or .npz file."""
    if content.startswith(b"PK"):
        return b".npy" in content[:300]
    is_format_4 = suffix == ".mat" and b"\0\0" in content[:20]  # it has no signature
    return is_format_4 or content[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI")


def decode_text(content: bytes, origin: str) -> str:
    """Return `content` as normalized text. Raise an error that names `origin` if it is binary.

    It may be UTF-8, UTF-16, UTF-32 or in the Western code page. Another code page garbles only names.
    """
    from charset_normalizer import from_bytes

    matches = from_bytes(
        content,
        steps=1,
        threshold=_MAX_MESS_RATIO,
        cp_isolation=list(_ENCODING_RANKS),
        preemptive_behaviour=False,
    )
    match = min(matches, key=lambda match: _ENCODING_RANKS[match.encoding], default=None)
    if match is None or _BINARY_CONTENT.search(text := str(match).rstrip("\0\x1a")):
        raise MulconError(f"'{origin}' is not a text file", "See 'help files' for the supported formats.")
    return normalize_text(text)


def normalize_text(text: str) -> str:
    """Return `text` with Unix line endings, and without a Markdown fence or invisible characters."""
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = _MARKDOWN_FENCE.sub("", text) if "```" in text else text
    return _INVISIBLE_CHARACTER.sub("", text)
