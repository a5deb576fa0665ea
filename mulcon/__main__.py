"""The entry point of the `mulcon` process: the steps that must precede the program's imports."""

import gc
import sys

from mulcon.version import __version__


def main() -> int:
    """Run the command line with garbage collection tuned for a short process, and return the exit status."""
    if sys.argv[1:] == ["--version"]:  # the same output as `cli`, without importing NumPy
        print(f"mulcon {__version__}")
        return 0
    gc.set_threshold(300_000)  # imports and large files create many objects, and almost no garbage
    from mulcon.ui import cli

    status = cli.main()
    gc.freeze()  # skips the full collection at interpreter exit
    return status


if __name__ == "__main__":
    raise SystemExit(main())
