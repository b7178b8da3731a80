from sktime.utils.estimator_checks import check_estimator, parametrize_with_checks

from knf_forecast import KNFForecaster


@parametrize_with_checks([KNFForecaster])
def test_sktime_conformance(obj, test_name):
    results = check_estimator(obj, tests_to_run=test_name, raise_exceptions=True, verbose=False)
    assert set(results.values()) == {"PASSED"}
