"""Site-local calibrators, usable with no federation."""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    for family in ("stable", "conditional", "band", "online"):
        if name[0] != "_" and name not in ("stable", "conditional", "band", "online", "kernels"):
            try:
                module = import_module(f".{family}", __name__)
            except Exception:
                continue
            if name in getattr(module, "__all__", ()):
                return getattr(module, name)
    raise AttributeError(name)
