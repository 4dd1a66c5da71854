"""Quantities written with their units, such as "30 deg" or "135 g*cm^2".

Angle is a dimension here. So a bare number is never accepted as an angle, and Hz is never accepted as rad/s.
"""

import contextlib
import functools
import math
import re
from dataclasses import dataclass
from typing import Annotated, Any

from .errors import InputError

# There is no prefix above kilo, so that "Ms" or "Mm" in a title-case header cannot be misread.
_DEFINITIONS = """
nano- = 1e-9 = n-
micro- = 1e-6 = u- = µ- = μ-
milli- = 1e-3 = m-
centi- = 1e-2 = c-
kilo- = 1e3 = k-
meter = [length] = m = metre
gram = [mass] = g
second = [time] = s = sec
radian = [angle] = rad
ampere = [current] = A = amp
kelvin = [temperature] = K
degree_Celsius = kelvin; offset: 273.15 = degC
degree = 0.017453292519943295 * radian = deg
arcminute = degree / 60 = arcmin
arcsecond = degree / 3600 = arcsec
turn = 6.283185307179586 * radian = rev = revolution
minute = 60 * second = min
hour = 3600 * second = h
hertz = 1 / second = Hz
rpm = turn / minute = RPM
dps = degree / second
inch = 0.0254 * meter = in
foot = 12 * inch = ft
pound = 453.59237 * gram = lb = lbm = lbmass
ounce = pound / 16 = oz = ozm = ozmass
newton = kilogram * meter / second ** 2 = N
gram_force = 0.00980665 * newton = gf
pound_force = 4.4482216152605 * newton = lbf = lbforce
ounce_force = pound_force / 16 = ozf
newton_meter = newton * meter = Nm
joule = newton * meter = J
watt = joule / second = W
volt = watt / ampere = V
ohm = volt / ampere = Ω = Ohm
farad = ampere * second / volt = F
percent = 0.01
"""
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*", re.ASCII | re.DOTALL)
_FACTOR = r"[^\W\d]+(\^-?\d)?"
_PRODUCT = rf"{_FACTOR}(( *[*/] *| +){_FACTOR})*"
_UNIT = re.compile(rf"(1/)?{_PRODUCT}( */ *\({_PRODUCT}\))?")
_SPELLINGS = {  # as in datasheets; each pattern is replaced in turn
    r"[°º]C|℃": "degC",
    r"[°º]": "deg",
    r"%": "percent",
    r"\*\*": "^",
    r"⁻¹": "^-1",
    r"²": "^2",
    r"³": "^3",
    r"^/": "1/",
    r"(?<=[A-Za-z])(?=-?\d)": "^",
    r"\b(oz|lb)[-·⋅. ]?(in|ft)\b(?!\^)": r"\1f*\2",
    r"\b(in|ft)[-·⋅. ]?(oz|lb)\b": r"\2f*\1",
    r"\b([mk]?N|k?gf|lbf|ozf)(cm|mm|in|ft)": r"\1*\2",
    r"\b(k?gf)(?=m\b)|\b(lbmass|lbm|lb|oz)(?=(in|ft)\^2)": r"\g<0>*",
    r"[·⋅]|(?<=[A-Za-z])[-.](?=[A-Za-z])": "*",
    r"g(?=[cm]?m\^2)|Nm(?=s\b)": r"\g<0>*",
    r"^[rU]/min\b": "rpm",
}
_PER_MINUTE = re.compile(r"^(min\^-1|1/min)\b")
"""In a datasheet, a speed in min⁻¹ always means rpm. Hz and s⁻¹ are ambiguous, so they stay refused."""
_RATIO = re.compile(r"\s*(\d+(?:\.\d+)?)\s*:\s*(\d+(?:\.\d+)?)\s*")


@functools.cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry(None)
    registry.load_definitions(_DEFINITIONS.splitlines())
    return registry


@functools.lru_cache(maxsize=1024)
def conversion(unit: str, target: str) -> tuple[float, float]:
    """The factor and offset that convert a value from `unit` to `target`. Raises `InputError` if there are none."""
    try:
        return _convert(unit, target)
    except InputError as error:
        for guess in (unit.lower(), unit[:1].lower() + unit[1:], re.sub(r"\b(k?g|oz|lb)\b", r"\1f", unit)):
            with contextlib.suppress(InputError):
                _convert(guess, target)
                error = InputError(f"{str(error).partition(';')[0]}; did you mean {guess!r}?")
                break
        raise error from None


def is_unit(text: str) -> bool:
    with contextlib.suppress(InputError):
        return bool(_convert(text, _plain(text)))
    return False


