import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from rtkin import InputError, SliderCrank, SpatialFourBar, Trajectory, UnreachableError
from rtkin.sizing import size
from tests.support.duties import flywheel, geared, ramps

TRAPEZOID = ((0.2, 100), (0.4, 0), (0.2, -100), (0.2, 0))
HOT = 1 + 0.0039 * 100 * (0.2128 / 0.3) ** 2
"""The resistance of the winding, which is 50 K warmer than its datasheet."""
RIG = flywheel(efficiency=0.8, friction="0.5 N*m")


def sized(changes=None, pieces=TRAPEZOID, rig=RIG, **options):
    rig = rig.edited(changes or {})
    return size(rig, ramps(rig, *pieces), **options).drives["crank"]


def test_a_flywheel_behind_a_gear_matches_the_hand_calculation():
    """The table in docs/sizing-figures.md: 0.4125, 0.0625 and -0.22 N m, over 20, 80 and 20 rad of the shaft."""
    drive = sized()
    expected = {
        "peak_torque": (2 + 0.5) / 0.8 / 10 + 0.1,
        "rms_torque": math.sqrt(0.2 * 0.4125**2 + 0.4 * 0.0625**2 + 0.2 * 0.22**2),
        "peak_speed": 200,
        "peak_current": 4.125,
        "peak_power": 82.5,
        "peak_braking_power": 44,
        "mean_power": 0.4125 * 20 + 0.0625 * 80 - 0.22 * 20,
        "copper_loss": 4.527,
        "braking_energy": 0.22 * 20,
        "regenerated_energy": 0.2 * (44 - 4.84) ** 2 / (2 * 44),
        "gear_loss_driving": (2.5 * 2 + 0.5 * 8) * (1 / 0.8 - 1),
        "gear_loss_braking": 1.5 * 2 * (1 - 0.8),
        "inertia_ratio": (2, 2),
    }
    assert {name: getattr(drive, name) for name in expected} == {
        k: pytest.approx(v, rel=1e-3) for k, v in expected.items()
    }
    usage = {"peak_torque": 0.4125, "speed": 0.4, "torque_at_speed": 0.4125 / 2 * HOT + 0.4, "heating": 0.2128 / 0.3}
    assert {name: check.usage for name, check in drive.checks.items()} == pytest.approx(usage, rel=5e-3)
    assert (drive.verdict, drive.limited_by, drive.margin) == ("pass", "heating", pytest.approx(0.29, abs=0.005))


@pytest.mark.parametrize(
    ("changes", "limit", "margin"),
    [
        ({"motors.m.peak_torque": "0.33 N*m"}, "peak_torque", -0.25),
        ({"drives.all.max_torque": "0.33 N*m"}, "peak_torque", -0.25),
        ({"motors.m.no_load_speed": "200 rad/s"}, "torque_at_speed", -0.4125 / 2 * HOT),
        ({"motors.m.no_load_speed": "160 rad/s", "motors.m.stall_torque": None}, "speed", -0.25),
        ({"motors.m.rated_torque": "0.2 N*m"}, "heating", -0.067),
    ],
)
def test_each_rating_can_fail_a_drive(changes, limit, margin):
    drive = sized(changes)
    assert (drive.verdict, drive.limited_by, drive.margin) == ("fail", limit, pytest.approx(margin, abs=2e-3))


@pytest.mark.parametrize("rating", ["rated_torque", "stall_torque", "no_load_speed", "rotor_inertia"])
def test_a_missing_rating_never_passes(rating):
    drive = sized({f"motors.m.{rating}": None})
    assert (drive.verdict, drive.missing) == ("unknown", (rating,))


def test_the_stall_torque_is_not_taken_for_a_continuous_rating():
    assert sized({"motors.m.rated_torque": "2 N*m"}).missing == ("rated_torque",)


def test_a_required_margin_fails_a_drive_that_has_less():
    assert [sized(margin=margin).verdict for margin in (0.25, 0.35)] == ["pass", "fail"]


BURST = (*TRAPEZOID * 30, (270, 0))
"""Half a minute of work in every five."""
SMALL = {"motors.m.rated_torque": "0.12 N*m"}


def test_a_long_burst_overheats_a_motor_whose_rms_torque_is_within_its_rating():
    drive = sized(SMALL, BURST)
    hottest = (0.21278 / 0.12) ** 2 * -math.expm1(-30 / 60) / -math.expm1(-300 / 60)
    assert drive.rms_torque < 0.07
    assert (drive.verdict, drive.peak_temperature) == ("fail", pytest.approx(25 + 100 * hottest, rel=0.01))
    assert drive.overheats_after == pytest.approx(-60 * math.log(1 - (0.12 / 0.21278) ** 2), abs=1)


