"""--model: the one place where the command line runs the user's code."""

import contextlib
import inspect
import sys
import traceback
import types
from collections.abc import Callable
from pathlib import Path

from .._core.errors import InputError
from .._plant.model import AbstractModel

_MODULE = "__jgir_model__"


def file_and_name(text: str) -> tuple[Path, str]:
    # The last colon, since a path on Windows has one too.
    path, _, name = text.rpartition(":")
    if not path or not name.isidentifier():
        raise InputError(f"--model must be a file and a name in it, as plant.py:model, not {text}")
    return Path(path).expanduser(), name


def run_model(path: Path, name: str) -> AbstractModel:
    if not path.exists():
        raise InputError(f"--model: {path} cannot be read: there is no such file")
    module = sys.modules[_MODULE] = types.ModuleType(_MODULE)
    module.__file__ = str(path.absolute())
    # Both last for the whole command, since the model's functions run whenever JAX traces them.
    sys.path.insert(0, str(path.resolve().parent))
    sys.stdout = sys.stderr
    try:
        # The command's own paths must still hold if the file changes the folder.
        with contextlib.chdir("."):
            exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
            found, shown = getattr(module, name, None), name
            if callable(found) and _takes_nothing(found):
                found, shown = found(), f"{name}()"
    except (Exception, SystemExit) as error:
        raise InputError(users_mistake(error) or f"{path}: {_described(error)}") from None
    if not hasattr(module, name):
        models = ", ".join(key for key, x in vars(module).items() if isinstance(x, AbstractModel))
        raise InputError(f"--model: {path} defines no {name}. Its models are {models or 'none'}.")
    if not isinstance(found, AbstractModel):
        raise InputError(
            f"--model: {shown} in {path} is of type {type(found).__name__}. It must be a "
            "NonlinearModel or a Model, or a function of no arguments that returns one"
        )
    return found


def _takes_nothing(function: Callable[..., object]) -> bool:
    with contextlib.suppress(TypeError, ValueError):
        return inspect.signature(function).bind() is not None
    return False


def users_mistake(error: BaseException) -> str | None:
    """The error with its line, if it came from the model's file or from one beside it."""
    own = getattr(sys.modules.get(_MODULE), "__file__", None)
    if own is None:
        return None
    if isinstance(error, SyntaxError) and error.filename and error.lineno:
        return f"{error.filename}, line {error.lineno}: {type(error).__name__}: {error.msg}"
    folder, place = Path(own).resolve().parent, None
    # A model that refuses a function has that function's error as its cause.
    for each in filter(None, (error, error.__cause__)):
        for frame, line in traceback.walk_tb(each.__traceback__):
            file = Path(frame.f_globals.get("__file__") or "")
            if str(file) == own or (file.name and file.parent == folder):
                place = f"{file.name}, line {line}"
    return place and f"{place}: {_described(error)}"


def _described(error: BaseException) -> str:
    if isinstance(error, SystemExit):
        cure = 'Put what only a script should do under if __name__ == "__main__":'
        return f"it exits, with {error.code!r}. {cure}"
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
