"""The headings of a table of frequency response, and instrument exports rewritten with such headings.

A heading is understood in every part or not at all, so that a sign, a prefix or a unit is never dropped.
A rewritten export keeps each line at its number, so that errors still point at the right one.
"""

import math
import re
from typing import NamedTuple

from mulcon.errors import MulconError
from mulcon.io.tables.table import locate_cell
from mulcon.io.tables.text import split_lines

HEADER_EXAMPLE = "The header looks like: w, g11_re, g11_im, g12_re, ...; or: f_hz, g11_db, g11_deg, ..."
_MAX_HEADING_LENGTH = 200

_ANGULAR = {"w", "omega", "ω", "angular", "wout", "pulsation", "kreisfrequenz"}
_FREQUENCY = {"freq", "frequency", "frequencies", "frequenz", "fréquence", "frequence", "frecuencia"}
_PREFIXES = {"": 1.0, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "k": 1e3, "K": 1e3, "M": 1e6}
_PREFIXES |= {"g": 1e9, "G": 1e9, "milli": 1e-3, "kilo": 1e3, "mega": 1e6, "giga": 1e9}
_PREFIX = r"(?<![^\W\d_])(?P<prefix>milli|kilo|mega|giga|[uµμmkg]?)"
_HERTZ = re.compile(rf"{_PREFIX}(?P<unit>hz|hertz|cps)\b", re.I)
_PER_MINUTE = re.compile(r"\b[rc]pm\b", re.I)
_PER_TIME = re.compile(
    rf"{_PREFIX}(?:(?P<radians>rad(?:ians?|s)?)|cycles?|cyc|revs?)\b"
    r"(?:(?:\s*/\s*|\s+per\s+|[\s*.]+)(?P<time>[^\W\d]+)(?:\s*\^?-1|⁻¹)?)?",
    re.I,
)
_RECIPROCAL = re.compile(r"\b1\s*/\s*(s|sec|min|h)\b|\b(s|sec|min|h)(?:\^?-1|⁻¹)", re.I)
_LOGARITHM = re.compile(r"\b(log\s*10|lg|ln|log)(?![a-z])", re.I)

#: The words for each quantity, and for each unit.
_QUANTITIES = {
    "re": {"re", "real", "realteil"},
    "im": {"im", "imag", "imaginary", "imaginärteil"},
    "phase": {"phase", "ph", "phi", "φ", "ϕ", "arg", "argument", "angle", "ang", "∠", "fase"},
    "mag": {"mag", "magnitude", "abs", "gain", "modulus", "ar", "|", "betrag", "magnitud", "ganancia"},
    "amplitude": {"amp", "ampl", "amplitude", "amplitud"},
}
_UNITS = {
    "db": {"db", "decibel", "decibels"},
    "deg": {
        "deg",
        "degs",
        "degree",
        "degrees",
        "°",
        "º",
        "grad",
        "grados",
        "gradi",
        "graus",
        "degré",
        "degrés",
    },
    "rad": {"rad", "rads", "radian", "radians"},
}
_RATIOS = {"abs", "ar", "|", "ratio", "lin", "linear", "u"}
_RESPONSES = {"g", "h", "response", "frf", "tf", "complex"}
_FILLERS = {"of", "in", "part", "shift", "unwrapped", "wrapped", "value", "measured"} | _RESPONSES | _RATIOS
_VOCABULARY = _FILLERS.union(*_QUANTITIES.values(), *_UNITS.values(), _ANGULAR, _FREQUENCY, {"f"})
_SOURCE = re.compile(
    r"\b(?:(?:channel|chan|ch|trace|trc|tr|memory) ?[0-9A-D]\b(?:\s*/\s*(?:channel|ch) ?[0-9]\b)?"
    r"|math\b|s[1-9]{2}\b|[vi]\([^()]*\)(?:/[vi]\([^()]*\))?|v ?out\s*/\s*v ?in\b)",
    re.I,
)
#: Other ways to write a word: the argument of G(jw), the formula for decibels, and the units of a ratio.
_SYNONYM_PATTERNS = (
    (re.compile(r"(?<=[gh\d])\s*\(\s*(?:[ji]\s*\*?\s*)?(?:w|ω|omega|s|f|2πf)\s*\)", re.I), " "),
    (re.compile(r"20\s*\*?\s*(?:log\s*(?:10|₁₀)?|lg)|\blog\s*(?=mag.*db)", re.I), " db "),
    (re.compile(r"\bV\s*/\s*V\b|[(\[][-1x][)\]]", re.I), " ratio "),
    (re.compile(r"/(?=\s*(?:db|deg|rad|°))", re.I), " "),
)
_MINUS = re.compile(r"(?:^|(?<=[(\[:]))\s*-|(?<=\s)-(?=[^\W\d]|[°∠])|\b(?:minus|negative)\b", re.I)

