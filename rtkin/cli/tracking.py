"""The tracking error and the torque of a motion, accumulated while it plays, in constant memory."""

import math
from typing import Any

import numpy as np

from rtkin.control.controller import Controller
from rtkin.motion.trajectory import Trajectory
from rtkin.reports.run_quality import RmsAndPeak, tracking_errors

_LOOK_BACK = 2.0
"""Seconds of history that each update reads: twice the longest time between updates."""


class Tracking:
    """Call `update` at least once a second. With a simulator the error is the true one, else the encoders'."""

    def __init__(self, controller: Controller, trajectory: Trajectory, port: Any) -> None:
        self._controller, self._trajectory = controller, trajectory
        self._simulator = port if hasattr(port, "truth") else None
        self.source = "true" if self._simulator else "encoder"
        drives = len(controller.rig.drives)
        self.error, self.drive_error, self.torque = RmsAndPeak(2), RmsAndPeak(drives), RmsAndPeak(drives)
        self._last_tick_time = self._last_true_time = -math.inf

    def update(self) -> None:
        mechanism, history = self._controller.rig.mechanism, self._controller.history(_LOOK_BACK)
        new = (history["time"] > self._last_tick_time) & np.isfinite(history["motion_time"])
        self._last_tick_time = history["time"][-1]
        if not new.any():
            return
        self.torque.add(history["torque"][new])
        self.drive_error.add(history["error"][new])
        if not self._simulator:
            wanted = history["q_ref"][new]  # not compared with q, which stands still while feedback is missing
            self.error.add(tracking_errors(mechanism, wanted - history["error"][new], wanted))
            return
        times, truth = history["time"][new] + self._controller.epoch, self._simulator.history
        began = times[0] - history["motion_time"][new][0]
        span = (truth.time > max(self._last_true_time, began + self._trajectory.start)) & (truth.time <= times[-1])
        if span.any():
            self._last_true_time = truth.time[span][-1]
            self.error.add(
                tracking_errors(mechanism, truth.q[span], self._trajectory.sample(truth.time[span] - began).position)
            )
