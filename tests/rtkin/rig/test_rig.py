import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rtkin import FileError, InputError, Rig, TripleCardan
from rtkin.units import Unit
from tests.support import mechanics
from tests.support.paths import EXAMPLES

PATH = EXAMPLES / "gimbal.toml"
TEXT = PATH.read_text("utf-8")


@pytest.mark.parametrize(
    ("text", "si", "value"),
    [
        ("30 deg", "rad", math.pi / 6),
        ("−30°", "rad", -math.pi / 6),
        ("12mm", "m", 0.012),
        ("135 g*cm^2", "kg*m^2", 1.35e-5),
        ("135 g·cm²", "kg*m^2", 1.35e-5),
        ("6250 rpm", "rad/s", 6250 * math.pi / 30),
        ("91.1 mNm", "N*m", 0.0911),
        ("10 kgf cm", "N*m", 0.980665),
        ("1 ozf*in", "N*m", 7.0615518e-3),
        ("300 K", "degC", 26.85),
        ("1e3 1/s", "Hz", 1000),
    ],
)
def test_quantities(text, si, value):
    assert Unit(si).parse(text) == pytest.approx(value)


@pytest.mark.parametrize(
    "text", [30, "30", "30 Hz", "30 mm", "1,5 deg", "nan deg", "1e999 deg", "9 deg**9**9**9", True]
)
def test_an_angle_needs_a_finite_number_and_an_angular_unit(text):
    with pytest.raises(InputError):
        Unit("rad").parse(text)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_example_reads_in_si(tmp_path, encoding):
    (tmp_path / "rig.toml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    rig = Rig.load(tmp_path / "rig.toml")
    assert [drive.id for drive in rig.drives] == [1, 2, 3]
    assert rig.drives[2].max_speed == pytest.approx(4 * math.pi)
    assert_allclose(rig.mechanism.bodies["platform"].inertia, np.diag([1e-3, 1.5e-3, 2e-3]))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "", "format: missing"),
        ("format = 1", "format = 2", "format: version 2 is newer"),
        ("max_speed", "max_sped", "drives.all: unknown key 'max_sped'; did you mean 'max_speed'"),
        ('max_position = "75 deg"', "max_position = 75", 'drives.all.max_position: 75 has no unit; .* "75 deg"'),
        ('max_position = "75 deg"', "max_position = 75 deg", r"line \d+.* in 'max_position = 75 deg'"),
        ('max_position = "75 deg"', 'max_position = "-80 deg"', "min_position is not below max_position"),
        ('"0.5 kg"', '"0.5 m"', "bodies.platform.mass: the unit 'm' does not convert to kg"),
        ('"0.5 kg"', '"-0.5 kg"', "bodies.platform: mass is -0.5"),
        ("bodies.platform", "bodies.platfrom", "did you mean 'platform'"),
        ('"triple_cardan"', '"tripple_cardan"', "mechanism.type: .* did you mean 'triple_cardan'"),
        ('"triple_cardan"', '"os:system"', "not a subclass of Mechanism"),
        ("id = 2", "id = 1", "drives.y.id: drives.x has the id 1 too"),
        ("[drives.y]", "[drives.w]", "drives: 'w' is unknown"),
        ("direction = 1 ", "direction = 0 ", "drives.x.direction"),
        ('"1 kHz"', '"100 kHz"', "control.rate: .* 20000"),
        ('rate = "1 kHz"', 'watchdog = "1 ms"', "watchdog is under three ticks"),
    ],
)
def test_a_mistake_gets_one_line_with_the_file_and_the_key(old, new, message):
    assert old in TEXT
    with pytest.raises(FileError, match=f"^my.toml: .*{message}") as caught:
        Rig(TEXT.replace(old, new), "my.toml")
    assert "\n" not in str(caught.value)


def test_an_oversized_rig_is_refused(tmp_path):
    (tmp_path / "rig.toml").write_text(TEXT + "#" * 2**20, "utf-8")
    with pytest.raises(FileError, match="limit of 1 MiB"):
        Rig.load(tmp_path / "rig.toml")


def test_editing_keeps_the_comments_and_saving_never_overwrites_unasked(tmp_path):
    rig = Rig.load(PATH).edited({"drives.y.zero": "12 deg"})
    rig.save(tmp_path / "rig.toml")
    with pytest.raises(FileError, match="exists"):
        Rig.load(PATH).save(tmp_path / "rig.toml")
    saved = pickle.loads(pickle.dumps(Rig.load(tmp_path / "rig.toml")))
    assert saved.drives[1].zero == pytest.approx(math.radians(12))
    assert saved.text.count("#") == TEXT.count("#")
    assert [path.name for path in tmp_path.iterdir()] == ["rig.toml"]


def test_a_mechanism_keeps_its_loads_through_a_rig_file():
    gimbal = TripleCardan(bodies=mechanics.random_bodies(TripleCardan().links), gravity=(1, 2, 3))
    limits = {"max_speed": "1 rad/s", "max_acceleration": "1 rad/s^2"}
    rig = Rig.from_mechanism(gimbal, motors={"m": {"peak_torque": "1 Nm"}}, drives={"all": limits})
    state = np.full((3, 3), 0.3)
    assert_allclose(rig.mechanism.loads(*state).drive, gimbal.loads(*state).drive, rtol=1e-12)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("drives.x.direction", True),
        ("drives.x.encoder", {"id": 9, "direction": True}),
        ("drives.x.homing", {"to": "stop", "position": "-50 deg", "direction": True}),
        ("simulation.mass_scale", True),
    ],
)
def test_true_is_not_taken_for_one(key, value):
    with pytest.raises(FileError, match=f"{key}.*True"):
        Rig(TEXT).edited({key: value})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drives.all.gear": {"inertia": "1 s"}}, r"drives\.all\.gear\.inertia: "),
        ({"drives.y.encoder": {"id": 9, "max_speed": "1 rad/s"}}, r"drives\.y\.encoder: unknown key 'max_speed'"),
        ({"drives.y.max_speed": "1 s"}, r"drives\.y\.max_speed: "),
        ({"simulation.drives.all.backlash": "1 s"}, r"simulation\.drives\.all\.backlash: "),
        ({"simulation.drives.y.backlash": "1 s"}, r"simulation\.drives\.y\.backlash: "),
    ],
)
def test_an_error_names_the_table_that_holds_the_mistake(changes, message):
    with pytest.raises(FileError, match=message):
        Rig.load(PATH).edited(changes)
