"""MULCON: multivariable controller design by Nyquist exact loci. Only these names are public.

>>> import mulcon
>>> mulcon.load("wood-berry").tune(gm=[3, 4]).stability().verdict
'stable'
"""

from importlib import import_module
from typing import TYPE_CHECKING

from mulcon.errors import MulconError
from mulcon.version import __version__ as __version__

if TYPE_CHECKING:
    from mulcon.api.design import Design
    from mulcon.api.opening import load, plant
    from mulcon.api.records import fit
    from mulcon.api.tuning import TuningMissed
    from mulcon.commands.interpreter import Session

__all__ = ["Design", "MulconError", "Session", "TuningMissed", "fit", "load", "plant"]

_HOMES = {
    "Design": "mulcon.api.design",
    "Session": "mulcon.commands.interpreter",
    "TuningMissed": "mulcon.api.tuning",
    "fit": "mulcon.api.records",
    "load": "mulcon.api.opening",
    "plant": "mulcon.api.opening",
}

if not TYPE_CHECKING:  # so that a type checker still reports a misspelt name

    def __getattr__(name: str) -> object:
        """Each name is imported when it is first used, so that the command line need not load the library."""
        if name not in _HOMES:
            raise AttributeError(f"module 'mulcon' has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
