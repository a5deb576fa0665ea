"""A figure as SVG, PNG or PDF, through matplotlib.

The layout is computed here, in inches. matplotlib's constrained layout would draw every panel twice more,
and cannot keep the scales of a plane equal without leaving gaps.
"""

import io
import math
import re
import warnings
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure as MatplotlibFigure
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox

from mulcon.progress import checkpoint
from mulcon.render.axis import format_tick
from mulcon.render.export.axes import (
    CHARACTER_WIDTH,
    MAX_NAME_LENGTH,
    MUTED_COLOR,
    TEXT_COLOR,
    ArtistStyle,
    LegendHandles,
    assign_dash_patterns,
    build_arrowhead_style,
    draw_panel_on_axes,
    truncate_label,
)
from mulcon.render.export.points import get_parameter_quantity
from mulcon.render.figure import (
    Bars,
    Chart,
    Figure,
    HeatMap,
    NicholsChart,
    Panel,
    Plane,
    compute_parameter_range,
    get_panel_content,
    has_loci,
    has_origin_axes,
)
from mulcon.render.layout import describe_scales, get_axis_keys
from mulcon.render.projection import compute_plane_window

#: The text width of a page. Only an array with many columns is wider.
_PAGE_WIDTH = 6.9
_MIN_PANEL_WIDTH, _MAX_PLANE_WIDTH = 1.3, 4.2
_LINE_HEIGHT, _TITLE_CHARACTER_WIDTH = 0.16, 0.07
_ENTRY_WIDTH, _ENTRY_HEIGHT, _BAR_HEIGHT = 0.62, 0.42, 0.26
_DPI, _MAX_PIXELS = 300, 8000
#: The title of an array's panel, such as q12 or q^12, and its typeset form.
_ARRAY_ENTRY_TITLE = re.compile(r"\w{1,2}\^?[\d,]+")
_SUBSCRIPTS_AND_HAT = str.maketrans("0123456789^", "₀₁₂₃₄₅₆₇₈₉\u0302")
_METADATA_WITHOUT_DATE = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
#: Axes that start within this fraction of the figure's width are in its first column.
_LEFT_EDGE_TOLERANCE = 1e-9
_RC_PARAMS: dict[Any, Any] = {
    "text.parse_math": False,  # a name may contain dollar signs
    "font.size": 8,
    "axes.linewidth": 0.6,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e8eb",
    "grid.linewidth": 0.5,
    "legend.frameon": False,
    "legend.handlelength": 2.2,
    "legend.handletextpad": 0.5,
    "legend.columnspacing": 1.4,
    **dict.fromkeys(("text.color", "axes.labelcolor"), TEXT_COLOR),
    **dict.fromkeys(("axes.edgecolor", "xtick.color", "ytick.color"), MUTED_COLOR),
    **dict.fromkeys(("xtick.labelsize", "ytick.labelsize"), 7),
    **{f"{axis}tick.major.{key}": size for axis in "xy" for key, size in (("size", 2.5), ("width", 0.6))},
    **{f"{axis}tick.minor.{key}": size for axis in "xy" for key, size in (("size", 1.3), ("width", 0.4))},
    # Text stays searchable and editable, and a PDF has no Type 3 fonts, which journals reject.
    "svg.fonttype": "none",
    "pdf.fonttype": 42,
    "svg.hashsalt": "mulcon",  # makes the file reproducible
}


class ImageFile(NamedTuple):
    """The content of an image file."""

    content: bytes
    #: Whether the font lacks some characters. Never true for SVG, which uses the viewer's fonts.
    has_missing_glyphs: bool