_LTSPICE = re.compile(r"\s*Freq\.\t")
_POLAR = re.compile(r"\(([^(),\t]+?)dB,([-+.\deE]+)[^()\t]{0,3}\)")
_OPTIONS = r"#(?:[ \t]*(?:[kmg]?hz|[syzgh]|db|ma|ri|r[ \t]+[\d.e+]+)\b)*+[ \t]*(?:!.*)?\n"
#: After a bare `#`, which is also an empty comment, the next line must be a whole row of Touchstone data.
_BARE_OPTIONS = r"#[ \t]*(?:!.*)?\n(?:\s|!.*)*+(?:[-+.\de]++[ \t]*+){3,9}[!\n]"
_TOUCHSTONE = re.compile(
    rf"(?:\s|!.*)*+(?:\[version\]|{_BARE_OPTIONS}|(?=#[ \t]*\w){_OPTIONS}(?:\s|!.*)*+[\d.+\[])", re.I
)
_FREQUENCY_UNITS = {"hz": "Hz", "khz": "kHz", "mhz": "MHz", "ghz": "GHz"}
_FORMATS = {"db": ("dB", "deg"), "ma": ("abs", "deg"), "ri": ("re", "im")}
_VALUES_IN_NOISE_ROW = 5


class FrequencyColumn(NamedTuple):
    """A column of frequencies."""

    #: To radians for each `time_unit`, which is empty if the heading names none.
    factor: float
    time_unit: str
    #: "log10", "ln", or "log" if the column holds logarithms; otherwise empty.
    logarithm: str = ""


class PartColumn(NamedTuple):
    """A column with one part of an entry of the response. Rows and columns count from zero."""

    row: int
    column: int
    #: re, im, complex, mag, amplitude, db, deg, rad, or phase if that has no unit.
    part: str
    #: The instrument's channel or trace, if one is named.
    source: str = ""
    #: -1 if the heading says that the column holds the part's negative, as `-Phase` and `Phase lag` do.
    sign: int = 1
    #: Whether it is a magnitude whose heading does not say that it is a plain ratio.
    may_be_decibels: bool = False


def parse_heading(heading: str) -> FrequencyColumn | PartColumn | None:
    """Return what the column `heading` holds, or None if it is not known to be part of the response.

    Raises an error for a frequency without a clear unit, and for an entry such as g12 with an unknown part.
    """
    if len(heading) > _MAX_HEADING_LENGTH:
        return None
    text = _separate_words(heading)
    if part := _parse_part(heading, text):
        return part
    if is_frequency_heading(heading):
        return _parse_frequency(heading, text)
    if re.search(r"(?<![a-z])g\W*[0-9]", text, re.I) and "coh" not in text.lower():
        remedy = "Its part is re, im, mag, db, deg or rad."
        raise MulconError(f"the column '{heading}' is not understood", remedy)
    return None


def is_frequency_heading(heading: str) -> bool:
    """Return whether `heading` names a frequency, with or without a unit."""
    text = _separate_words(heading[:_MAX_HEADING_LENGTH])
    words = set(_split_words(text))
    if words & (_QUANTITIES["re"] | _QUANTITIES["im"] | _QUANTITIES["phase"] | _QUANTITIES["mag"]):
        return False
    has_unit = _HERTZ.search(text) or re.search(r"rad\w*\s*/", text, re.I)
    return bool(has_unit or words & {*_ANGULAR, *_FREQUENCY, "f"})


def _separate_words(heading: str) -> str:
    """Return `heading` with spaces between concatenated words, as in FrequencyHz, magdb or g11_re."""

    def split_word(match: re.Match[str]) -> str:
        """Return the word in `match`, with a space if it consists of two known words."""
        word = match[0]
        for cut in range(len(word) - 1, 0, -1) if word.lower() not in _VOCABULARY else ():
            head, tail = word[:cut], word[cut:]
            is_word = tail.lower() in _VOCABULARY and (
                len(tail) > 2 or tail[0].isupper() or tail.lower() == "db"
            )
            if (
                head.lower() in _VOCABULARY
                and not _HERTZ.fullmatch(word)
                and (is_word or _HERTZ.fullmatch(tail))
            ):
                return f"{head} {tail}"
        return word

    return re.sub(r"[^\W\d_]+", split_word, re.sub(r"""[_$\\"']""", " ", heading))


def _split_words(text: str) -> list[str]:
    """Return the words of `text`, and every symbol that is not punctuation, in lower case."""
    return re.findall(r"[^\W\d_]+|[^\w\s()\[\]{},.:;-]", text.lower())


