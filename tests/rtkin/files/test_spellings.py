import math

import pytest

from rtkin import FileError, InputError, Rig
from rtkin.synthesis import load_spec
from rtkin.units import Unit
from tests.support import rigs


@pytest.mark.parametrize(
    ("unit", "si", "factor"),  # the factors of inches and ounces are those of NIST SP 811
    [
        ("N-m", "N*m", 1),
        ("N.m", "N*m", 1),
        ("mN⋅m", "N*m", 1e-3),
        ("kgf.cm", "N*m", 0.0980665),
        ("lbf-in", "N*m", 0.1129848),
        ("oz-in", "N*m", 7.061552e-3),
        ("oz-in-s²", "kg*m^2", 7.061552e-3),
        ("oz-in^2", "kg*m^2", 2.926397e-4 / 16),
        ("kgm2", "kg*m^2", 1),
        ("gcm²", "kg*m^2", 1e-7),
        ("rad/s2", "rad/s^2", 1),
        ("rad s-1", "rad/s", 1),
        ("r/min", "rad/s", math.tau / 60),
        ("dps", "rad/s", math.pi / 180),
        ("º", "rad", math.pi / 180),
        ("Nm/(rad/s)", "N*m*s/rad", 1),
        ("mNms/rad", "N*m*s/rad", 1e-3),
    ],
)
def test_units_are_read_as_datasheets_spell_them(unit, si, factor):
    assert Unit(si).parse(f"2 {unit}") == pytest.approx(2 * factor, rel=1e-6)


@pytest.mark.parametrize(
    ("text", "si", "message"),
    [
        ("20 kg·cm", "N*m", "did you mean 'kgf·cm'"),
        ("1 KHz", "Hz", "did you mean 'kHz'"),
        ("30 Deg", "rad", "did you mean 'deg'"),
        ("50 Hz", "rad/s", "does not convert"),
        ("3000 min-1", "rad/s", "does not convert"),
        ("10-20 mm", "m", "unknown"),
        ("1 m/(s", "m/s", "unknown"),
    ],
)
def test_a_doubtful_unit_is_refused_and_a_near_miss_is_named(text, si, message):
    with pytest.raises(InputError, match=message):
        Unit(si).parse(text)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('rate = "1 kHz"', "feedforward = False", "write true or false"),
        ("[drives.y]", "[drives.x]", "only once"),
        ('"-1 mm", "10 mm"]', '"-1 mm"]', r"com\[2\]: missing; the list is too short"),
        ('["2 mm", "-1 mm", "10 mm"]', '"2 mm"', "com: '2 mm' is not a list"),
        ("id = 1", 'ratio = "10:1"', "ratio: '10:1' is not a plain number"),
    ],
)
def test_a_slip_in_a_rig_gets_the_remedy_that_fits_it(old, new, message):
    with pytest.raises(FileError, match=message):
        Rig(rigs.gimbal().text.replace(old, new))


def test_a_missing_section_is_named_with_its_keys(tmp_path):
    (tmp_path / "spec.toml").write_text((rigs.EXAMPLES / "specs/lid.toml").read_text().partition("[bars]")[0])
    with pytest.raises(FileError, match=r"add a \[bars\] section, with some of .*thickness"):
        load_spec(tmp_path / "spec.toml")