def render_image_file(figure: Figure, format: str) -> ImageFile:
    """Return `figure` as a file in `format`, which is "svg", "png" or "pdf"."""
    # Every default is restored, because a user's matplotlibrc could pass names to TeX.
    defaults: dict[Any, Any] = {key: value for key, value in mpl.rcParamsDefault.items() if key != "backend"}
    with (
        mpl.rc_context(defaults | _RC_PARAMS),
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        canvas, stream = build_matplotlib_figure(figure), io.BytesIO()
        dpi = min(_DPI, _MAX_PIXELS / max(canvas.get_size_inches()))
        checkpoint("writing the figure")
        metadata = _METADATA_WITHOUT_DATE.get(format)
        canvas.savefig(stream, format=format, dpi=dpi, metadata=metadata, bbox_inches=_measure_bounds(canvas))
    has_missing_glyphs = any("missing from" in str(warning.message) for warning in caught)
    return ImageFile(stream.getvalue(), has_missing_glyphs and format != "svg")


def _measure_bounds(canvas: MatplotlibFigure) -> Bbox:
    """Return the bounding box of `canvas` in inches, from its outer axes only, which halves the time."""
    FigureCanvasAgg(canvas)  # attaches a renderer that can measure text
    outer_axes = [axes for axes in canvas.axes[:-1] if axes.get_position().x0 < _LEFT_EDGE_TOLERANCE]
    boxes = [
        artist.get_tightbbox() for artist in (*outer_axes, canvas.axes[-1], *canvas.texts, *canvas.legends)
    ]
    bounds = Bbox.union([canvas.bbox.padded(0.1 * canvas.dpi, 0), *(box for box in boxes if box)])
    return bounds.transformed(canvas.dpi_scale_trans.inverted()).padded(0.1)


class _PageLayout:
    """A grid of equal panels, in inches. Neighbours with the same axis share its labels."""

    def __init__(self, figure: Figure) -> None:
        panels = figure.panels
        keys = list(map(get_axis_keys, panels))
        self._x_keys = [(x, get_parameter_quantity(figure, panel)) for (x, _), panel in zip(keys, panels)]
        self._y_keys = [y for _, y in keys]
        self.column_count = min(figure.column_count or _choose_column_count(panels), len(panels))
        self.row_count = math.ceil(len(panels) / self.column_count)
        shares_y = not any(
            self.has_y_labels(index) for index in range(len(panels)) if index % self.column_count
        )
        shares_x = not any(self.has_x_labels(index) for index in range(len(panels) - self.column_count))
        names = [truncate_label(name, MAX_NAME_LENGTH) for panel in panels for name in _get_row_names(panel)]
        self._x_gap = 0.28 if shares_y else max(0.56, 0.2 + CHARACTER_WIDTH * max(map(len, names), default=0))
        self.panel_width, self.panel_height = self._compute_panel_size(figure)
        self.max_title_length = int(self.panel_width / CHARACTER_WIDTH)
        self.has_remark_line = any(
            len(panel.title) + len(_join_remarks(panel)) + 3 > self.max_title_length
            for panel in panels
            if panel.remarks
        )
        height_with_heading = self.panel_height + _LINE_HEIGHT * (1 + self.has_remark_line) + 0.06
        self._y_pitch = height_with_heading + (0.1 if shares_x else 0.46)
        self.width = self.column_count * (self.panel_width + self._x_gap) - self._x_gap
        self.height = (self.row_count - 1) * self._y_pitch + height_with_heading

    def _compute_panel_size(self, figure: Figure) -> tuple[float, float]:
        """Return the width and the height that suit the panels of `figure`."""
        panels = figure.panels
        width = max((_PAGE_WIDTH - 0.6 + self._x_gap) / self.column_count - self._x_gap, _MIN_PANEL_WIDTH)
        name_counts = [len(_get_row_names(panel)) for panel in panels]
        if windows := [compute_plane_window(panel) for panel in panels if isinstance(panel, Plane)]:
            aspect = np.median([(right - left) / (top - bottom) for left, right, bottom, top in windows])
            width = min(width, _MAX_PLANE_WIDTH)
            height = width / float(np.clip(aspect, 1, 1.5))
        elif all(name_counts):
            height = 0.0
        elif any(map(has_loci, panels)):
            height = min(width, 4.4)
        else:
            height = min(max(0.66 * width, 1), 3.6 if self.row_count == 1 else 1.9)
        heat_maps = [content for content in map(get_panel_content, panels) if isinstance(content, HeatMap)]
        if len(heat_maps) == len(panels):
            title_width = min(_TITLE_CHARACTER_WIDTH * (len(figure.title) + 1), _PAGE_WIDTH)
            entries_width = _ENTRY_WIDTH * max(len(heat_map.column_names) for heat_map in heat_maps)
            width = max(entries_width, 2, title_width / self.column_count)
        return width, max(height, (_ENTRY_HEIGHT if heat_maps else _BAR_HEIGHT) * max(name_counts))

    def get_rectangle(self, index: int) -> tuple[float, float, float, float]:
        """Return the left, bottom, width and height of panel `index`, as fractions of the figure.

        Labels lie outside the figure, and the file's bounds grow to include them.
        """
        row, column = divmod(index, self.column_count)
        left, bottom = column * (self.panel_width + self._x_gap), (self.row_count - 1 - row) * self._y_pitch
        return (
            left / self.width,
            bottom / self.height,
            self.panel_width / self.width,
            self.panel_height / self.height,
        )

    def has_x_labels(self, index: int) -> bool:
        """Return whether panel `index` has no panel with the same x axis below it."""
        below = index + self.column_count
        return below >= len(self._x_keys) or self._x_keys[index] != self._x_keys[below]

    def has_y_labels(self, index: int) -> bool:
        """Return whether panel `index` has no panel with the same y axis to its left."""
        return not index % self.column_count or self._y_keys[index] != self._y_keys[index - 1]


@np.errstate(all="ignore")
def build_matplotlib_figure(figure: Figure) -> MatplotlibFigure:
    """Return `figure` as a matplotlib figure, with its title and legend."""
    layout = _PageLayout(figure)
    canvas = MatplotlibFigure(figsize=(layout.width, layout.height))
    dash_patterns, tick_count = assign_dash_patterns(figure), 4 if layout.panel_width < 2.2 else 6
    handles: LegendHandles = {}
    for index, panel in enumerate(figure.panels):
        checkpoint(f"panel {index + 1} of {len(figure.panels)}")
        axes = canvas.add_axes(layout.get_rectangle(index))
        handles |= draw_panel_on_axes(axes, panel, tick_count, dash_patterns)
        _label_panel(axes, figure, layout, index)
    title = truncate_label(figure.title, int(layout.width / _TITLE_CHARACTER_WIDTH))
    canvas.text(0, 1 + 0.1 / layout.height, title, size=10, weight="bold")
    handles[_describe_arrows(figure)] = Line2D([], [], **build_arrowhead_style(1, MUTED_COLOR))
    handles[describe_scales(figure)] = Line2D([], [], linestyle="none")
    handles.pop("", None)
    if labels := [truncate_label(label, 60) for label in handles]:
        position: ArtistStyle = {
            "loc": "upper left",
            "bbox_to_anchor": (0, -0.45 / layout.height),
            "borderpad": 0,
        }
        canvas.legend(handles.values(), labels, ncols=_count_legend_columns(labels, layout.width), **position)
    return canvas


def _count_legend_columns(labels: list[str], max_width: float) -> int:
    """Return the largest number of columns in which `labels` fit `max_width` inches."""
    widths = [0.46 + 0.06 * len(label) for label in labels]
    counts = range(len(labels), 1, -1)
    return next(
        (count for count in counts if sum(map(max, np.array_split(widths, count))) < max_width + 0.3), 1
    )


def _choose_column_count(panels: tuple[Panel, ...]) -> int:
    """Return the number of columns for `panels` that are not an array."""
    if len(panels) == 3:
        return 3 if any(isinstance(panel, Plane) for panel in panels) else 1
    return math.ceil(math.sqrt(len(panels)))


def _get_row_names(panel: Panel) -> tuple[str, ...]:
    """Return the names of the bars or of the heat map's rows in `panel`, if it has any."""
    match get_panel_content(panel):
        case HeatMap(row_names=names) | Bars(names=names):
            return names
    return ()


def _join_remarks(panel: Panel, max_length: float = math.inf) -> str:
    """Join as many remarks of `panel` as fit `max_length` characters, but at least one."""
    candidates = [", ".join(panel.remarks[:count]) for count in range(len(panel.remarks), 0, -1)] or [""]
    return next((text for text in candidates if len(text) <= max_length), candidates[-1])


def _label_panel(axes: Axes, figure: Figure, layout: _PageLayout, index: int) -> None:
    """Add the axis labels, title and remarks of panel `index` of `figure` to `axes`."""
    panel = figure.panels[index]
    axes.tick_params(labelbottom=layout.has_x_labels(index), labelleft=layout.has_y_labels(index))
    if layout.has_x_labels(index):
        x_label = (
            "Re" if isinstance(panel, Plane) else panel.x_label or str(get_parameter_quantity(figure, panel))
        )
        axes.set_xlabel(truncate_label(x_label, layout.max_title_length), labelpad=2)
    if isinstance(panel, Plane) and not index % layout.column_count:
        axes.set_ylabel("Im", labelpad=2)
    if isinstance(panel, NicholsChart) and layout.has_y_labels(index):
        axes.set_ylabel("gain (dB)", labelpad=2)
    if isinstance(panel, Chart) and has_origin_axes(panel):
        axes.set_ylabel(truncate_label(panel.title, int(layout.panel_height / CHARACTER_WIDTH)))
        return

    def write_above(text: str, is_right: bool, line_index: int, **style: Any) -> None:
        """Write `text` in `style`, `line_index` lines above the panel, at its right end if `is_right`."""
        offset, alignment = (0, 4 + 72 * _LINE_HEIGHT * line_index), "right" if is_right else "left"
        axes.annotate(
            text, (int(is_right), 1), offset, "axes fraction", "offset points", ha=alignment, **style
        )

    is_array_entry = isinstance(panel, Plane) and _ARRAY_ENTRY_TITLE.fullmatch(panel.title)
    title = panel.title.translate(_SUBSCRIPTS_AND_HAT) if is_array_entry else panel.title
    write_above(truncate_label(title, layout.max_title_length), False, layout.has_remark_line, size=8.5)
    max_length = int(1.25 * layout.max_title_length)
    remarks = truncate_label(_join_remarks(panel, max_length), max_length)
    write_above(remarks, not layout.has_remark_line, 0, size=7, color=MUTED_COLOR)


def _describe_arrows(figure: Figure) -> str:
    """Return the legend label for the arrows on the loci of `figure`, or "" if it has none."""
    panels = list(filter(has_loci, figure.panels))
    if (limits := compute_parameter_range(panels)) is None:
        return ""
    name, unit = get_parameter_quantity(figure, panels[0])
    return f"{name} from {format_tick(limits[0], 2)} to {format_tick(limits[1], 2)} {unit}".rstrip()
