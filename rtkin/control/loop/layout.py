"""The loop's memory. Python fills it in before the first tick, and then writes only to `Inbox`."""

import enum
from typing import Annotated, Any, NamedTuple

from firmware_bridge import COMMAND, FEEDBACK
from firmware_bridge.compiled import ENCODER_CHECK_SIZE, fence, load_acquire
from rtkin.compiling import Struct, address_of, at, kernel
from rtkin.estimation.live import Monitor
from rtkin.mechanisms.contract import (
    MAX_DRIVES,
    Memory,
    Model,
    Solution,
)
from rtkin.mechanisms.dynamics import Base
from rtkin.mechanisms.vectors import (
    ZERO6,
    Vec6,
)
from rtkin.motion.reference import Reference, Request
from rtkin.rig.drive_train import DriveTrain
from rtkin.rig.rig import MAX_BUSES

from .sample import Sample
from .transmission import Transmission

MAX_CHANNELS = 2 * MAX_DRIVES
SLOTS = 8
LAW_PARAMETERS = 64
LATENESS_BINS = 800
BINS_PER_OCTAVE = 32


class Command(Struct):
    mode: int
    valid_at: int
    position: float
    velocity: float
    acceleration: float
    torque: float


class Feedback(Struct):
    samples: int
    sampled_at: int
    enabled: int
    fault: int
    vendor_code: int
    switch_closed: int
    position: float
    velocity: float
    torque: float
    temperature: float
    voltage: float


assert (Command.dtype.descr, Feedback.dtype.descr) == (COMMAND.descr, FEEDBACK.descr), "fb_link.h has changed"


class Bus(NamedTuple):
    link: int
    first_channel: int
    first_drive: int


class Thresholds(NamedTuple):
    """Where a drive's measurements become faults, at the joint."""

    following_error: float
    overtravel: float
    speed: float
    torque: float
    temperature: float
    resolution: float
    """One step of the encoder."""


