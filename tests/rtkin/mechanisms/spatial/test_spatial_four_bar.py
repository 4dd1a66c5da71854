import pickle

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rtkin import FileError, FourBar, InputError, Rig, SingularityError, SpatialFourBar, UnreachableError
from tests.support.mechanics import angular_velocity, derivative, random_bodies
from tests.support.spatial import REFERENCE, distance, gap, random_plant

BODIES = random_bodies(("crank", "coupler", "rocker"))


def flat(ground, crank, coupler, rocker, kind="RSCR", **options):
    lengths = {"a1": crank, "a2": coupler, "a3": rocker, "a4": ground, "alpha3": 0, "alpha4": 0}
    return SpatialFourBar(kind, **{**lengths, "b14": 0, "b34": 0, **options})


def test_the_reference_rscr_has_its_two_assemblies():
    found = SpatialFourBar("RSCR", drives=["phi14"], **REFERENCE).assemblies(np.radians(40))
    table = [(np.degrees(pose["phi34"]), np.degrees(pose["phi23"]), pose["b23"]) for pose in found]
    np.testing.assert_allclose(table, [(83.90345, -60.25880, -1.042132), (-118.46324, 62.04847, 0.870480)], atol=1e-5)


@pytest.mark.parametrize(("branch", "rocker"), [(1, 57.325), (-1, -98.005)])
def test_parallel_axes_give_the_planar_four_bar_with_its_loads(branch, rocker):
    options = {"bodies": BODIES, "gravity": (1, -9, 3)}
    planar = FourBar(0.1, 0.04, 0.12, 0.08, branch=branch, **options)
    spatial = flat(0.1, 0.04, 0.12, 0.08, assembly={"phi14": 0.7, "phi34": branch * 1.2}, **options)
    assert np.degrees(spatial.forward(np.radians(40))) == pytest.approx(rocker, abs=1e-3)
    q = np.linspace(-7, 7, 50)
    np.testing.assert_allclose(np.exp(1j * spatial.forward(q)), np.exp(1j * planar.forward(q)), atol=1e-12)
    np.testing.assert_allclose(spatial.margin(q), planar.margin(q), atol=1e-12)
    ours, theirs = spatial.loads(q, 25, 15), planar.loads(q, 25, 15)
    np.testing.assert_allclose(ours.drive, theirs.drive, atol=1e-10)
    for link in BODIES:
        np.testing.assert_allclose(ours.force[link], theirs.force[link], atol=1e-9)
        np.testing.assert_allclose(ours.moment[link], theirs.moment[link], atol=1e-10)


def test_the_default_assembly_is_the_open_one():
    assert np.degrees(flat(100, 40, 120, 80).forward(np.radians(40))) == pytest.approx(57.325, abs=1e-3)


def test_inertia_loads_are_the_rates_of_momentum_in_the_links_own_axes():
    mechanism = SpatialFourBar("RSCR", **REFERENCE, bodies=BODIES)
    loads = mechanism.loads(0.7, 2.0, 0.0)
    for link, body in BODIES.items():

        def momenta(t, link=link, body=body):
            def at(dt):
                return mechanism.frames(0.7 + 2 * (t + dt))[link]

            r, omega = at(0).rotation, angular_velocity(lambda dt: at(dt).rotation, 1e-3)
            velocity = derivative(lambda dt: at(dt).origin + at(dt).rotation @ body.com, 1e-3)
            return body.mass * velocity, r @ body.inertia @ r.T @ omega

        expected = -derivative(momenta, 1e-3) @ mechanism.frames(0.7)[link].rotation
        np.testing.assert_allclose([loads.force[link], loads.moment[link]], expected, atol=1e-7)


@pytest.mark.parametrize("alpha3", [0.4, -0.4, 0, np.pi])
def test_coupler_angles_rebuild_the_orientation_even_without_nutation(alpha3):
    mechanism = SpatialFourBar("RSCR", **{**REFERENCE, "alpha3": alpha3})
    q = np.linspace(0, 6, 13)
    angles = mechanism.coupler_angles(q)
    np.testing.assert_allclose(angles[:, 1], abs(alpha3), atol=1e-12)
    rebuilt = Rotation.from_euler("ZXZ", angles).as_matrix()
    np.testing.assert_allclose(rebuilt, mechanism.frames(q)["coupler"].rotation, atol=1e-12)


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
def test_a_crank_that_cannot_turn_reports_its_range(scale):
    mechanism = flat(*scale * np.array([4, 3, 2, 2.5]), assembly={"phi14": 1})
    limit = np.arccos((16 + 9 - 4.5**2) / 24)
    np.testing.assert_allclose([mechanism.input_range, mechanism.dead_points], [(-limit, limit)] * 2, atol=1e-9)
    outputs = mechanism.forward(np.linspace(*mechanism.input_range, 2001))
    np.testing.assert_allclose(mechanism.output_range, [outputs.min(), outputs.max()], atol=1e-5)
    assert [len(mechanism.assemblies(limit + offset)) for offset in (-1e-9, 0, 1e-9)] == [2, 1, 0]
    assert mechanism.forward(1 + 2 * np.pi) == pytest.approx(mechanism.forward(1))
    with pytest.raises(UnreachableError, match=r"index 1.*between -78.58\d*° and 78.58"):
        mechanism.forward([0, 2])
    with pytest.raises(UnreachableError, match="must lie between"):
        mechanism.inverse(0)


