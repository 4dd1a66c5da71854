import numpy as np
import pytest
from scipy.optimize import fsolve

from rtkin import FileError, InputError
from rtkin.synthesis import load_spec, rcrs_from_normals, sphere_points
from rtkin.synthesis.rcrs_equations import every_solution
from tests.support.spatial import BETA, NORMALS, PHI

CRANK = np.arctan2(NORMALS[:, 0], NORMALS[:, 2]) - np.arccos(-NORMALS[:, 1] / np.tan(BETA) / np.hypot(*NORMALS.T[::2]))


def axes(theta, beta=BETA):
    s, c, zero = np.sin(theta), np.cos(theta), 0 * theta
    return np.stack([np.sin(beta) * s, np.cos(beta) + zero, np.sin(beta) * c], -1), np.stack([c, zero, -s], -1)


def papers_lines(height_factor):
    """The paper has B at the height sqrt(r² - h²), where a rigid crank has that times cot β."""
    (u, arm), reach = axes(CRANK), np.sqrt(np.array([0.6, 1, 0.8, 1.4, 1.2]) ** 2 - 0.4**2)
    feet = 0.4 * arm + (reach / np.sin(BETA))[:, None] * u
    feet[:, 1] = reach * height_factor
    return feet + 1.5 * np.cross(u, NORMALS), u * np.cos(PHI) + NORMALS * np.sin(PHI)


@pytest.mark.parametrize(
    ("height_factor", "rows", "tolerance"),
    [
        (
            1,
            [
                (-1.4538518, 0.7257417, 0.1991420, -0.0542607, 2.1440745),
                (1.8364447, -0.7771807, 5.4048880, -0.9814544, 3.1421854),
            ],
            1e-6,
        ),
        (
            1 / np.tan(BETA),
            [
                (-1.3360519, 0.3417022, -0.0068601, -0.0608536, 1.7247317),
                (1.5362535, -1.1488025, 6.5181711, -1.0272861, 4.5954889),
            ],
            1e-6,
        ),
        (
            1,
            [
                (-1.464733, 0.7237680, 0.2057660, -0.0557470, 2.14750),
                (1.817915, -0.7787435, 5.3830081, -0.9458160, 3.11600),
            ],
            0.04,
        ),
    ],
    ids=["full precision", "corrected", "as printed"],
)
def test_the_quartic_reproduces_the_table(height_factor, rows, tolerance):
    found = [(point.length, *point.centre, point.radius) for point in sphere_points(*papers_lines(height_factor))]
    np.testing.assert_allclose(found, rows, rtol=0, atol=tolerance)


def test_the_papers_solution_is_no_hinge():
    origins, v = papers_lines(1)
    length, centre, _ = sphere_points(origins, v)[1]
    assert np.ptp(np.vecdot(centre - origins - length * v, v)) > 2


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
def test_a_planted_sphere_point_is_found(scale):
    rng = np.random.default_rng(0)
    for _ in range(30):
        radial, v = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in rng.normal(size=(2, 5, 3)))
        found = sphere_points(scale * ((9, 2, 3) + 2 * radial - 0.7 * v), 5 * v)
        rows = np.array([(point.length, *point.centre, point.radius) for point in found]) / scale
        assert np.abs(rows - (0.7, 9, 2, 3, 2)).max(axis=1).min() < 1e-8


def test_lines_through_one_point_are_refused():
    with pytest.raises(InputError, match="every point of this line"):
        sphere_points(np.ones((5, 3)), NORMALS)
    with pytest.raises(InputError, match="five rows"):
        sphere_points(np.ones((4, 3)), NORMALS)


def assert_runs_through(design, normals):
    """Turn the crank in small steps, solving the loop afresh from the linkage's dimensions."""
    m = design.mechanism

    def plane(theta, turn):
        u, arm = axes(theta, m.beta)
        w = arm * np.cos(turn) + np.cross(u, arm) * np.sin(turn)
        return u, arm, w, np.cross(w, u)

    def misses(x, theta):
        u, arm, w, n = plane(theta, x[0])
        v = u * np.cos(m.phi) + n * np.sin(m.phi)
        rocker = (m.h * arm + x[1] * u + m.b * w + design.length * v - design.centre) / design.radius
        return rocker @ v, rocker @ rocker - 1

    x, start = (m.assembly["phi34"], m.assembly["b34"]), design.drive_positions[0]
    for stop, normal in zip(design.drive_positions, normals, strict=True):
        for theta in np.linspace(start, stop, 25):
            x = fsolve(misses, x, theta, xtol=1e-11, full_output=True)[0]
        np.testing.assert_allclose([plane(stop, x[0])[3], m.normal(stop)], [normal] * 2, atol=1e-8)
        start = stop
    assert not design.defects
    assert len(set(np.sign(np.diff(design.drive_positions)))) == 1


@pytest.fixture(scope="module")
def papers_designs():
    return rcrs_from_normals(NORMALS, h=0.4, b=1.5, beta=BETA, phi=PHI)


