"""Panel images as the escape sequences of kitty's graphics protocol, or as sixels."""

import re
import zlib
from base64 import b64encode
from collections.abc import Callable, Iterable, Iterator

from PIL import Image

# textual-image has no public encoder, and its public modules query the terminal on import, which loses keys.
from textual_image._sixel import image_to_sixels

from mulcon.render.detection import GraphicsSupport
from mulcon.render.drawing import PixelPanel
from mulcon.render.pixels import render_panel_image
from mulcon.render.screen import CellBox

_KITTY_CHUNK_SIZE = 4096
#: xterm crops a sixel image to this many pixels in each direction.
_MAX_SIXEL_IMAGE_SIZE = 1000
_SIXEL_HEIGHT = 6
#: A palette entry within this distance of the background, summed over the channels, is replaced with it.
_BACKGROUND_TOLERANCE = 16
#: The encoder assumes that defining a colour also selects it, which is false in xterm.
_COLOR_DEFINITION = re.compile(r"(#\d+);2;\d+;\d+;\d+")
_SAVE_CURSOR, _RESTORE_CURSOR = "\x1b7", "\x1b8"


def encode_panel_images(
    panels: Iterable[PixelPanel],
    graphics: GraphicsSupport,
    encode_cursor_move: Callable[[int, int], str],
    first_id: int | None = None,
) -> str:
    """Return the escape sequences that show `panels` by the protocol of `graphics`, and restore the cursor.

    `encode_cursor_move` returns the sequence that moves the cursor to a column and row of the figure.
    With `first_id`, the images have consecutive IDs, by which `encode_image_deletion` can remove them.
    """
    sequences = []
    for index, panel in enumerate(panels):
        image = render_panel_image(panel, graphics.cell_size, graphics.foreground)
        if graphics.protocol == "kitty":
            tiles = [
                (0, 0, _encode_kitty_image(image, panel.box, None if first_id is None else first_id + index))
            ]
        else:
            tiles = list(_iter_sixel_tiles(image, graphics))
        for x, y, tile in tiles:
            sequences += [
                _SAVE_CURSOR,
                encode_cursor_move(panel.box.x + x, panel.box.y + y),
                tile,
                _RESTORE_CURSOR,
            ]
    return "".join(sequences)


def encode_image_deletion(image_ids: Iterable[int], graphics: GraphicsSupport) -> str:
    """Return the escape sequences that delete `image_ids`. Sixels need none, because text overwrites them."""
    if graphics.protocol != "kitty":
        return ""
    return "".join(f"\x1b_Ga=d,d=I,i={image_id},q=2\x1b\\" for image_id in image_ids)


def _encode_kitty_image(image: Image.Image, box: CellBox, image_id: int | None) -> str:
    """Encode `image`, scaled to `box`, as compressed RGBA with no cursor movement (C) and no reply (q)."""
    data = b64encode(zlib.compress(image.tobytes(), 1)).decode()
    keys = f"a=T,f=32,o=z,s={image.width},v={image.height},c={box.width},r={box.height},C=1,"
    keys += "" if image_id is None else f"i={image_id},"
    return "".join(
        f"\x1b_G{'' if start else keys}q=2,m={int(end < len(data))};{data[start:end]}\x1b\\"
        for start in range(0, len(data), _KITTY_CHUNK_SIZE)
        for end in [start + _KITTY_CHUNK_SIZE]
    )


def _iter_sixel_tiles(image: Image.Image, graphics: GraphicsSupport) -> Iterator[tuple[int, int, str]]:
    """Yield the column, the row and the sixel sequence of each tile of `image`.

    The image is cropped to whole sixels, because a partial one would cover the frame below it.
    """
    opaque = Image.new("RGB", image.size, graphics.background)
    opaque.paste(image, mask=image)
    indexed, (cell_width, cell_height) = _quantize_image(opaque, graphics), graphics.cell_size
    tile_width = max(_MAX_SIXEL_IMAGE_SIZE // cell_width, 1) * cell_width
    tile_height = max(_MAX_SIXEL_IMAGE_SIZE // (_SIXEL_HEIGHT * cell_height), 1) * _SIXEL_HEIGHT * cell_height
    bottom = image.height - image.height % _SIXEL_HEIGHT
    for y in range(0, bottom, tile_height):
        for x in range(0, image.width, tile_width):
            tile = indexed.crop((x, y, min(x + tile_width, image.width), min(y + tile_height, bottom)))
            yield x // cell_width, y // cell_height, _COLOR_DEFINITION.sub(r"\g<0>\1", image_to_sixels(tile))


def _quantize_image(image: Image.Image, graphics: GraphicsSupport) -> Image.Image:
    """Reduce `image` to the colour count of `graphics`, with an exact background so that no edge shows."""
    indexed = image.quantize(graphics.color_count, Image.Quantize.FASTOCTREE)
    palette = indexed.getpalette() or []

    def measure_background_distance(offset: int) -> int:
        """Return the L1 distance in RGB from the background to the colour at `offset` in `palette`."""
        return sum(abs(a - b) for a, b in zip(palette[offset : offset + 3], graphics.background))

    nearest = min(range(0, len(palette), 3), key=measure_background_distance)
    if measure_background_distance(nearest) < _BACKGROUND_TOLERANCE:
        palette[nearest : nearest + 3] = graphics.background
        indexed.putpalette(palette)
    return indexed
