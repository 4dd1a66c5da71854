from tests.fuzz.run import build, fuzz
from tests.support.tools import require


def test_no_parser_trips_a_sanitiser(tmp_path):
    require("gcc")
    result = fuzz(build(tmp_path), seed=1, rounds=10_000)
    assert result.returncode == 0, result.stderr
    rows = [line.split() for line in result.stdout.splitlines()]
    assert [row[0] for row in rows] == ["native", "dynamixel", "feetech", "moteus"]
    for _, accepted, _, damaged, _ in rows:  # otherwise the traffic has stopped reaching the parsers
        assert int(accepted) > 2000
        assert int(damaged) > 500
