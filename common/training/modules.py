"""The optional dependency on torch, and the modules that owners install."""

import random
import runpy
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import AfterValidator

from ..errors import FedcpError, InputError
from ..files.atomic import PathLike
from ..limits import MAX_ANSWER_LENGTH
from ..validation import Floats
from .model import LARGEST_WEIGHT, Problem

if TYPE_CHECKING:
    from torch import nn

__all__ = ["ModuleName", "load_module", "module_at", "require_torch", "trainable", "weights_of"]


def require_torch(*, load: bool = True) -> None:
    """Say what to install, where torch or Opacus is missing. `load=False` only looks for them."""
    for package in ("torch", "opacus"):
        try:
            if not (import_module(package) if load else find_spec(package)):
                raise ImportError("it is not installed")
        except (ImportError, OSError) as error:
            raise FedcpError(
                f"this needs PyTorch and Opacus, and {package} cannot be imported ({error}). "
                'Install the extra fedcp[torch]: in fedcp\'s source folder, pip install ".[torch]"'
            ) from None


def module_at(name: str, folder: PathLike) -> str:
    """Return a module's name with its file, if it has one, taken from `folder`."""
    source, _, function = name.rpartition(":")
    return f"{Path(folder, source).absolute()}:{function}" if source.endswith(".py") else name


# In a config, where a module's file lies beside the config.
ModuleName = Annotated[str, AfterValidator(lambda name, info: module_at(name, info.context or ""))]


def load_module(name: str, problem: Problem) -> "nn.Module":
    """Build the module that `name` gives as `package.module:function` or `file.py:function`.

    This runs code, so `name` must come from this machine's owner, never from a message or a saved
    file. The function gets the numbers of inputs and classes. It runs under fixed seeds, so that
    whatever is not trained is the same at every site.
    """
    require_torch()
    import torch

    source, _, function = name.rpartition(":")
    if not source or not function:
        raise InputError(
            f"a module is named as package.module:function or file.py:function, not {name!r}"
        )
    try:
        with _fixed_seeds():
            names = (
                runpy.run_path(source) if source.endswith(".py") else vars(import_module(source))
            )
            if function not in names:
                raise LookupError(f"{source} defines no {function}")
            module = names[function](*problem.layer_sizes(()))
    except Exception as error:  # the owner's code may raise anything
        raise InputError(f"cannot build the module {name}: {error}") from None
    if not isinstance(module, torch.nn.Module):
        raise InputError(f"{name} must return a torch.nn.Module, not {type(module).__name__}")
    module = module.to("cpu", torch.float64)
    if not 1 <= sum(p.numel() for p in trainable(module)) <= MAX_ANSWER_LENGTH:
        raise InputError(f"the module {name} must have 1 to {MAX_ANSWER_LENGTH:,} weights to train")
    if not (abs(weights_of(module)) <= LARGEST_WEIGHT).all():
        raise InputError(f"the weights of {name} must start within ±{LARGEST_WEIGHT:g}")
    return module


@contextmanager
def _fixed_seeds() -> Iterator[None]:
    """Seed the global generators of torch, NumPy and Python, and put them back after."""
    import torch

    numpy_state, python_state = np.random.get_state(), random.getstate()  # noqa: NPY002
    try:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            np.random.seed(0)  # noqa: NPY002
            random.seed(0)
            yield
    finally:
        np.random.set_state(numpy_state)  # noqa: NPY002
        random.setstate(python_state)


def trainable(module: "nn.Module") -> list[Any]:
    """Return the parameters that travel, in their order on the wire."""
    return [parameter for parameter in module.parameters() if parameter.requires_grad]


def weights_of(module: "nn.Module") -> Floats:
    import torch

    return torch.cat([parameter.detach().reshape(-1) for parameter in trainable(module)]).numpy()