def _parse_part(heading: str, text: str) -> PartColumn | None:
    """Return the entry and component (such as phase) that `heading`, spelled out as `text`, names, if any."""
    source = _SOURCE.search(text)
    text = _SOURCE.sub(" ", text, count=1).strip()
    for pattern, word in _SYNONYM_PATTERNS:
        text = pattern.sub(word, text)
    text, minuses = _MINUS.subn(" ", text)
    words = set(_split_words(text))
    if not (part := _identify_part(words - {"lag"})) or (
        "lag" in words and part not in ("phase", "deg", "rad")
    ):
        return None
    numbers = re.findall(r"[0-9]{1,9}", text)
    if (source and numbers) or (minuses and part in ("mag", "amplitude")):
        return None
    is_bare = part in ("mag", "amplitude") and not words & _RATIOS and not (numbers and "mag" in words)
    sign = -1 if (minuses + ("lag" in words)) % 2 else 1
    return PartColumn(*_parse_indices(heading, numbers), part, source[0] if source else "", sign, is_bare)


def _identify_part(words: set[str]) -> str | None:
    """Return the part that `words` name; None unless all are known and consistent."""
    if not words <= _FILLERS.union(*_QUANTITIES.values(), *_UNITS.values()):
        return None
    units = [name for name, known in _UNITS.items() if known & words]
    # In "Gain: Phase", the gain is what was measured and the phase is the part.
    named = words - {"gain"} if units or len(words - _FILLERS) > 1 else words
    quantities = [name for name, known in _QUANTITIES.items() if known & named]
    match quantities, units:
        case ["mag"] | ["amplitude"] | [], ["db"]:
            return None if words & {"lin", "linear"} else "db"
        case ["phase"] | [], ["deg" | "rad" as unit]:
            return unit
        case ["amplitude"], [] if "ratio" in words:
            return "mag"
        case [quantity], []:
            return quantity
        case ["mag", "amplitude"], []:
            return "mag"
        case [], [] if words and words <= _RESPONSES:
            return "complex"
    return None


def _parse_frequency(heading: str, text: str) -> FrequencyColumn:
    """Return the unit and scale of the frequency `heading`. `text` is it with its words separated."""
    logarithm = _LOGARITHM.search(text)
    text = _LOGARITHM.sub(" ", text, count=1)
    factor, time_unit, rest = _parse_frequency_unit(heading, text)
    unknown = set(_split_words(rest)) - {*_ANGULAR, *_FREQUENCY, "f", "in", "/"}
    if unknown or re.search(r"\d|^\s*-", rest):
        raise MulconError(f"the column '{heading}' is not understood", "Call the column w, or f_hz.")
    name = "".join(logarithm[0].lower().split()).replace("lg", "log10") if logarithm else ""
    return FrequencyColumn(factor, time_unit, name)


def _parse_frequency_unit(heading: str, text: str) -> tuple[float, str, str]:
    """Return the factor to radians per time unit, that unit, and the remainder of `text`."""
    if match := _HERTZ.search(text):
        if match["prefix"] + match["unit"] in ("mhz", "MHZ", "Mhz"):
            raise MulconError(f"'{heading}' may be in millihertz or in megahertz", "Write mHz or MHz.")
        return 2 * math.pi * _get_prefix_factor(match["prefix"]), "s", _remove_match(match)
    if match := _PER_MINUTE.search(text):
        return 2 * math.pi / 60, "s", _remove_match(match)
    if match := _PER_TIME.search(text):
        factor = _get_prefix_factor(match["prefix"]) * (1 if match["radians"] else 2 * math.pi)
        return factor, (match["time"] or "").lower().removesuffix("time"), _remove_match(match)
    words = set(_split_words(text))
    if not words & {*_ANGULAR, "f"}:
        raise MulconError(
            f"'{heading}' does not say whether it is in rad or Hz", "Call the column w, or f_hz."
        )
    factor, time_unit = (1.0, "") if words & _ANGULAR else (2 * math.pi, "s")
    if match := _RECIPROCAL.search(text):
        return factor, (match[1] or match[2]).lower(), _remove_match(match)
    return factor, time_unit, text


def _get_prefix_factor(prefix: str) -> float:
    """Return the multiplier of the SI `prefix`, such as 1000 for "k"."""
    return _PREFIXES.get(prefix) or _PREFIXES.get(prefix.lower(), 1e-6)  # a capital mu is still micro


def _remove_match(match: re.Match[str]) -> str:
    """Return the string that was searched, with a space in place of `match`."""
    return f"{match.string[: match.start()]} {match.string[match.end() :]}"