def test_ranges_of_other_circuits_are_listed_but_not_entered():
    mechanism = flat(4, 3, 1, 3.5, assembly={"phi14": -1})
    low, high = np.arccos((25 - np.array([2.5, 4.5]) ** 2) / 24)
    np.testing.assert_allclose(mechanism.input_ranges, [(-high, -low), (low, high)], atol=1e-9)
    assert len(mechanism.assemblies(1)) == 2
    assert np.isnan(mechanism.forward(1, errors="nan"))


def test_the_rocker_turns_back_where_crank_and_coupler_line_up():
    mechanism, reaches = flat(100, 40, 120, 80), np.array([160, 80])
    expected = np.arccos((100**2 + reaches**2 - 80**2) / (200 * reaches)) + np.array([0, np.pi])
    np.testing.assert_allclose(mechanism.reversals, expected, atol=1e-9)
    np.testing.assert_allclose(mechanism.inverse(mechanism.forward(expected)) % (2 * np.pi), expected, atol=1e-6)


def test_a_root_at_half_a_turn_is_found():
    found = flat(4, 3, np.sqrt(13), 2).assemblies(np.pi / 2)
    assert max(pose["phi34"] for pose in found) == pytest.approx(np.pi, abs=1e-12)


def test_a_range_too_narrow_for_any_grid_is_found():
    lengths = {**REFERENCE, "a2": 1.5, "a3": 1.0001, "alpha3": 0, "b14": 0}
    mechanism = SpatialFourBar("RSCR", **lengths, drives=["phi14"])
    assert 0 < np.diff(mechanism.input_range) < 0.05
    assert np.abs(gap({**lengths, **mechanism.assembly})).max() < 1e-10


def test_a_parallelogram_stays_one_through_its_change_points():
    mechanism = flat(4, 1, 4, 1, assembly={"phi14": np.pi / 2, "phi34": np.pi / 2})
    q = np.linspace(-10, 10, 400)
    np.testing.assert_allclose(mechanism.forward(q), q, atol=1e-9)
    np.testing.assert_allclose(mechanism.change_points, [0, np.pi], atol=1e-5)
    with pytest.raises(SingularityError, match="change points"):
        mechanism.loads(np.pi, 1)


def test_a_linkage_with_one_change_point_repeats_after_two_turns():
    spatial, q = flat(4, 1, 3, 2, assembly={"phi14": 1}), np.linspace(0, 30, 100)
    assert spatial.period == pytest.approx(4 * np.pi)
    np.testing.assert_allclose(np.exp(1j * spatial.forward(q)), np.exp(1j * FourBar(4, 1, 3, 2).forward(q)), atol=1e-9)
    np.testing.assert_allclose(spatial.inverse(spatial.forward(q), near=q + 1e-3), q, atol=1e-6)


def test_a_near_miss_of_a_change_point_is_not_taken_for_one():
    lengths, q = (4, 1, 4, 1 + 1e-8), np.linspace(0.1, 13, 500)
    assert flat(*lengths).change_points == ()
    np.testing.assert_allclose(flat(*lengths).forward(q), FourBar(*lengths).forward(q), atol=1e-8)


def test_an_output_that_turns_is_unwrapped():
    mechanism = flat(1, 3, 3.5, 3)
    assert mechanism.forward(1 + 2000 * np.pi) - mechanism.forward(1) == pytest.approx(2000 * np.pi, abs=1e-9)
    assert mechanism.output_range == (-np.inf, np.inf)


def test_a_kite_has_endless_assemblies_at_one_input():
    with pytest.raises(SingularityError, match="phi14 = 0° has infinitely many assemblies: phi34 can change"):
        flat(1, 1, 2, 2).assemblies(0)


def test_several_drives_report_each_ones_range():
    mechanism = flat(4, 3, 2, 2.5, "CSCR", b14=None, output=["phi34", "b23"], assembly={"phi14": 1, "b14": 0})
    ranges = mechanism.ranges_around()
    assert ranges["b14"] == (-np.inf, np.inf)
    assert ranges["phi14"][1] == pytest.approx(np.arccos((25 - 4.5**2) / 24))
    with pytest.raises(InputError, match="ranges_around"):
        _ = mechanism.input_range


