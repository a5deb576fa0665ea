"""`python -m tests.benchmarks.lab_sessions` runs many more seeds."""

from tests.support.random_student import check_random_session


def test_displayed_mark_matches_check_after_random_actions(tmp_path_factory):
    sessions = [check_random_session(tmp_path_factory.mktemp("lab"), seed, 60) for seed in range(3)]
    assert {"pass", "skipped"} <= {status for statuses in sessions for status in statuses}
