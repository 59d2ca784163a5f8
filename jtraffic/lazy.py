"""Public names that load on first use, so that reading a trace or asking for --help does not import JAX."""

import sys
from collections.abc import Mapping
from importlib import import_module
from types import ModuleType
from typing import Any


def load_on_use(namespace: str, homes: Mapping[str, str | None]) -> None:
    """Give the module `namespace` each name of `homes`, from that module of jtraffic. None stands for a submodule.

    Type checkers do not follow this, so the namespace also imports the names under `TYPE_CHECKING`.
    """

    class Namespace(ModuleType):
        def __getattr__(self, name: str) -> Any:
            if name not in homes:
                raise AttributeError(f"module {namespace!r} has no attribute {name!r}")
            if homes[name] is None:
                return import_module(f"{namespace}.{name}")
            vars(self)[name] = value = getattr(import_module(f"jtraffic.{homes[name]}"), name)
            return value

        def __setattr__(self, name: str, value: Any) -> None:
            # Importing a submodule binds it here, which would hide a function of the same name.
            if not (homes.get(name) and isinstance(value, ModuleType)):
                super().__setattr__(name, value)

        def __dir__(self) -> list[str]:
            return sorted(homes)

    sys.modules[namespace].__class__ = Namespace
