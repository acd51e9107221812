"""A folder for PyTensor's compiled code where the home folder is read-only."""

import atexit
import configparser
import os
import shlex
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path


def provide_compile_folder() -> None:
    """Give PyTensor a private temporary folder if it could not write in its usual one.

    PyTensor makes that folder as it is imported, and fails if it cannot, so this must run first.
    A folder that the user chose is left alone. Worker processes inherit the setting.
    """
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    if "pytensor" in sys.modules or "base_compiledir" in flags or _usual_folder_is_writable():
        return
    files = os.environ.get("PYTENSORRC", "~/.pytensorrc").split(os.pathsep)
    settings = configparser.RawConfigParser(strict=False)
    with suppress(configparser.Error, UnicodeError):
        settings.read(map(os.path.expanduser, files))
    if not settings.has_option("global", "base_compiledir"):
        # The frequentist tools need no folder, and PyTensor names the one that it lacks.
        with suppress(OSError):
            folder = tempfile.mkdtemp(prefix="irtsae-")
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            flags += f",base_compiledir={shlex.quote(folder)}"
            os.environ["PYTENSOR_FLAGS"] = flags.lstrip(",")


def _usual_folder_is_writable() -> bool:
    """Whether it can be written in, or made. Nothing is created to find out."""
    folder = Path(os.path.expanduser("~/.pytensor")).absolute()
    if sys.platform == "win32" and "LOCALAPPDATA" in os.environ:
        folder = Path(os.environ["LOCALAPPDATA"], "PyTensor")
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    return nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)
