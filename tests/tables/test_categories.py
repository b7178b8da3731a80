"""Text as indicator columns, against pandas' own and against hand-made tables."""

import json

import numpy as np
import pandas as pd
import pytest

from knf_forecast.tables import categories


def encode(learned_from, given=None):
    frame = pd.DataFrame({"c": learned_from})
    saved = json.dumps(categories.to_state(categories.learn_categories(frame, ["c"])))
    frame = frame if given is None else pd.DataFrame({"c": given})
    return categories.encoded(frame, categories.from_state(json.loads(saved)), "`X`")


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_the_indicators_are_those_of_get_dummies_when_blanks_are_common(dtype):
    column = pd.Series(["sun", "rain", None, "sun"], dtype=dtype)
    expected = pd.get_dummies(pd.DataFrame({"c": column}), dtype=float).astype(float)
    pd.testing.assert_frame_equal(encode(column), expected)


def test_a_blank_is_missing_when_blanks_were_rare():
    result = encode(["a", "b"] * 20 + [None], [" b ", None, ""])
    np.testing.assert_array_equal(result, [[0, 1], [np.nan] * 2, [np.nan] * 2])


def test_a_code_is_the_same_in_any_dtype_and_an_unused_category_gets_no_column():
    result = encode(pd.Categorical([1, 2], categories=[1, 2, 3]), [2.0, 1.0])
    assert result.to_dict("list") == {"c_1": [0, 1], "c_2": [1, 0]}


def test_a_new_value_is_the_average_of_the_known_ones_and_is_named():
    with pytest.warns(UserWarning, match=r"'c' of `X` has \['snow'\], which the fit never saw"):
        np.testing.assert_array_equal(
            encode(["rain", "sun"], ["snow", "sun"]), [[0.5, 0.5], [0, 1]]
        )


def test_of_many_values_the_commonest_are_kept_and_the_rest_share_a_column():
    column = [f"v{count:02}" for count in range(1, 41) for _ in range(count)]
    result = encode(column, ["v40", "v17", "new"])
    assert list(result) == [*(f"c_v{count}" for count in range(18, 41)), "c_(other)"]
    assert result.idxmax(axis=1).tolist() == ["c_v40", "c_(other)", "c_(other)"]
    assert list(encode([f"id {number}" for number in range(1000)])) == ["c_(other)"]


def test_a_clash_of_names_and_an_absent_column_are_refused():
    frame = pd.DataFrame({"c": ["a", "b"], "c_a": [1, 2]})
    learned = categories.learn_categories(frame, ["c"])
    with pytest.raises(ValueError, match="'c_a' of `X` has the name of an indicator"):
        categories.encoded(frame, learned, "`X`")
    with pytest.raises(ValueError, match=r"fitted with the columns \['c'\]"):
        categories.encoded(frame[["c_a"]], learned, "`X`")


def test_words_that_differ_only_by_case_are_one_value():
    result = encode(["no", "no", "No", "yes"], ["NO", "Yes"])
    assert result.to_dict("list") == {"c_no": [1, 0], "c_yes": [0, 1]}
