"""From any torch classifier to the arrays that calibration takes."""

from collections.abc import Iterable, Mapping
from inspect import signature
from typing import Any

import numpy as np

from ....common.conformal.inputs import as_probabilities
from ....common.errors import InputError
from ....common.tables.names import listed
from ....common.training.modules import require_torch
from ....common.validation import Floats, as_array

__all__ = ["predict_probabilities"]

_LABEL_KEYS = ("labels", "label", "targets", "target", "y")


def predict_probabilities(
    model: Any, loader: Iterable[Any], *, logits: bool = True
) -> tuple[Floats, np.ndarray | None]:
    """Run a torch classifier over a DataLoader, to get what `simulate` takes for one site.

    Parameters
    ----------
    model : torch.nn.Module
        It gives a column for each class, or one for the second of two, perhaps under the name
        `logits`. It runs in evaluation mode, on its own device, and is left in the mode it was in.
    loader : iterable of batches
        A batch is the inputs, or (inputs, labels). The inputs are a tensor, or a mapping from the
        model's arguments to tensors, which may hold `labels`, `label`, `target` or `y` too.
    logits : bool
        False says that the outputs are probabilities already.

    Returns
    -------
    probabilities : ndarray of shape (rows, classes)
    labels : ndarray, or None if the batches have none

    Examples
    --------
    >>> import torch
    >>> batches = [{"input": torch.zeros(3, 4), "labels": torch.tensor([0, 1, 1])}]
    >>> probabilities, labels = predict_probabilities(torch.nn.Linear(4, 2), batches)
    >>> probabilities.shape, labels
    ((3, 2), array([0, 1, 1]))
    """
    require_torch()
    import torch

    device = next((parameter.device for parameter in model.parameters()), "cpu")
    modes = {layer: layer.training for layer in model.modules()}
    outputs, labels = [], []
    try:
        model.eval()
        with torch.no_grad():
            for batch in loader:
                inputs, truth = _inputs_and_labels(batch)
                outputs.append(torch.atleast_1d(_outputs(model, inputs, device)).cpu().double())
                labels += [] if truth is None else [as_array(truth)]
    finally:
        for layer, training in modes.items():
            layer.training = training
    if not outputs:
        raise InputError("the loader gave no rows")
    scores = torch.cat(outputs)
    if scores.shape[1:] in ((), (1,)):
        second = scores.reshape(-1).sigmoid() if logits else scores.reshape(-1)
        scores = torch.stack([1 - second, second], dim=1)
    elif logits:
        scores = scores.softmax(dim=1)
    return as_probabilities(scores.numpy()), np.concatenate(labels) if labels else None


def _inputs_and_labels(batch: Any) -> tuple[Any, Any]:
    inputs, labels, *_ = (*batch, None) if isinstance(batch, tuple | list) else (batch, None)
    if labels is None and isinstance(inputs, Mapping):
        for key in _LABEL_KEYS:
            if key in inputs:
                return {name: value for name, value in inputs.items() if name != key}, inputs[key]
    return inputs, labels


def _outputs(model: Any, inputs: Any, device: Any) -> Any:
    import torch

    if isinstance(inputs, torch.Tensor):
        output = model(inputs.to(device))
    elif isinstance(inputs, Mapping):
        output = _by_name(model, {k: v.to(device) for k, v in inputs.items() if torch.is_tensor(v)})
    else:
        raise InputError("each batch must be a tensor or mapping of inputs, or (inputs, labels)")
    if isinstance(output, Mapping):
        output = output.get("logits")
    output = getattr(output, "logits", output)
    output = output[0] if isinstance(output, tuple | list) else output
    if not isinstance(output, torch.Tensor):
        raise InputError("the model must return a tensor, or something that holds it as `logits`")
    return output


def _by_name(model: Any, tensors: dict[str, Any]) -> Any:
    """Pass the tensors that the model names. Others, such as row numbers, are left out."""
    arguments = signature(model.forward).parameters
    if any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values()):
        return model(**tensors)
    if named := {name: tensor for name, tensor in tensors.items() if name in arguments}:
        return model(**named)
    try:  # it names none, so it takes the only tensor, or else the whole batch
        return model(*tensors.values()) if len(tensors) == 1 else model(tensors)
    except (TypeError, AttributeError, IndexError) as error:
        if len(tensors) == 1:
            return model(tensors)
        raise InputError(
            f"the batches hold {listed(list(tensors))}, and the model takes "
            f"{listed(list(arguments))} ({error})"
        ) from None
