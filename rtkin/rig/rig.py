"""A complete rig. Everything is derived from the file's text, so a rig is changed by editing and parsing the text."""

import functools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import Field

from rtkin.errors import FileError, InputError, suggest
from rtkin.files.documents import MAX_BYTES, Section, SectionError, parse_document, validate
from rtkin.files.text import PathLike, read_text, write_text
from rtkin.mechanisms.contract import MAX_EXTERNAL_LOADS, Model
from rtkin.mechanisms.mechanism import Mechanism

from .bodies import body_table
from .compensation import Compensation, check_shaping, compensated_drives
from .drive_train import torque_limit
from .drives import Drive, ScrewDrive
from .loads import Load, loaded_model, read_load
from .mechanisms import mechanism_table, read_mechanism
from .placement import BaseSection, InstrumentSection, apply_mounting
from .ratings import Motor, Supply
from .sections import Bus, Control, Estimation
from .simulation import Simulation, simulated_drives

FORMAT = 1
MAX_BUSES = 6
"""One for each drive of the largest mechanism."""
_SHARED = "all"


class _Document(Section):
    name: str = ""
    mechanism: dict[str, Any]
    bodies: dict[str, Any] = Field(default_factory=dict)
    loads: list[dict[str, Any]] = Field(default_factory=list, max_length=MAX_EXTERNAL_LOADS)
    base: BaseSection = Field(default_factory=BaseSection)
    instrument: InstrumentSection | None = None
    control: Control = Field(default_factory=Control)
    estimation: Estimation = Field(default_factory=Estimation)
    buses: dict[str, Bus] = Field(default_factory=lambda: {"main": Bus()}, min_length=1, max_length=MAX_BUSES)
    supply: Supply = Field(default_factory=Supply)
    motors: dict[str, Motor] = Field(min_length=1)
    drives: dict[str, dict[str, Any]]
    compensation: Compensation = Field(default_factory=Compensation)
    simulation: Simulation = Field(default_factory=Simulation)


class _Mechanics(_Document):
    motors: dict[str, Motor] = Field(default_factory=dict)
    drives: dict[str, dict[str, Any]] = Field(default_factory=dict)


def load_mechanics(path: PathLike) -> tuple[Mechanism, tuple[Load, ...]]:
    """The mechanism and the loads of a rig file, which need not have motors or drives."""
    source = str(path)
    document = validate(_Mechanics, parse_document(read_text(path, MAX_BYTES), source, FORMAT), source)
    mechanism = read_mechanism(document.mechanism, document.bodies, source)
    mechanism, _ = apply_mounting(mechanism, "gravity" in document.mechanism, document.base, source)
    return mechanism, tuple(
        read_load(table, mechanism, source, f"loads[{i}]") for i, table in enumerate(document.loads)
    )