def is_speed_constant(unit: str, target: str) -> bool:
    """Whether a torque constant is given as its inverse, in a unit such as rpm/V."""
    with contextlib.suppress(InputError):
        return target == "N*m/A" and bool(conversion(unit.replace("_per_", "/"), "rad/s/V"))
    return False


def parse_ratio(text: str) -> float:
    """Read a reduction such as "100:1". "1:100" is refused, because makers disagree on its meaning."""
    match = _RATIO.fullmatch(text)
    if not (match and 0 < float(match[1]) < math.inf and float(match[2]) > 0):
        raise InputError(f'{text!r:.60} is not a ratio; write a plain number such as 10, or "10:1"')
    ratio = float(match[1]) / float(match[2])
    if ratio < 1:
        raise InputError(f"{text!r:.60} is ambiguous; write {1 / ratio:g} for a reduction, or {ratio:g} for a step-up")
    return ratio


def _plain(unit: str) -> str:
    for spelling, plain in _SPELLINGS.items():
        unit = re.sub(spelling, plain, unit)
    return unit


def _convert(unit: str, target: str) -> tuple[float, float]:
    import pint

    try:
        if len(unit) > 40 or not _UNIT.fullmatch(_plain(unit)):
            raise pint.UndefinedUnitError(unit)
        plain = _PER_MINUTE.sub("rpm", _plain(unit)) if target.startswith("rad/s") else _plain(unit)
        source = _registry().Unit(plain)
        if target == "N*m/A" and source.is_compatible_with("V*s/rad"):  # the back-EMF constant is the same number
            target = "V*s/rad"
        offset, one = (_registry().Quantity(value, source).to(target).magnitude for value in (0.0, 1.0))
    except pint.DimensionalityError:
        raise InputError(f"the unit {unit!r} does not convert to {target}") from None
    except (pint.PintError, ValueError, TypeError):
        raise InputError(f"the unit {unit[:40]!r} is unknown; use one that converts to {target}") from None
    return (1.0 if offset else one), offset


@dataclass(frozen=True)
class Unit:
    """Marks a float as a quantity: SI in Python, and text with a unit in a file.

    Attributes:
        si: The unit of the value in Python.
        shown: The unit in which the value is written out. By default it is `si`.
    """

    si: str
    shown: str = ""

    def parse(self, text: object) -> float:
        """Convert a text such as "30 deg" to SI. Raises `InputError` if the number or the unit is not valid."""
        match = _QUANTITY.fullmatch(str(text).replace("−", "-").replace("\xa0", " "))
        shown = self.shown or self.si
        if not match or isinstance(text, bool):
            raise InputError(f'{text!r:.60} is not a quantity; write a number and a unit, such as "1 {shown}"')
        if not match[2]:
            raise InputError(f'{text} has no unit; write it in quotes with one, such as "{text} {shown}"')
        if match[2].startswith(","):
            raise InputError(f"{text!r:.60} has a comma in the number; write a decimal point")
        if is_speed_constant(match[2], self.si) and float(match[1]):
            value = 1 / float(match[1]) / conversion(match[2], "rad/s/V")[0]
        else:
            factor, offset = conversion(match[2], self.si)
            value = float(match[1]) * factor + offset
        if not math.isfinite(value):
            raise InputError(f"{text!r:.60} is too large")
        return value

    def format(self, value: float, digits: int = 15) -> str:
        """Write an SI value in the unit `shown`, with at most `digits` significant digits."""
        factor, offset = conversion(self.shown or self.si, self.si)
        return f"{(value - offset) / factor + 0.0:.{digits}g} {self.shown or self.si}"

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        from pydantic_core import core_schema

        write = core_schema.plain_serializer_function_ser_schema(lambda value: self.format(value))
        return core_schema.no_info_before_validator_function(self.parse, handler(source), serialization=write)


ANGLE = Unit("rad", "deg")
LENGTH = Unit("m", "mm")

Angle = Annotated[float, ANGLE]
Length = Annotated[float, LENGTH]
Position = tuple[Length, Length, Length]
Direction = tuple[float, float, float]
Time = Annotated[float, Unit("s")]
Frequency = Annotated[float, Unit("Hz")]
Mass = Annotated[float, Unit("kg")]
Inertia = Annotated[float, Unit("kg*m^2")]
Force = Annotated[float, Unit("N")]
Torque = Annotated[float, Unit("N*m")]
AngularSpeed = Annotated[float, Unit("rad/s", "deg/s")]
AngularAcceleration = Annotated[float, Unit("rad/s^2", "deg/s^2")]
Speed = Annotated[float, Unit("m/s", "mm/s")]
Acceleration = Annotated[float, Unit("m/s^2")]
Temperature = Annotated[float, Unit("degC")]
