import pytest
from sktime.utils.estimator_checks import check_estimator, parametrize_with_checks

from knf_forecast import KNFForecaster

PAPER = KNFForecaster(
    input_chunk_length=4,
    output_chunk_length=3,
    preset="paper",
    architecture={"hidden_size": 4},
    max_steps=1,
    random_state=0,
    verbose=False,
)


@parametrize_with_checks([KNFForecaster])
def test_sktime_conformance(obj, test_name):
    results = check_estimator(obj, tests_to_run=test_name, raise_exceptions=True, verbose=False)
    assert set(results.values()) == {"PASSED"}


@pytest.mark.slow
def test_the_paper_preset_conforms_too():
    results = check_estimator(PAPER, raise_exceptions=True, verbose=False)
    assert set(results.values()) == {"PASSED"} and len(results) > 100
