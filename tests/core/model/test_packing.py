"""The saved form of the parts that regression fits."""

import json
from dataclasses import fields

import torch

from knf_forecast.core.config import Config, resolve
from knf_forecast.core.data.statistics import TimeStructure
from knf_forecast.core.model.forcing import Basis, CovariateScales, Forcing
from knf_forecast.core.model.packing import pack, packed_config, unpack
from knf_forecast.core.model.special_days import SpecialDays
from knf_forecast.core.operator.operator import Lift, Operator

CONFIG = resolve(24, 6)


def test_the_saved_structure_names_each_class_field_and_tensor():
    packed = pack(
        CONFIG, (Lift(torch.ones(2), None, None, (torch.abs,)), (Basis("date", 0, 1, 2),))
    )
    assert packed.keys() == {"0", "contents"}
    assert json.loads(bytes(packed["contents"].tolist()))["parts"] == [
        {"lift": {"bounds": {"tensor": "0"}, "directions": None, "phases": None}},
        [{"basis": {"kind": "date", "of": 0, "first": 1, "last": 2}}],
    ]


def test_the_fields_that_saved_models_hold_keep_their_names():
    saved = {
        Forcing: (
            "terms weights scales offset sizes step months watched_columns special_days rest_flags"
        ),
        SpecialDays: "first_day day_types indicators rest_shares",
        CovariateScales: "future knots static",
        Operator: "centre unit lags terms weights constant noise lift matrix trial",
        TimeStructure: "step seasons periods",
    }
    assert {kind: " ".join(field.name for field in fields(kind)) for kind in saved} == saved


def test_unpacking_gives_back_what_was_packed():
    a, b, c = torch.randn(3, 1)
    forcing = Forcing(((Basis("linear"),),), (a,), CovariateScales(a, b, c), 0.1, b, 1 / 24)
    operator = Operator(None, a, 4, b, c, a, b, Lift(c, a, b), c, a)
    parts = (TimeStructure(1.0, (7, 365), (7, 364)), forcing, operator, {"size": a}, None)
    packed = pack(CONFIG, parts)
    assert unpack(packed) == parts and Config.from_dict(packed_config(packed)) == CONFIG