def test_several_drives_never_jump_where_assemblies_join_round_a_cusp():
    rng, checked = np.random.default_rng(5), 0
    while checked < 3:
        planted = random_plant("CSRC", rng)._replace(drives=("b14", "b34"))
        if planted.regularity < 0.3 or not (mechanism := planted.build())._analysis.linkage.path_dependent:
            continue
        circle = np.exp(1j * np.linspace(0, 2 * np.pi, 3000))[:, None].view(float)
        for q in (mechanism.home + radius * circle for radius in (0.5, 1, 2)):
            turns = np.array([motion.position for motion in mechanism.variables(q, errors="nan").values()])
            clear = mechanism.margin(q) > 0.05
            assert np.abs(np.diff(turns))[:, clear[1:] & clear[:-1]].max(initial=0) < 0.3
        checked += 1


def test_any_moving_variable_can_be_the_output():
    mechanism = SpatialFourBar("RSCR", **REFERENCE, output="b23")
    assert mechanism.outputs[0].unit == "m"
    assert mechanism.forward(np.radians(40)) == pytest.approx(-1.042132, abs=1e-6)
    assert mechanism.inverse(-1.042132, near=0.6) == pytest.approx(np.radians(40), abs=1e-5)


def test_an_output_that_never_moves_has_no_inverse():
    with pytest.raises(SingularityError, match="choose another output"):
        flat(100, 40, 120, 80, output="b23").inverse(0)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"drives": ["b23"]}, SingularityError, "does not determine the motion.*drive phi14 or phi34 or phi23 instead"),
        ({"kind": "RSCP", "b34": None, "phi34": 2}, SingularityError, "b34 and b23 can change"),
        ({"kind": "RSCC", "b34": None, "drives": ["phi14", "phi34"]}, SingularityError, "does not determine"),
        ({"a2": 0, "a3": 0, "a1": 4}, SingularityError, "geometry is indeterminate"),
        ({"a4": 20}, InputError, "cannot be assembled at any input"),
        ({"kind": "RSRR"}, InputError, "choose from CSCC"),
        ({"drives": ["b14"]}, InputError, "'b14' is fixed here"),
        ({"drives": ["phi_14"]}, InputError, "did you mean 'phi14'"),
        ({"drives": ["phi14", "phi34"]}, InputError, "name 1 of"),
        ({"b14": None}, InputError, "give a value for b14"),
        ({"b23": 1}, InputError, "b23 cannot be fixed in RSCR"),
        ({"a1": np.nan}, InputError, "a1 is nan"),
        ({"a1": "3 mm"}, InputError, "finite number"),
        ({"assembly": {"phi34": 1}}, InputError, "assembly has no phi14"),
        ({"assembly": {"phi14": 3}}, UnreachableError, "does not close at phi14 = 171.887°"),
        ({"assembly": {"phi14": np.arccos((25 - 4.5**2) / 24)}}, SingularityError, "limit position"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(changes, error, message):
    with pytest.raises(error, match=message):
        flat(4, 3, 2, 2.5, **changes)


def test_the_assembly_survives_a_rig_file_and_pickling():
    default = SpatialFourBar("RSCR", **REFERENCE)
    other = default.replace(assembly=default.assemblies(0.5)[1])
    drives = {"phi14": {"max_speed": "1 rad/s", "max_acceleration": "1 rad/s^2"}}
    rig = Rig.from_mechanism(other, motors={"m": {"peak_torque": "1 N*m"}}, drives=drives)
    for copy in (rig.mechanism, pickle.loads(pickle.dumps(other))):
        pose = {name: motion.position for name, motion in copy.variables(2.0).items()}
        assert distance(pose, default.assemblies(2.0)[1]) < 1e-12
    with pytest.raises(FileError, match=r"mechanism: assembly.*phi43.*did you mean"):
        rig.edited({"mechanism.assembly.phi43": "1 deg"})


def test_a_bennett_linkage_takes_the_assembly_that_turns_fully_without_sliding():
    for crank_twist, ground_twist in np.radians([(30, 60), (20, 75), (50, 40)]):
        long = np.sin(ground_twist) / np.sin(crank_twist)
        lengths = {"a1": 1, "a2": long, "a3": 1, "a4": long}
        bennett = SpatialFourBar("RSCR", **lengths, alpha3=crank_twist, alpha4=ground_twist, b14=0, b34=0)
        assert bennett.full_turn
        assert np.abs(bennett.variables(np.linspace(-7, 7, 50))["b23"].position).max() < 1e-8
