"""From any torch classifier to the arrays that calibration takes."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ....common.conformal.inputs import as_probabilities
from ....common.errors import InputError
from ....common.training.modules import require_torch
from ....common.validation import Floats

__all__ = ["predict_probabilities"]


def predict_probabilities(
    model: Any, loader: Iterable[Any], *, logits: bool = True
) -> tuple[Floats, np.ndarray | None]:
    """Return the model's probabilities on a DataLoader's rows, and the labels if it has any.

    A batch is a tensor of inputs, or (inputs, labels). The model gives a column for each class, or
    one column for the second of two classes; `logits=False` says that they are probabilities
    already. It runs in evaluation mode, on its own device, and is left in the mode it was in.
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
                inputs, *rest = batch if isinstance(batch, tuple | list) else (batch,)
                if not isinstance(inputs, torch.Tensor):
                    raise InputError("each batch must be a tensor of inputs, or (inputs, labels)")
                output = model(inputs.to(device))
                outputs.append(torch.atleast_1d(getattr(output, "logits", output)).cpu().double())
                labels += [np.asarray(y.cpu() if torch.is_tensor(y) else y) for y in rest[:1]]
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
