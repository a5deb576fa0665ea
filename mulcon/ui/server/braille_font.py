"""A font of the 256 braille patterns, in which curves connect across cells.

In a text font, each pattern has a margin. Here the dots are evenly spaced over the whole cell, which has
the size of Roboto Mono's, the terminal's font for all other characters.
"""

from functools import cache
from io import BytesIO
from typing import Any

from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen

from mulcon.render.braille import BRAILLE_BLANK, BRAILLE_DOTS

#: Roboto Mono's advance width, and the height that page.js gives it, in font units.
_UNITS_PER_EM, _WIDTH, _ASCENT, _DESCENT = 2048, 1229, 1911, 546
_X_PITCH, _Y_PITCH = _WIDTH / 2, (_ASCENT + _DESCENT) / 4
#: In pitches. Above one half, a dot overlaps its neighbours.
_DOT_RADIUS = 0.62
_CORNERS = ((-1, 1), (1, 1), (1, -1), (-1, -1))


@cache
def build_braille_font() -> bytes:
    """Return the font as the content of a TrueType file."""
    names = {code_point: f"uni{code_point:04X}" for code_point in range(BRAILLE_BLANK, BRAILLE_BLANK + 256)}
    glyphs = {".notdef": _draw_glyph(0)} | {
        name: _draw_glyph(pattern) for pattern, name in enumerate(names.values())
    }
    font = FontBuilder(_UNITS_PER_EM)
    font.setupGlyphOrder(list(glyphs))
    font.setupCharacterMap(names)
    font.setupGlyf(glyphs)
    font.setupHorizontalMetrics({name: (_WIDTH, getattr(glyph, "xMin", 0)) for name, glyph in glyphs.items()})
    font.setupHorizontalHeader(ascent=_ASCENT, descent=-_DESCENT)
    font.setupNameTable({"familyName": "MULCON Braille", "styleName": "Regular"})
    font.setupOS2(sTypoAscender=_ASCENT, sTypoDescender=-_DESCENT, usWinAscent=_ASCENT, usWinDescent=_DESCENT)
    font.setupPost()
    font.save(stream := BytesIO())
    return stream.getvalue()


def _draw_glyph(pattern: int) -> Any:
    """Return a glyph with a rounded dot for each set bit of `pattern`."""
    pen = TTGlyphPen(None)
    for column, row in (dot for bit, dot in enumerate(BRAILLE_DOTS) if pattern >> bit & 1):
        x, y = (column + 0.5) * _X_PITCH, _ASCENT - (row + 0.5) * _Y_PITCH
        pen.qCurveTo(
            *((x + dx * _DOT_RADIUS * _X_PITCH, y + dy * _DOT_RADIUS * _Y_PITCH) for dx, dy in _CORNERS), None
        )
        pen.closePath()
    return pen.glyph()