class HostCheck(Struct):
    """The same as `fb_host_check` in C."""

    dt: float
    delay: float
    step: float
    error: float
    demand: float
    reference_speed: float
    speed: float
    fresh: int
    knocked: int
    restart: int
    request: int
    interval: float
    share: float
    opaque: Annotated[list[int], -(-ENCODER_CHECK_SIZE // 8)]


class EncoderState(Struct):
    is_native: int
    inverts_by_torque: int
    """Whether the drive takes a plain torque for the test of a reversed encoder."""
    full_error: float
    """The position error at which the servo gives the check's full torque; 0 if the check cannot run."""
    full_effort: float
    """That torque, at the joint."""
    response_time: float
    """Seconds in which that torque moves the free joint so far that the reading must have changed."""
    interval: float
    """Seconds at rest after which the encoder is tested in any case; 0 for never."""
    effort: float
    settled_effort: float
    """As commanded at the last tick, without the test's pulses; and as it was when the reading last changed."""
    contact: float
    contact_effort: float
    contact_side: float
    """Where a test under torque control has found an obstacle, or NaN; the effort at the touch; and 1 or -1."""
    pushed_ticks: int
    """For which torque control has changed the effort, with no change of the reading."""
    motor_position: float
    last_step: float
    moved_at: float
    resolution: float
    """The last change of the motor's reading, its time in seconds, and one count of it."""
    samples: int
    regular_ticks: int
    """Ticks in a row that have brought a reading."""
    repeats: int
    verdict: int
    acceleration: float
    """Of the free joint at the torque limit."""
    tracked_at: int
    turned: int
    """When the reading last had the reference's speed, or 0; and whether the latest one has turned round too fast."""
    inverted_at: int
    inverted_speed: float
    """When its torque was last inverted, and its speed then as a share of the limit."""
    retest_until: int
    """Until when a second verdict of "reversed" confirms the first."""
    last_speed: float
    frozen_slip: float
    jump: float
    """By which the reading has jumped, until the position is known again."""
    check: HostCheck


class DriveState(Struct):
    motor: Transmission
    sensor: Transmission
    """The same channel as the motor's, unless the joint has an encoder of its own."""
    train: DriveTrain
    thresholds: Thresholds
    assumed: int
    """No encoder measures it: its position is what the motor has been told."""
    q_before_reset: float
    """The last position from before its device restarted."""

    fresh: int
    """Whether this tick has brought a new position."""
    sampled_at: int
    q: float
    qd: float
    step: float
    """From the position before, and in this time."""
    step_time: float
    slip: float
    """The motor's position less the joint's own encoder's: backlash, wind-up and unknown turns."""
    correction: float
    """Taken off the reading: the encoder's error, backlash and wind-up, where they are compensated."""
    error: float
    load: float
    held_effort: float
    transferred: float
    """What the servo adds to the feed-forward at rest, and what is taken off it after that: see `bumpless`."""

    frozen_samples: int
    frozen_reference: float
    fast_samples: int
    speed_allowance: float
    saturated_for: float
    encoder: EncoderState

    released: int
    braking: int
    """These two hold for this drive alone, whatever the others do, until the fault is cleared."""
    failures: int
    """How often it has lost control since the fault."""


class Order(enum.IntEnum):
    ENABLE = 0
    DISABLE = 1


class Stage(enum.IntEnum):
    """Where in a tick the compensation is called."""

    BEFORE_MEASURING = 0
    BEFORE_PLANNING = 1
    AFTER_PLANNING = 2
    AFTER_COMMANDING = 3


class Override(NamedTuple):
    """Torque from the user in place of the drives' servos: a compiled law, or a value that lasts `lifetime`."""

    law: int = 0
    parameters: int = 0
    torque: Vec6 = ZERO6
    lifetime: float = 0.0


class LawParameters(Struct):
    values: Annotated[list[float], LAW_PARAMETERS]


class Word(Struct):
    """An integer that two threads share, through acquiring loads and releasing stores."""

    value: int


class Requests(Struct):
    """A mailbox in which the latest entry wins, so the writer never waits."""

    count: Word
    taken: int
    slots: Annotated[list[Request], SLOTS]


class Overrides(Struct):
    count: Word
    taken: int
    slots: Annotated[list[Override], SLOTS]


class Inbox(Struct):
    pause: Word
    emergency: Word
    order: Word
    """Twice a serial number, plus an `Order`."""
    keep_holding: Word
    """Whether `Order.DISABLE` leaves the drives on once they are at rest."""
    requests: Requests
    overrides: Overrides


class Trip(NamedTuple):
    """A fault as the loop latches it."""

    code: int
    drive: int
    value: float
    time: float


class Statistics(Struct):
    ticks: int
    missed: int
    worst_lateness: float
    computation: float
    worst_computation: float
    lateness_counts: Annotated[list[int], LATENESS_BINS]
    servo_ticks: int
    error_squares: Annotated[list[float], MAX_DRIVES]
    output_error_squares: float


class Loop(Struct):
    model: Model
    clock: int
    period: int
    origin: int
    """Nanoseconds on the clock, as are all integer times here."""
    fresh_time: float
    lead: float
    """From a tick to the middle of the time for which a drive applies its torque."""
    timeout_ticks: int
    """Ticks for which feedback may be missing, or deadlines missed."""
    saturation_time: float
    stop_mode: int
    use_feedforward: int
    bus_count: int
    buses: Annotated[list[Bus], MAX_BUSES]
    ring: int
    ring_size: int
    sample_bytes: int

    inbox: Inbox
    published: Word
    aiming_function: Word
    """0 until an `Aimer` is attached, which may be while the loop runs."""
    aiming_memory: int
    compensation_function: int
    """0 unless the rig has compensation."""
    compensation_memory: int

    now: int
    phase: int
    mode: int
    """What the drives are told: a `firmware_bridge.Mode`."""
    servo_since: int
    powered_since: int
    order: int
    disabling: int
    trip: Trip
    late_ticks: int
    bound_until: int
    """Until when the encoders are not judged, because a joint that is off has fallen into a singularity."""
    silence: int
    """Ticks for which drives may still be behind because their bus has been silent."""
    override: Override
    override_age: float
    memory: Memory
    """Of the measured motion."""
    feedback: Annotated[list[Feedback], MAX_CHANNELS]
    commands: Annotated[list[Command], MAX_CHANNELS]
    drives: Annotated[list[DriveState], MAX_DRIVES]
    base: Base
    """How the base moves at this tick."""
    reference: Reference
    solution: Solution
    """At the reference."""
    sample: Sample
    statistics: Statistics
    monitor: Monitor


@kernel
def ring_sample(loop: Loop, index: int) -> Sample:
    """A published sample. The ring overwrites its oldest rather than wait for a reader."""
    return at(Sample, loop.ring + (index & (loop.ring_size - 1)) * loop.sample_bytes)


@kernel
def seconds(loop: Loop, time: int) -> float:
    return (time - loop.origin) * 1e-9


@kernel
def collect(mailbox: Any) -> tuple[bool, Any]:
    """A mailbox's latest entry, and whether it is new and was not being overwritten while it was read."""
    count = load_acquire(address_of(mailbox.count))
    entry = mailbox.slots[count % SLOTS]
    if count == mailbox.taken:
        return False, entry
    fence()
    whole = load_acquire(address_of(mailbox.count)) - count < SLOTS - 1
    if whole:
        mailbox.taken = count
    return whole, entry
