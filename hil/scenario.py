"""A script of events, from Python or from a file."""

import dataclasses
import functools
import os
import re
import typing
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import pydantic

from rtkin.errors import FileError, InputError, suggest
from rtkin.files.documents import Section, read_document, validate

from . import events
from .events import Event
from .shared import Entry, Shared

if TYPE_CHECKING:
    from rtkin.rig import Rig

FORMAT = 1
_TYPES = {re.sub(r"\B([A-Z])", r"_\1", name).lower(): getattr(events, name) for name in events.__all__}


class _Document(Section):
    seed: Annotated[int, pydantic.Field(strict=True)] = 0
    since: Literal["enabled", "power_up"] = "enabled"
    events: list[dict[str, Any]] = pydantic.Field(default_factory=list, max_length=1024)


@dataclasses.dataclass(frozen=True)
class Scenario:
    """A list of events to play.

    Attributes:
        events: Events from `hil.events`.
        seed: The random seed for noise and random faults.
        since: What the events' times count from: "enabled" is when a drive is first switched on, and "power_up" is
            the simulator's start.
    """

    events: Sequence[Event] = ()
    seed: int = 0
    since: Literal["enabled", "power_up"] = "enabled"

    @classmethod
    def load(cls, rig: "Rig", path: str | os.PathLike[str]) -> Self:
        """Read a scenario file.

        Args:
            rig: The rig whose drives, links and buses the file names.
            path: A TOML file.

        Raises:
            FileError: If the file cannot be read, or an event is invalid.
        """
        source = os.fspath(path)
        document = validate(_Document, read_document(path, FORMAT), source)
        read = [_read_event(table, rig, source, f"events[{index}]") for index, table in enumerate(document.events)]
        return cls(read, document.seed, document.since)


ScenarioLike = Scenario | Sequence[Event] | str | os.PathLike[str] | None


def as_scenario(scenario: ScenarioLike, rig: "Rig") -> Scenario:
    if isinstance(scenario, str | os.PathLike):
        return Scenario.load(rig, scenario)
    if isinstance(scenario, Event):
        return Scenario([scenario])
    return scenario if isinstance(scenario, Scenario) else Scenario(scenario or ())


def schedule(scenario: Scenario, rig: "Rig", shared: Shared, now: int) -> None:
    if scenario.since not in ("enabled", "power_up"):
        raise InputError(f"since is {scenario.since!r}; it must be 'enabled' or 'power_up'")
    shared.schedule(entries(scenario.events, rig), now if scenario.since == "power_up" else None)


def entries(script: Iterable[Event], rig: "Rig") -> list[Entry]:
    found: list[Entry] = []
    for event in script:
        if not isinstance(event, Event):
            raise InputError(f"{event!r:.60} is not an event; make one such as hil.events.Jam('x')")
        found += event._entries(rig)
    return found


def _read_event(table: dict[str, Any], rig: "Rig", source: str, key: str) -> Event:
    kind = table.get("type")
    if not isinstance(kind, str) or kind not in _TYPES:
        problem = "missing" if kind is None else f"{kind!r} is unknown"
        raise FileError(f"{source}: {key}.type: {problem}; {suggest(str(kind), _TYPES)}")
    joints = rig.mechanism.inputs
    unit = next((joint.unit for joint in joints if joint.name == table.get("drive")), joints[0].unit)
    section = validate(_section(_TYPES[kind], unit), {k: v for k, v in table.items() if k != "type"}, source, key)
    event: Event = _TYPES[kind](**{name: getattr(section, name) for name in section.model_fields_set})
    try:
        event._entries(rig)
    except InputError as error:
        raise FileError(f"{source}: {key}: {error}") from None
    return event


@functools.cache
def _section(cls: Any, joint_unit: str) -> type[Section]:
    hints = typing.get_type_hints(cls, include_extras=True)
    fields: dict[str, Any] = {}
    for field in dataclasses.fields(cls):
        hint = hints[field.name]
        if isinstance(units := getattr(hint, "__metadata__", [None])[0], dict):
            hint = Annotated[float, units[joint_unit]]
        fields[field.name] = (hint, ... if field.default is dataclasses.MISSING else field.default)
    return pydantic.create_model(cls.__name__, __base__=Section, **fields)
