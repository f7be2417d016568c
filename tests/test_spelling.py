import pytest

import assocd

SCENE = {"means": [[0]], "covariances": [[[1]]], "measurements": [[0]]}


def refusal(fields):
    with pytest.raises(assocd.InvalidProblemError) as caught:
        assocd.solve(**fields if "gaussian" in fields else {"weights": [[1]]} | fields)
    return caught.value.detail


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        *(("weigths", "weights"), ("missWeights", "miss_weights"), ("Miss-Weight", "miss_weights")),
        *(
            ("max_iter", "max_iterations"),
            ("tol", "tolerance"),
            ("tolerence", "tolerance"),
            ("meas_ids", "measurement_ids"),
        ),
        *(("time_limit", "time_limit_ms"), ("trackids", "track_ids"), ("best_assignment", "best_assignments")),
        *(("clutter", "clutter_weights"), ("mehtod", "method"), ("track_id", "track_ids")),
    ],
)
def test_a_typo_gets_the_right_name(given, meant):
    assert f"did you mean '{meant}'?" in refusal({given: 1})


@pytest.mark.parametrize(
    "fields",
    [
        *(
            {name: 1}
            for name in ("min_iterations", "max_tracks", "timeout", "birth_weights", "track_states", "cost_limit")
        ),
        *({name: 1} for name in ("threshold", "heights", "track", "error_bound", "hypothesis_weights", "target_ids")),
        *({"gaussian": SCENE | {name: 1}} for name in ("survival_probability", "measurement_noise", "track_means")),
        *({"method": name} for name in ("jpda", "ipda", "lbp_fast", "gnn")),
        {"layout": "miss"},
    ],
    ids=str,
)
def test_a_name_of_another_meaning_is_not_offered(fields):
    assert "; use one of " in refusal(fields)


def test_a_field_at_the_wrong_level_is_told_its_place():
    assert "it belongs in gaussian or in a sensor of multisensor" in refusal({"detection_probability": 0.9})
    assert "it belongs at the top of the request" in refusal({"gaussian": SCENE | {"method": "bp"}})
    assert "it belongs in a sensor of multisensor" in refusal({"gaussian": SCENE | {"measurement_matrix": [[1]]}})
