"""The objects that Python users have: frames, tensors, modules and loaders."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from fedcp.client.jobs.train.custom import CustomModule
from fedcp.client.training import predict_probabilities
from fedcp.common.errors import InputError
from fedcp.simulations.training import plan_training
from support.training import PROBLEM

NUMBERS, WORDS = [1.0, None, 3.0, 4.0], ["u", "v", None, "u"]
PLAIN = {"x": NUMBERS, "kind": WORDS, "label": [True, False, False, True]}
FLOATS = [1, np.nan, 3, 4]

MODULES = """
import numpy as np, torch
from torch import nn

def plain(ins, outs):
    return nn.Sequential(nn.Linear(ins, 5), nn.ReLU(), nn.Linear(5, outs))

def in_place(ins, outs):
    return nn.Sequential(nn.Linear(ins, 5), nn.ReLU(inplace=True), nn.Linear(5, outs))

def frozen(ins, outs, draw=np.random.randn):
    net = plain(ins, outs)
    net[0].weight = nn.Parameter(torch.tensor(draw(5, ins)), requires_grad=False)
    return net

def unseeded(ins, outs):
    return frozen(ins, outs, lambda *shape: np.random.default_rng().normal(size=shape))
"""


@pytest.fixture(scope="module")
def module(tmp_path_factory):
    (path := tmp_path_factory.mktemp("owner") / "modules.py").write_text(MODULES)
    return lambda name: CustomModule(f"{path}:{name}", PROBLEM)


@pytest.mark.parametrize(
    "convert",
    [
        lambda: pd.DataFrame(PLAIN).convert_dtypes(),
        lambda: pd.DataFrame(PLAIN).convert_dtypes(dtype_backend="pyarrow"),
        lambda: pd.DataFrame(PLAIN, dtype=object, index=[7, 7, 2, 0]),
        lambda: pd.DataFrame(PLAIN).astype({"kind": "category", "label": "category"}),
        lambda: pytest.importorskip("polars").DataFrame(PLAIN),
        lambda: pa.table(PLAIN),
        lambda: PLAIN | {"x": torch.tensor(FLOATS, requires_grad=True)},
        lambda: PLAIN | {"x": torch.tensor(FLOATS).bfloat16()[:, None]},
        lambda: PLAIN | {"label": torch.tensor(PLAIN["label"])},
        lambda: PLAIN | {"x": np.ma.masked_equal([1, 2, 3, 4], 2)},
        lambda: PLAIN | {"x": [1, pd.NA, "3", 4.0]},
    ],
)
def test_every_form_of_a_table_gives_the_same_rows(convert):
    expected, found = (plan_training({"a": table}) for table in (PLAIN, convert()))
    assert found.plan == expected.plan
    np.testing.assert_array_equal(found.rows["a"].raw, [[0, 1], [1, np.nan], [np.nan, 3], [0, 4]])
    assert found.rows["a"].labels.tolist() == [1, 0, 0, 1]


@pytest.mark.parametrize("convert", [dict, pd.DataFrame, pa.table])
def test_a_categorical_of_codes_is_no_number(convert):
    table = convert({"ward": pd.Categorical([3, 1, 20, 3]), "label": PLAIN["label"]})
    [ward] = plan_training({"a": table}).plan.problem.features
    assert set(ward.categories) == {"1", "3", "20"}


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (PLAIN | {"label": np.eye(4)}, "'label'.*one-hot"),
        (PLAIN | {"x": [1, 2]}, "one length"),
        (pd.DataFrame([[1, 2, 3]], columns=["x", "x", "label"]), "two columns named 'x'"),
        (np.zeros((4, 2)), "must be a data frame"),
        (pd.DataFrame(PLAIN)[:0], "empty"),
    ],
)
def test_what_is_no_table_is_refused_by_name(table, cause):
    with pytest.raises(InputError, match=cause):
        plan_training({"a": table})


def test_an_activation_in_place_gives_the_same_gradients(module):
    rng = np.random.default_rng(0)
    given = rng.normal(size=43), rng.normal(size=(6, 4)), rng.integers(3, size=6)
    found, expected = (module(name).row_gradients(*given) for name in ("in_place", "plain"))
    torch.testing.assert_close(found, expected)


def test_frozen_weights_do_not_travel_and_must_be_the_same_everywhere(module):
    rng = np.random.default_rng(0)
    given = rng.normal(size=23), rng.normal(size=(6, 4))
    assert module("frozen").size == 23
    assert (module("frozen").logits(*given) == module("frozen").logits(*given)).all()
    with pytest.raises(InputError, match="frozen weights differ"):
        module("unseeded")


class Named(nn.Linear):
    def forward(self, pixels, mask):
        return {"logits": super().forward(pixels * mask)}


@pytest.mark.parametrize(
    "row",
    [
        lambda x, y: {"pixels": x, "mask": torch.ones(4), "labels": y, "index": 0, "file": "a.png"},
        lambda x, y: ({"mask": torch.ones(4), "pixels": x}, y),
    ],
)
def test_a_batch_may_name_the_models_arguments(row):
    model, inputs, labels = Named(4, 3), torch.randn(10, 4), torch.arange(10) % 3
    found, truth = predict_probabilities(model, DataLoader(list(map(row, inputs, labels)), 4))
    expected = model(inputs, 1)["logits"].softmax(dim=1).detach()
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert truth.tolist() == labels.tolist()
