"""Models that are named as FILE.py:NAME or package.module:NAME, alone or as CODE@MODEL.

Only what a user typed may come here. Nothing that reads a config, a checkpoint or a state does.
"""

import hashlib
import re
import sys
from functools import reduce
from importlib import import_module, util
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from unfolded_et.errors import InputError
from unfolded_et.settings import require

PATTERN = re.compile(r"(?P<place>.+?\.py|[^\W\d]\w*(?:\.\w+)*):(?P<name>[^\W\d][\w.]*)(?:@(?P<model>.+))?")


class NamedCode(NamedTuple):
    place: str  # a file or a module
    name: str
    model: str | None  # the checkpoint or twin that the code belongs in

    def imported(self) -> Any:
        """The object itself, or of a class an instance."""
        is_file = self.place.endswith(".py")
        module = _from_file(Path(self.place).expanduser().resolve()) if is_file else _from_package(self.place)
        try:
            found = reduce(getattr, self.name.split("."), module)
        except AttributeError:
            raise InputError(f"{self.place} has no '{self.name}'; name a function, module or class in it") from None
        return instance_of(found)


def named_code(text: str) -> NamedCode | None:
    found = PATTERN.fullmatch(text)
    return None if found is None or Path(text).is_file() else NamedCode(**found.groupdict())


def instance_of(code: Any) -> Any:
    if not isinstance(code, type):
        return code
    try:
        return code()
    except TypeError as error:
        if error.__traceback__ and error.__traceback__.tb_next:
            raise
        raise InputError(f"{code.__name__} cannot be made without arguments; name an instance of it") from None


def _from_file(path: Path) -> ModuleType:
    require(path.is_file(), f"there is no file {path}; check the path")
    source = path.read_bytes()
    name = f"{path.stem}_{hashlib.sha256(bytes(path) + source).hexdigest()[:8]}"
    if name not in sys.modules:
        _search_last(path.parent)
        spec = util.spec_from_file_location(name, path)
        assert spec is not None
        module = sys.modules[name] = util.module_from_spec(spec)
        try:
            # Cached bytecode would hide an edit made within the same second.
            exec(compile(source, path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _from_package(name: str) -> ModuleType:
    _search_last(Path.cwd())
    try:
        return import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        raise InputError(f"there is no module '{name}'; install it, or name its file as FILE.py:NAME") from None


def _search_last(folder: Path) -> None:
    """The user's code may import its neighbours, which must hide no installed package."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
