"""The commands that list, load and enter plants, and save designs."""

from mulcon.api import opening
from mulcon.api.design import Design
from mulcon.api.exports import save_design_file
from mulcon.commands.history import select_script_entries
from mulcon.commands.interpreter import CommandContext
from mulcon.commands.language.arguments import MODEL_TEXT
from mulcon.commands.language.grammar import require_design
from mulcon.commands.registry import CommandEffect, command
from mulcon.errors import MulconError, SourceSpan
from mulcon.io.access import list_bundled_files, read_text
from mulcon.io.loader import load_design
from mulcon.render.result import Note, Result, Table


@command("plants", CommandEffect.SESSION, "plants")
def list_plants(context: CommandContext) -> Result:
    """List the bundled plants."""
    bundled_plants = [load_design(path).plant for path in list_bundled_files("plants").values()]
    rows = tuple((plant.name, "{}×{}".format(*plant.g.shape), plant.title) for plant in bundled_plants)
    data = [
        {"name": plant.name, "title": plant.title, "shape": plant.g.shape, "source": plant.source}
        for plant in bundled_plants
    ]
    return Result(
        data={"plants": data}, blocks=(Table(("name", "size", "plant"), rows, text_column_count=3),)
    )


@command("sessions", CommandEffect.SESSION, "sessions")
def list_sessions(context: CommandContext) -> Result:
    """List the bundled scripts, which `source` or `mulcon run` replays."""
    titles = {
        name: read_text(path).partition("\n")[0].lstrip("# ")
        for name, path in list_bundled_files("sessions").items()
    }
    data = [{"name": name, "title": title} for name, title in titles.items()]
    return Result(
        data={"sessions": data},
        blocks=(Table(("name", "design"), tuple(titles.items()), text_column_count=2),),
    )


@command("load PLANT", CommandEffect.CHANGE, "load evaporator")
def load_plant(context: CommandContext, plant: str) -> Design:
    """Load a bundled plant, a saved design, or a plant file: YAML, MATLAB, LaTeX or measured data.

    A plant starts with K1 = K2 = I and no sampling. One that is not square needs a K1.
    A saved design brings its marks. A bundled name shadows a file of that name, with a warning.
    `help files` describes the files.
    """
    design, context.loaded = opening.load_design_file(plant, keep_marks=True)
    return design


@command(
    "plant MATRIX [dt PERIOD]",
    CommandEffect.CHANGE,
    "plant 2exp(-3s)/(10s+1)",
    "plant [1/(s+1), 2/(s+3); 1/(s+1), 1/(s+1)]",
    "plant 0.1/(z-0.9) dt 0.5",
    "plant tf(2, [10 1], 'InputDelay', 3)",
    placeholders={"MATRIX": MODEL_TEXT},
)
def enter_plant(context: CommandContext, matrix: SourceSpan, period: float | None = None) -> Design:
    """Enter a plant as an expression or a matrix of them, in LaTeX, or with MATLAB's tf, zpk or ss.

    The design is reset, as after `load`. With `dt` the plant is discrete, and is written in z
    or w. `help expressions` gives the notation.
    """
    return opening.plant(matrix, dt=period)


@command("save FILE", CommandEffect.SESSION, "save column.yaml", "save column.mul")
def save_work(context: CommandContext, file: str) -> Result:
    """Save the design (.yaml), or the commands that led to it (.mul).

    A design is saved exactly, with its plant and all marks, and `load` opens it. A script starts
    at the last `load` or `plant` and leaves out what was undone; `mulcon run` replays it. If the file
    that it loads has changed, a copy of what was loaded is saved beside it. In a lab, the script is a
    submission with every task so far, and FILE may be left out.

    A file of that name is first kept as FILE.bak, unless this session wrote or loaded the same contents.
    A plant, data or a hand-written script that this session read is never replaced.
    """
    # Imported here, so that `load` need not wait for them.
    from mulcon.commands.saved_script import save_script, update_dependent_scripts
    from mulcon.reports.exports import DESIGN_SUFFIXES

    access, history = context.interpreter.access, context.interpreter.history
    if history.baseline is None:  # a lab may have tasks and no plant
        require_design(context.optional_state)
    path = access.resolve_output_path(file, context.directory)
    if path.suffix.lower() in DESIGN_SUFFIXES:
        report = save_design_file(context.state, file, [(mark.name, mark.design) for mark in history.marks])
        update_dependent_scripts(context, path)
        return report
    if path.suffix.lower() != ".mul":
        remedy = "The first saves the design; the second, its commands."
        raise MulconError(f"the name must end in .yaml or .mul, unlike '{path.name}'", remedy)
    save_script(context, path, select_script_entries(history.current.trail))
    return Result(data={"path": str(path)}, blocks=(Note(f"Saved {file}."),))
