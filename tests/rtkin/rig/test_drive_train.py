import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from rtkin import FileError
from rtkin.rig.drive_train import available_efforts, drive_train, envelope, losses
from rtkin.rig.thermal import Rise, thermal_model, thermal_step
from tests.support.duties import RE40, flywheel

RIG = flywheel(efficiency=0.8).edited({"motors.m.voltage": "48 V"})
CURVE = [["100 rad/s", "0.9 N*m"], ["200 rad/s", "0.5 N*m"], ["250 rad/s", "0.6 N*m"], ["300 rad/s", "0.2 N*m"]]


@pytest.mark.parametrize(
    ("changes", "speed", "motoring", "braking"),
    [
        ({}, 0, 10, 10),
        ({}, -40, 4, 10),
        ({}, 60, 0, 10),
        ({"supply.voltage": "24 V"}, 20, 2, 10),
        ({"supply.voltage": "48 V", "drives.all.supply_voltage": "12 V"}, 5, 3, 7),
        ({"drives.all.max_current": "3 A"}, 5, 3, 3),
        ({"drives.all.gear": {"peak_torque": "4 N*m", "reverse_efficiency": 0.7}}, 5, 5, 2.8),
        ({"drives.all.gear": {"max_speed": "100 rad/s"}}, 11, 0, 10),
        ({"motors.m.torque_speed": CURVE}, 5, 9, 9),
        ({"motors.m.torque_speed": CURVE}, 15, 7, 7),
        ({"motors.m.torque_speed": CURVE}, 25, 5, 5),
        ({"motors.m.torque_speed": CURVE}, 31, 0, 2),
        ({"motors.m.torque_speed": CURVE, "motors.m.resistance": None, "supply.voltage": "24 V"}, 7.5, 7, 7),
        # 0.5 N m takes 5 V, which leaves 19 V of the 43 V that give 200 rad/s.
        ({"motors.m.torque_speed": CURVE, "supply.voltage": "24 V"}, 20 * 19 / 43, 5, 5),
    ],
)
def test_the_available_effort_follows_each_rating(changes, speed, motoring, braking):
    rig = RIG.edited(changes)
    assert available_efforts(envelope(*rig.drives, *rig.motors), [speed]).ravel() == pytest.approx([motoring, braking])


@pytest.mark.parametrize(
    ("gear", "lifting", "holding", "lowering"),
    [({}, 25, 10, 4), ({"reverse_efficiency": 0.1}, 25, 10, 1), ({"self_locking": True}, 25, 0, -5)],
)
def test_a_gear_has_an_efficiency_for_each_direction(gear, lifting, holding, lowering):
    rig = RIG.edited({"drives.all.efficiency": None, "drives.all.gear": {"efficiency": 0.4, **gear}})
    train = drive_train(*rig.drives, *rig.motors)
    assert [10 + losses(train, 10, speed) for speed in (1, 0, -1)] == pytest.approx([lifting, holding, lowering])


def test_a_winding_and_its_housing_warm_as_their_heat_balance_says():
    def balance(time, rise):
        loss, flow = 1.13 * (1 + 0.0039 * (15 + rise[0])) * (0.55 / 0.0603) ** 2, (rise[0] - rise[1]) / 1.93
        return (loss - flow) / (41.5 / 1.93), (flow - rise[1] / 4.65) / (809 / 4.65)

    model, rise = thermal_model(*RIG.edited({"motors.m": RE40}).motors, 40), Rise(0, 0)
    for _ in range(120):
        rise = thermal_step(model, rise, 0.55**2, 0, 0.5)
    assert rise == pytest.approx(solve_ivp(balance, (0, 60), [0, 0], rtol=1e-9).y[:, -1], rel=2e-3)


def test_the_rated_point_reaches_the_temperature_limit():
    model, rise = thermal_model(*RIG.edited({"motors.m": RE40}).motors, 25), Rise(0, 0)
    for _ in range(4000):
        rise = thermal_step(model, rise, 0.187**2, 7590 * math.tau / 60 * (1 - 187 / 2560), 5)
    assert 25 + np.array(rise) == pytest.approx([155, 25 + 130 * 4.65 / 6.58], abs=0.01)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"motors.m.torque_speed": CURVE[::-1]}, "speeds must rise"),
        ({"motors.m.torque_speed": CURVE[:1]}, "2 to 32 points"),
        ({"motors.m.torque_speed": [point[::-1] for point in CURVE]}, "does not convert"),
        ({"motors.m.winding_time_constant": "100 s"}, "swap them"),
        ({"motors.m.rated_ambient": "130 degC"}, "not above the rated_ambient"),
        ({"motors.m.voltage": None, "supply.voltage": "24 V"}, r"motors\.m\.voltage: missing"),
        ({"motors.m.torque_constant": None, "drives.all.max_current": "2 A"}, "torque_constant: missing"),
        ({"drives.all.gear": {"ratio": 5}}, "ratio and gear.ratio differ"),
        ({"drives.all.gear": {"self_locking": True}, "drives.all.efficiency": None}, "give its efficiency"),
        ({"supply.capacitance": "470 µF"}, "needs voltage and max_voltage"),
    ],
)
def test_ratings_that_cannot_be_used_are_refused(changes, message):
    with pytest.raises(FileError, match=message):
        RIG.edited(changes)