def _parse_indices(heading: str, numbers: list[str]) -> tuple[int, int]:
    """Return the output and input indices in `numbers`, from zero. A single response needs none."""
    if len(numbers) == 1 and len(numbers[0]) in (2, 4):
        numbers = [numbers[0][: len(numbers[0]) // 2], numbers[0][len(numbers[0]) // 2 :]]
    row, column = map(int, numbers) if len(numbers) == 2 else (0, 0) if numbers else (1, 1)
    if not (row and column):
        raise MulconError(
            f"'{heading}' does not say which output and input it is for",
            "They count from 1: g12_re is from input 2 to output 1. Beyond 9, write g1_12_re.",
        )
    return row - 1, column - 1


def is_instrument_export(text: str) -> bool:
    """Return whether `text` is in one of the formats that `convert_export` rewrites."""
    return bool(_TOUCHSTONE.match(text)) or _is_ltspice(text)


def convert_export(text: str, origin: str) -> str:
    """Return `text` as a table under a header. Text in any other format is returned unchanged."""
    if _TOUCHSTONE.match(text):
        return _convert_touchstone(split_lines(text, origin), origin)
    return _convert_ltspice(split_lines(text, origin), origin) if _is_ltspice(text) else text


def _is_ltspice(text: str) -> bool:
    """Return whether `text` looks like an AC analysis that LTspice has exported."""
    return bool(
        _LTSPICE.match(text) and re.search(r"\t[^\t\n]*[\dB],[-+\d]", text[:5000]) and "(" in text[:200]
    )


def _convert_ltspice(lines: list[str], origin: str) -> str:
    """Return the LTspice AC analysis in `lines` as a tab-separated table. Errors call it `origin`."""
    steps = [index for index, line in enumerate(lines) if line.startswith("Step Information")]
    if len(steps) > 1:
        span = locate_cell(origin, steps[1] + 1, lines[steps[1]])
        raise MulconError(
            f"this export holds {len(steps)} steps", "Export one of them: see Select Steps.", span
        )
    parts = ("dB", "deg") if any("dB," in line for line in lines[:5]) else ("re", "im")
    header_index = next(index for index, line in enumerate(lines) if line.strip())
    traces = [name.strip() for name in lines[header_index].strip().split("\t")[1:]]
    # A trace may be any formula, and it is the formula's value that was exported.
    names = [
        name if re.fullmatch(r"[VI]\(\w+\)(/[VI]\(\w+\))?", name) else f"Trace {number}"
        for number, name in enumerate(traces, 1)
    ]
    rows = [
        "" if k in steps else _POLAR.sub(r"\1,\2", line).replace(",", "\t") for k, line in enumerate(lines)
    ]
    rows[header_index] = "\t".join(
        ["Frequency (Hz)", *(f"{name} {part}" for name in names for part in parts)]
    )
    return "\n".join(rows)


def _convert_touchstone(lines: list[str], origin: str) -> str:
    """Return the one- or two-port Touchstone file (version 1 or 2) in `lines` as a tab-separated table."""
    rows, options_index, order, width = [""] * len(lines), None, ("11", "21", "12", "22"), 0
    for index, line in enumerate(lines):
        text = line.partition("!")[0].strip().lower()
        if text.startswith("#"):
            options_index = index if options_index is None else options_index
        elif text.startswith("[two-port data order]") and "12_21" in text:
            order = ("11", "12", "21", "22")
        elif text.startswith(("[noise data]", "[end]")) or (
            width == 9 and len(text.split()) == _VALUES_IN_NOISE_ROW
        ):
            break
        elif text.startswith("[network data]"):
            rows, width = [""] * len(lines), 0  # numbers before this continued a keyword's line
        elif text and not text.startswith("["):
            rows[index], width = "\t".join(text.split()), width or len(text.split())
    if options_index is None or width not in (3, 9):
        remedy = "Export the one path as .s1p or .s2p."
        raise MulconError(f"'{origin}' is not a Touchstone file of one or two ports", remedy)
    words = lines[options_index].partition("!")[0].lower().replace("#", " ").split()
    if {*"yzgh"} & {*words}:
        span = locate_cell(origin, options_index + 1, lines[options_index])
        raise MulconError(
            "only scattering parameters are read from Touchstone files", "Export S parameters.", span
        )
    # The standard's defaults are GHz, S and MA.
    unit = next((_FREQUENCY_UNITS[word] for word in words if word in _FREQUENCY_UNITS), "GHz")
    parts = next((_FORMATS[word] for word in words if word in _FORMATS), _FORMATS["ma"])
    headings = (f"S{entry} {part}" for entry in order[: width // 2] for part in parts)
    rows[options_index] = "\t".join([f"Frequency ({unit})", *headings])
    return "\n".join(rows)
