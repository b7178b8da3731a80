import inspect
import pydoc
import re

import pytest
from darts.models.forecasting.torch_forecasting_model import TorchForecastingModel

from knf_forecast import KNFModel


def defaults(function):
    return [(name, one.default) for name, one in inspect.signature(function).parameters.items()]


def test_a_class_shows_its_own_arguments_and_none_of_darts_defaults():
    class Weekly(KNFModel):
        def __init__(self, weeks=4):
            super().__init__(7 * weeks)

    assert defaults(KNFModel)[0] == ("input_chunk_length", None)
    assert defaults(Weekly) == [("weeks", 4)]
    assert not re.search(r"Default: `*(32|100)\b", pydoc.render_doc(KNFModel.__init__))


@pytest.mark.parametrize(
    "name",
    ["fit", "predict", "load_from_checkpoint", "load_weights", "load_weights_from_checkpoint"],
)
def test_a_method_takes_darts_arguments_in_darts_order(name):
    assert defaults(getattr(KNFModel, name)) == defaults(getattr(TorchForecastingModel, name))
