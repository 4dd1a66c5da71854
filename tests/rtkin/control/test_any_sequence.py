"""No sequence of public calls jumps, hangs, or leaves the drives on."""

import contextlib

import numpy as np
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule

import hil
from hil import events
from rtkin import Controller, Fault, LimitError, StateError, Trajectory
from tests.support import rigs

STRONG = {"peak_torque": "30 N*m", "rated_torque": "10 N*m", "rotor_inertia": "200 kg*cm^2"}
"""A motor that suffices for these limits in all of the workspace, so that no fault is the machine's own."""
RIG = rigs.gimbal(
    drives__all__max_speed="360 deg/s", drives__all__max_acceleration="3000 deg/s^2", motors__gimbal=STRONG
)
WAVE = Trajectory.from_drives(RIG, [0, 0.3, 0.6], [[0.1, 0, 0], [-0.2, 0.3, 0.1], [0, 0, 0.2]])
triples = st.tuples(*[st.floats(-1.4, 1.4)] * 3)
pauses = st.sampled_from([0, 0.001, 0.004, 0.05, 0.3])
FAULTS = [
    events.Trip("y", duration=0.005),
    events.Drop(duration=0.005),
    events.Drop(direction="to_host", duration=0.03),
    events.StallHost(duration=0.01),
    events.Corrupt(probability=0.02, duration=1),
]


class Calls(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.simulator = hil.Simulator(RIG, history=8)
        self.machine = Controller(RIG, self.simulator).open()

    def attempt(self, pause, call, *arguments, **options):
        with contextlib.suppress(Fault, LimitError, StateError):
            call(*arguments, **options)
        for _ in range(min(round(1000 * pause), 4)):
            self.machine.step()
        with contextlib.suppress(Fault):
            self.machine.sleep(pause)
        assert self.machine.fault is None or self.machine.fault.code.name in (
            "EMERGENCY_STOP",
            "DRIVE_FAULT",
            "FEEDBACK_STALE",
        )

    @rule(pause=pauses, q=triples, pace=st.floats(0.1, 1))
    def move(self, pause, q, pace):
        self.attempt(pause, self.machine.move, q, drives=True, pace=pace)

    @rule(pause=pauses, q=triples, velocity=st.none() | triples)
    def stream(self, pause, q, velocity):
        self.attempt(pause, self.machine.stream, q, velocity, drives=True)

    @rule(pause=pauses, velocity=triples, drives=st.booleans())
    def rate(self, pause, velocity, drives):
        self.attempt(pause, self.machine.rate, 5 * np.array(velocity), drives=drives)

    @rule(pause=pauses)
    def play(self, pause):
        self.attempt(pause, self.machine.play, WAVE, pace=1)

    @rule(pause=pauses, name=st.sampled_from(["stop", "enable", "disable", "emergency_stop", "recover", "recover"]))
    def call(self, pause, name):
        self.attempt(pause, getattr(self.machine, name))

    @rule()
    def wait(self):
        self.attempt(0, self.machine.wait, timeout=20)

    @rule(event=st.sampled_from(FAULTS))
    def inject(self, event):
        self.simulator.inject(event)

    def teardown(self):
        self.machine.close()
        assert not self.simulator.truth.enabled.any()
        run, truth = self.machine.history(), self.simulator.history
        rigs.assert_within_limits(RIG, run, smooth=False)
        assert np.abs(truth.qd).max() <= 1.1 * RIG.drives[0].max_speed
        assert np.abs(truth.q).max() <= np.radians(75.5)
        assert RIG.mechanism.margin(truth.q).min() > 0.1
        assert np.degrees(np.abs(run["error"][run["powered"] == 1]).max(initial=0)) < 2  # a tripped drive is limp
        steps = np.abs(np.diff(run["q_ref"], axis=0)) / np.diff(run["time"])[:, None]
        assert (steps[(run["phase"][1:] == 1) & (run["phase"][:-1] == 1)] <= 1.05 * RIG.drives[0].max_speed).all()
        self.simulator.close()


TestCalls = Calls.TestCase
TestCalls.settings = settings(max_examples=150, stateful_step_count=25, phases=[Phase.generate])