def test_the_papers_dimensions_with_its_signs_give_only_defective_linkages(papers_designs):
    designs = [
        design
        for design in papers_designs
        if min(design.mechanism.b, design.mechanism.phi) > 0 and np.allclose(np.cos(design.drive_positions - CRANK), 1)
    ]
    rows = np.array([(design.length, *design.centre, design.radius) for design in designs])
    for row in (
        (-0.1284, -0.2734001, -2.8487242, -0.2876411, 3.81136),
        (0.2955363, -0.9753574, 0.9403186, -0.4262066, 0.1897872),
    ):
        assert np.abs(rows - row).max(axis=1).min() < 1e-6
    assert all(design.defects[0].kind == "branch" for design in designs)


def test_other_signs_give_sound_linkages_and_they_come_first(papers_designs):
    sound = sum(not design.defects for design in papers_designs)
    assert sound > 0
    for design in papers_designs[:sound]:
        assert_runs_through(design, NORMALS)
    assert "order" in {defect.kind for design in papers_designs for defect in design.defects}


@pytest.mark.parametrize(
    ("h", "b", "phi", "row"),
    [
        (0.4, 0.5, 45, (-1.106863, -1.007434, 0.394530, -0.471648, 1.342955)),
        (1, 1.5, 70, (-0.933989, -2.413231, 0.822842, -0.667751, 2.049663)),
    ],
)
def test_the_solutions_include_the_reference_ones_and_all_that_multistart_finds(h, b, phi, row):
    phi, (u, arm) = np.radians(phi), axes(CRANK)
    solutions = every_solution(NORMALS, np.array([h, b, BETA, phi])).rocker
    feet, v = h * arm + b * np.cross(u, NORMALS), u * np.cos(phi) + NORMALS * np.sin(phi)

    def misses(x):
        slides = (np.vecdot(x[1:4] - feet, v) - x[0]) / np.cos(phi)
        return np.linalg.norm(feet + slides[:, None] * u + x[0] * v - x[1:4], axis=1) - x[4]

    roots = (fsolve(misses, x, xtol=1e-12, full_output=True)[0] for x in np.random.default_rng(0).normal(0, 2, (60, 5)))
    for root in (row, *(x for x in roots if np.abs(misses(x)).max() < 1e-11 and x[4] < 100)):
        assert np.abs(solutions - root).max(axis=1).min() < 1e-5


def test_open_dimensions_are_searched_for_a_compact_linkage_that_transmits_well():
    design = rcrs_from_normals(NORMALS, size=0.05)[0]
    assert_runs_through(design, NORMALS)
    assert design.radius == pytest.approx(0.05)
    assert np.degrees(design.transmission_angle) > 40
    assert design.link_ratio < 3


def test_fewer_normals_leave_room_for_a_better_linkage(papers_designs):
    design = rcrs_from_normals(NORMALS[::2], h=0.4, b=1.5, beta=BETA, phi=PHI)[0]
    assert_runs_through(design, NORMALS[::2])
    assert (design.mechanism.h, abs(design.mechanism.b), abs(design.mechanism.phi)) == (0.4, 1.5, PHI)
    assert design.transmission_angle > 1.5 * papers_designs[0].transmission_angle


def test_a_full_turn_can_be_asked_for():
    design = rcrs_from_normals(NORMALS, h=0.4, full_turn=True)[0]
    assert_runs_through(design, NORMALS)
    assert design.mechanism.margin(np.linspace(0, 7, 999)).min() > np.sin(design.transmission_angle) - 1e-3 > 0.1


def test_a_demand_that_cannot_be_met_is_named():
    failure = rcrs_from_normals(NORMALS, b=1.5, beta=BETA, phi=PHI, min_transmission=np.radians(85)).failure
    assert "transmission: the worst angle is" in failure


@pytest.mark.parametrize(
    ("normals", "options", "message"),
    [
        (NORMALS[:1], {}, "two to five"),
        ([*NORMALS, (1, 0, 0)], {}, "two to five"),
        (NORMALS[[0, 1, 0]], {}, r"normals\[2\] repeats normals\[0\]"),
        ([(1, 0, 0), (0, 0, 0)], {}, r"normals\[1\].*not zero"),
        ([(1, 0, 0), (0, 2, 0)], {}, "along Y"),
        (NORMALS, {"beta": 0.5}, r"between 53.15\d*° and 126.84"),
        (NORMALS, {"phi": np.pi / 2}, "phi is 90°"),
        (NORMALS, {"h": 1, "size": 1}, "size must"),
    ],
)
def test_bad_input_is_refused(normals, options, message):
    with pytest.raises(InputError, match=message):
        rcrs_from_normals(normals, **options)


def test_a_spec_needs_a_scale_and_three_numbers_for_a_normal(tmp_path):
    spec, text = tmp_path / "spec.toml", 'format = 1\nkind = "rcrs"\nbars = {material = "pla", diameter = "5 mm"}\n'
    spec.write_text(text + "normals = [[1, 0, 0], [0, 0, 1]]")
    with pytest.raises(InputError, match="nothing sets the scale"):
        load_spec(spec).solve()
    spec.write_text(text + "normals = [[1, 0, 0], [0, 1]]")
    with pytest.raises(FileError, match=r"normals\[1\]"):
        load_spec(spec)