def test_without_a_time_constant_only_a_short_cycle_can_be_judged_by_its_rms():
    untimed = {"motors.m.thermal_time_constant": None}
    assert sized(untimed).verdict == "pass"
    assert sized(untimed | SMALL).verdict == "fail"
    drive = sized(untimed | SMALL, BURST)
    assert (drive.verdict, drive.missing) == ("unknown", ("thermal_time_constant",))


def test_the_time_to_overheat_over_many_cycles_matches_an_integration():
    def warming(time, heat):
        return ((np.select([time % 1 < t for t in (0.2, 0.6, 0.8)], [0.4125, 0.0625, 0.22]) / 0.2) ** 2 - heat) / 8

    changes = {"motors.m.rated_torque": "0.2 N*m", "motors.m.thermal_time_constant": "8 s"}
    run = solve_ivp(warming, (0, 16), [0], max_step=0.01, rtol=1e-6, events=lambda time, heat: heat[0] - 1)
    assert sized(changes).overheats_after == pytest.approx(run.t_events[0][0], abs=0.02)
    once = sized(changes, once=True)
    assert (once.verdict, once.overheats_after) == ("pass", math.inf)


def test_the_best_ratio_for_a_pure_inertia_matches_the_rotor_to_it():
    assert sized(rig=flywheel(), pieces=((0.05, 100), (0.05, -100))).best.ratio == pytest.approx(
        math.sqrt(200), rel=1e-3
    )


def test_no_ratio_beats_the_best_one_and_those_that_pass_are_found():
    best = sized().best
    margin = {ratio: sized({"drives.all.ratio": ratio}).margin for ratio in (best.ratio, 9, 11, 12, 13, 15)}
    assert max(margin.values()) == margin[best.ratio] == pytest.approx(best.margin, abs=0.005)
    for edge, outwards in zip(best.ratio_range, (0.98, 1.02), strict=True):
        assert sized({"drives.all.ratio": edge * outwards}).verdict == "fail"
        assert sized({"drives.all.ratio": edge}).margin == pytest.approx(0.003, abs=0.004)


def test_the_best_ratio_is_one_of_those_on_offer():
    best = sized(ratios=[3, 8, 12, 50]).best
    assert (best.ratio, best.ratio_range) == (12, (8, 12))


def test_ratings_that_do_not_bound_the_ratio_give_no_best_one():
    assert sized({"motors.m.no_load_speed": None, "motors.m.rotor_inertia": None}).best is None


def test_a_process_force_costs_its_work_in_every_turn():
    work = {"link": "slider", "force": ["-100 N", "0 N", "0 N"], "opposes": "one_way"}
    rig = geared(SliderCrank(0.04, 0.13), [work])
    result = size(rig, ramps(rig, (1, 0), speed=math.tau))
    assert result.drives["crank"].mean_power == pytest.approx(100 * 0.08, rel=1e-3)
    assert result.drives["crank"].braking_energy == pytest.approx(0, abs=1e-9)
    assert any("massless" in note for note in result.notes)


def test_a_screw_turns_force_into_torque_by_its_lead():
    sizes = {"a1": 0.05, "a2": 0.15, "a3": 0.1, "a4": 0.175, "phi14": 1.0, "b34": 0.01, "alpha3": 0.35, "alpha4": 0.52}
    linkage = SpatialFourBar("PSCR", ["b14"], **sizes)
    push = {"link": "crank", "force": ["0 N", "0 N", "-200 N"], "between": ["-1 m", "1 m"]}
    rig = geared(linkage, [push], ratio=2, lead="5 mm", max_speed="1 m/s", max_acceleration="1 m/s^2")
    rig = rig.edited({"motors.m.rotor_inertia": "0 kg*m^2"})
    drive = size(rig, Trajectory.from_drives(rig, [0, 1], linkage.home + np.array([0, 0.005]))).drives["b14"]
    assert drive.rms_torque == pytest.approx(200 * math.cos(0.52) * 0.005 / (2 * math.tau))


def test_a_part_of_a_motion_can_be_sized_alone():
    assert sized(start=0.3, end=0.5).peak_torque == pytest.approx(0.0625)


def test_a_motion_beyond_the_rigs_limits_is_sized_with_a_note():
    rig = RIG.edited({"drives.all.max_speed": "10 rad/s"})
    assert "over its max_speed" in size(rig, ramps(rig, *TRAPEZOID)).notes[0]


def test_a_motion_out_of_reach_is_refused_with_its_time():
    rig = geared(SliderCrank(0.1, 0.05))
    with pytest.raises(UnreachableError, match=r"at 0\.524 s: crank = 30\.0\d*° is out of reach"):
        size(rig, ramps(rig, (1, 0), speed=1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"margin": 1.0}, "below 100%"),
        ({"ratios": [1, -2]}, "positive numbers"),
        ({"measured": True}, "only a recording"),
        ({"start": 5}, "lasts from 0 s to 1 s"),
        ({"start": math.nan}, "not before the end"),
        ({"pieces": [(1e5, 0)]}, "size one cycle"),
    ],
)
def test_options_that_make_no_sense_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        sized(**options)