class Rig:
    """The description of a machine: mechanism, masses, drives and limits. Values are in SI units, and read-only.

    `Rig.load` reads one from a file, and `edited` makes a changed copy.

    Args:
        text: The TOML text of a rig file.
        source: The name that error messages give to the text, usually its path.

    Attributes:
        name: The file's `name`, or else the stem of `source`.
        mechanism: The kinematics and the masses.
        drives: A `Drive` for each input of the mechanism, in the same order.
        motors: The `Motor` of each drive.
        torque_limits: The largest torque that each drive may be commanded, in N m at its shaft.
        buses: Each `Bus`, by name.
        control, estimation, supply, simulation, base, instrument, loads: The file's sections of the same names.
        mounting: The base's axes in the world at rest, as a 3×3 rotation matrix.
        simulated_drives: The `[simulation.drives]` values of each drive.
        compensated_drives: The `[compensation.drives]` values of each drive.
        shaping: The vibration modes that input shaping cancels.
        compensates: Whether any compensation is on.
        aims: Whether the rig has an instrument or an attitude source. A controller then prepares for pointing before it
            enables the drives.

    Raises:
        FileError: The text is not a valid rig. The message names the key.
    """

    def __init__(self, text: str, source: str = "rig") -> None:
        self.text, self.source = text, source
        document = validate(_Document, parse_document(text, source, FORMAT), source)
        self.name = document.name or Path(source).stem
        mechanism = read_mechanism(document.mechanism, document.bodies, source)
        self.base, self.instrument = document.base, document.instrument or InstrumentSection()
        self.mechanism, self.mounting = apply_mounting(mechanism, "gravity" in document.mechanism, self.base, source)
        self.mounting.flags.writeable = False
        self.aims = bool(document.instrument or self.base.attitude)
        """Whether a controller prepares for aiming before it enables."""
        if document.instrument and not mechanism.orients:
            raise FileError(f"{source}: instrument: only a gimbal can aim an instrument; remove the section")
        if self.base.attitude and self.base.attitude.bus:
            self._choose("base.attitude.bus", self.base.attitude.bus, document.buses)
        self.control, self.simulation, self.buses = document.control, document.simulation, document.buses
        self.loads = tuple(
            read_load(table, self.mechanism, source, f"loads[{index}]") for index, table in enumerate(document.loads)
        )
        self.estimation, self.supply = document.estimation, document.supply
        if self.estimation.link:
            self._choose("estimation.link", self.estimation.link, self.mechanism.links)
        self.drives = self._read_drives(document)
        """One for each of the mechanism's inputs, in their order."""
        self.motors = tuple(document.motors[drive.motor] for drive in self.drives)
        """Each drive's motor."""
        self.torque_limits = tuple(map(self._torque_limit, range(len(self.drives))))
        """The most that each drive may be asked for, at its shaft."""
        self.simulated_drives = simulated_drives(self.simulation, self.mechanism.inputs, self.drives, source)
        self._read_compensation(document.compensation)
        self._check_ids()

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read and check a rig file.

        Args:
            path: A TOML file of at most 1 MiB.

        Raises:
            FileError: The file cannot be read, or is not a valid rig. The message names the key.
        """
        return cls(read_text(path, MAX_BYTES), str(path))

    @classmethod
    def from_mechanism(cls, mechanism: Mechanism, **sections: Any) -> Self:
        """Build a rig for a mechanism that was made in Python.

        Args:
            mechanism: Gives the `[mechanism]` and `[bodies]` sections.
            **sections: The file's other keys and tables, at least `motors` and `drives`. Quantities are strings with
                units, as in a file.

        Raises:
            FileError: The result is not a valid rig.
        """
        import tomlkit

        top = {key: value for key, value in sections.items() if isinstance(value, str)}
        bodies = {link: body_table(body) for link, body in mechanism.bodies.items()}
        tables = {"mechanism": mechanism_table(mechanism), **({"bodies": bodies} if bodies else {})}
        return cls(tomlkit.dumps({"format": FORMAT, **top, **tables, **sections}))

    def edited(self, changes: Mapping[str, Any]) -> Self:
        """Return a changed copy. Comments in the text are kept.

        Args:
            changes: New values by dotted key, such as `{"drives.x.zero": "12 deg"}`. None removes a key.

        Raises:
            InputError: A key goes through a value that is not a table.
            FileError: The result is not a valid rig.
        """
        import tomlkit

        document = tomlkit.parse(self.text)
        for key, value in changes.items():
            *parents, last = key.split(".")
            table: Any = document
            for parent in parents:
                if not isinstance(table := table.setdefault(parent, {}), dict):
                    raise InputError(f"{key}: {parent} is not a table; give its whole value")
            if value is None:
                table.pop(last, None)
            else:
                table[last] = value
        return type(self)(tomlkit.dumps(document), self.source)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the rig's text, with its comments.

        Args:
            path: The file to write.
            overwrite: Whether an existing file may be replaced.

        Raises:
            FileError: The file exists already, or cannot be written.
        """
        write_text(path, self.text, overwrite)

    @functools.cached_property
    def model(self) -> Model:
        """The mechanism's model with the external loads, for compiled code."""
        return loaded_model(self.mechanism, self.loads)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.text, self.source)

    def __repr__(self) -> str:
        return f"<Rig {self.name!r}: {self.mechanism!r}>"

    def _choose(self, key: str, name: str, names: Any) -> str:
        """Check that `name` is one of `names`. If it is empty and there is only one choice, return that."""
        if not name and len(names) == 1:
            return next(iter(names))
        if name not in names:
            raise FileError(
                f"{self.source}: {key}: {f'{name!r} is unknown' if name else 'missing'}; {suggest(name, names)}"
            )
        return name

    def _read_drives(self, document: _Document) -> tuple[Drive, ...]:
        inputs = self.mechanism.inputs
        for name in document.drives:
            self._choose("drives", name, [*(joint.name for joint in inputs), _SHARED])
        drives = []
        for index, joint in enumerate(inputs):
            key, own = f"drives.{joint.name}", document.drives.get(joint.name, {})
            shared = document.drives.get(_SHARED, {})
            try:
                kind = Drive if joint.unit == "rad" else ScrewDrive
                drive = validate(kind, {"id": index + 1, **shared, **own}, self.source, key)
            except SectionError as error:
                if error.field in shared and error.field not in own:
                    raise FileError(f"{self.source}: drives.{_SHARED}{error.detail}") from None
                raise
            bus = self._choose(f"{key}.bus", drive.bus, self.buses)
            chosen: dict[str, Any] = {"bus": bus, "motor": self._choose(f"{key}.motor", drive.motor, document.motors)}
            chosen["supply_voltage"] = drive.supply_voltage or document.supply.voltage
            if drive.encoder:
                encoder_bus = self._choose(f"{key}.encoder.bus", drive.encoder.bus or bus, self.buses)
                chosen["encoder"] = drive.encoder.model_copy(update={"bus": encoder_bus})
            drives.append(drive.model_copy(update=chosen))
        return tuple(drives)

    def _read_compensation(self, section: Compensation) -> None:
        check_shaping(section, self.control, bool(self.base.attitude), self.source)
        drives = {joint.name: drive for joint, drive in zip(self.mechanism.inputs, self.drives, strict=True)}
        self.shaping = section.shaping
        self.compensated_drives = compensated_drives(section, drives, self.control, self.torque_limits, self.source)
        self.compensates = bool(self.shaping) or any(d.adds_effort or d.adds_offset for d in self.compensated_drives)

    def _torque_limit(self, index: int) -> float:
        drive, motor = self.drives[index], self.motors[index]
        name = self.mechanism.inputs[index].name
        needs = {
            "voltage": drive.supply_voltage and (motor.no_load_speed or motor.torque_speed) and "the supply's voltage",
            "torque_constant": (drive.max_current or drive.rated_current) and "the amplifier's current",
        }
        for key, user in needs.items():
            if user and not getattr(motor, key):
                raise FileError(f"{self.source}: motors.{drive.motor}.{key}: missing; {user} cannot be used without it")
        if math.isinf(limit := torque_limit(drive, motor)):
            raise FileError(f"{self.source}: drives.{name}.max_torque: missing; add it, or the motor's peak_torque")
        return limit

    def _check_ids(self) -> None:
        taken: dict[tuple[str, int], str] = {}
        for joint, drive in zip(self.mechanism.inputs, self.drives, strict=True):
            for key, device in ((f"drives.{joint.name}", drive), (f"drives.{joint.name}.encoder", drive.encoder)):
                if device and taken.setdefault((device.bus, device.id), key) != key:
                    other = taken[device.bus, device.id]
                    raise FileError(f"{self.source}: {key}.id: {other} has the id {device.id} too; give each its own")
        if unused := self.buses.keys() - {bus for bus, _ in taken}:
            raise FileError(f"{self.source}: buses.{min(unused)}: no drive uses this bus; remove it")
