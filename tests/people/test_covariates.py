"""Covariates as people have them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import riffle_jax as rj
from riffle_jax._base.people import checked_covariates
from riffle_jax._models.covariates import Covariate, features_given

AGES = np.random.default_rng(0).integers(18, 80, 400).astype(float)


def encoded(column):
    (values,) = checked_covariates({"x": column}, len(column)).values()
    covariate = Covariate.of("x", values, *np.ones((2, len(values))))
    return covariate, covariate.features(values)


@given(st.floats(-300, 300), st.sampled_from([1, -1]))
def test_the_unit_of_a_number_does_not_matter(power, sign):
    features = encoded(sign * AGES * 10**power)[1][:, 0]
    np.testing.assert_allclose(features, sign * (AGES - AGES.mean()) / AGES.std(), atol=1e-9)


@pytest.mark.parametrize(("far", "count"), [(999999, 1), (-999, 1), (999, 4), (1e308, 2)])
def test_outliers_count_as_the_nearest_of_the_rest(far, count):
    covariate, features = encoded(np.r_[[far] * count, AGES])
    assert covariate.bounds == (18, 79)
    assert np.ptp(features[count:]) > 3


@pytest.mark.parametrize(
    "column",
    [
        np.arange(400) < 3,
        np.exp(AGES / 12),
        np.r_[np.zeros(390), 1:11],
        [5.0, 5.0],
        np.r_[[999] * 30, AGES],
    ],
)
def test_rare_flags_and_long_tails_are_no_outliers(column):
    assert encoded(column)[0].bounds == (min(column), max(column))


@pytest.mark.parametrize("unit", ["D", "s", "ns", "pandas"])
@pytest.mark.parametrize("distinct", [3, 300])
def test_a_column_of_dates_knows_its_own_values(unit, distinct):
    days = np.arange(300) % distinct
    column = (np.datetime64("2020-01-01") + days.astype("m8[D]")).astype(
        f"M8[{unit.replace('pandas', 's')}]"
    )
    column = pd.Series(column) if unit == "pandas" else column
    covariate, features = encoded(column)
    assert features.shape[1] == (3 if distinct == 3 else 1)
    assert distinct == 3 or covariate.scale == pytest.approx(days.std())
    np.testing.assert_allclose(features_given([covariate], {"x": column})[:, 1:], features)
    np.testing.assert_allclose(features_given([covariate], {"x": column[2]})[1:], features[2])


def test_columns_may_be_spare_or_shared_but_not_misspelt():
    known = encoded(AGES)[0]._replace(name="age"), encoded(["F", "M"])[0]._replace(name="sex")
    whole = features_given(known, pd.DataFrame({"age": [20, 30], "sex": "F", "id": [1, 2]}))
    np.testing.assert_array_equal(features_given(known, {"age": [20, 30], "sex": "F"}), whole)
    with pytest.raises(ValueError, match="Did you mean 'age'"):
        features_given(known, {"agee": [20, 30], "sex": ["F", "M"]})
    with pytest.raises(ValueError, match="one value for each of the 2 rows"):
        features_given(known, {"age": [20, 30], "sex": ["F"]})
    with pytest.warns(UserWarning, match="in 2 of 4 rows, 'sex' is a category that .*: 'X'$"):
        features_given(known, {"sex": ["X", "X", None, "M"]})


def test_a_stream_is_refused_for_what_it_is():
    with pytest.raises(ValueError, match="a Stream carries no covariates"):
        rj.fit(rj.Stream(["a", "b"], np.array([[0, 1]])), covariates=["age"])


def test_ballots_with_no_preference_are_refused():
    data = rj.Rankings(["a", "b"], [[0, 0], [0, 0]], covariates={"age": [20, 30]})
    with pytest.raises(ValueError, match="no ballot prefers"):
        rj.fit(data, covariates=["age"], ensemble=2)


def test_case_and_spacing_make_no_new_category():
    covariate, features = encoded(np.array(["q", "New York", "us", "US"], object))
    asked = covariate.features(np.array(["Q", "new  york ", "us", "US", "Us"], object))
    np.testing.assert_array_equal(asked[:4], features)
    assert np.isnan(asked[4]).all()
