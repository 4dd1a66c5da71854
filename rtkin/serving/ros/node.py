"""The ROS side of the bridge: its topics, services and threads."""

import threading
import time
from collections.abc import Callable
from typing import Any

import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from geometry_msgs.msg import QuaternionStamped, TransformStamped
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.signals import SignalHandlerOptions
from rclpy.time import Time
from sensor_msgs.msg import JointState
from std_srvs.srv import Trigger
from trajectory_msgs.msg import JointTrajectory

from rtkin.control.state import State
from rtkin.serving.station import log

from .bridge import Bridge, Transform

try:
    from tf2_msgs.msg import TFMessage
except ImportError:  # the smallest installation, ros_core, has no tf2
    TFMessage = None

_INTERVAL = 0.02
"""Seconds between joint states and transforms: smooth in RViz, at a few percent of a processor."""
_DIAGNOSTICS_INTERVAL = 1.0
"""Seconds, as is usual in ROS."""
_QUEUE = 10
_SPIN_TIMEOUT = 0.1
"""Seconds. This is how soon a thread notices that the node is closing."""


class RosNode:
    """Commands, stops and publishing each have a thread, so that none can delay the others.

    An executor serves whole nodes, so the stops are in a second node.
    """

    def __init__(self, bridge: Bridge) -> None:
        self._bridge, self._context, self._closing = bridge, rclpy.Context(), threading.Event()
        rclpy.init(args=[], context=self._context, signal_handler_options=SignalHandlerOptions.NO)
        self._nodes = node, stops = [
            rclpy.create_node(name, namespace=bridge.namespace, context=self._context, start_parameter_services=False)
            for name in ("rtkin", "rtkin_stop")
        ]
        self.name, self._clock = node.get_fully_qualified_name(), node.get_clock()
        self._joint_states = node.create_publisher(JointState, "joint_states", _QUEUE)
        self._diagnostics = node.create_publisher(DiagnosticArray, "/diagnostics", _QUEUE)
        self._tf = node.create_publisher(TFMessage, "/tf", _QUEUE) if TFMessage else None
        if self._tf is None:
            log.warning("ROS: tf2_msgs is not installed, so no transforms are published")
        node.create_subscription(JointTrajectory, "joint_trajectory", self._take_trajectory, 1)
        if bridge.station.rig.mechanism.orients:
            # Best effort also hears publishers that use the profile for sensor data.
            newest = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)
            node.create_subscription(QuaternionStamped, "target_orientation", bridge.take_orientation, newest)
        for owner, names in ((node, ("enable", "disable", "recover")), (stops, ("stop", "emergency_stop"))):
            for name in names:
                owner.create_service(Trigger, name, _service(getattr(bridge, name)))
        self._threads = [
            threading.Thread(target=self._publish, name="rtkin ros out", daemon=True),
            *(
                threading.Thread(target=self._spin, args=[each], name="rtkin ros in", daemon=True)
                for each in self._nodes
            ),
        ]
        for thread in self._threads:
            thread.start()

    def close(self) -> None:
        self._closing.set()
        for thread in self._threads:
            thread.join()
        self._bridge.close()
        for node in self._nodes:
            node.destroy_node()
        self._context.try_shutdown()

    def _take_trajectory(self, message: Any) -> None:
        self._bridge.take_trajectory(message, self._clock.now().nanoseconds * 1e-9)

    def _spin(self, node: Any) -> None:
        executor = SingleThreadedExecutor(context=self._context)
        executor.add_node(node)
        while not self._closing.is_set():
            try:
                executor.spin_once(_SPIN_TIMEOUT)
            except Exception:  # such as a reply to a client that has gone; the services must stay
                log.exception("ROS: a callback has failed")
                self._closing.wait(_SPIN_TIMEOUT)
        executor.shutdown()

    def _publish(self) -> None:
        bridge, machine = self._bridge, self._bridge.station.machine
        next_state = next_diagnostics = time.monotonic()
        while not self._closing.wait(next_state - time.monotonic()):
            now, state = time.monotonic(), machine.state
            next_state = max(next_state + _INTERVAL, now)
            age = now - machine.epoch - state.time
            stamp = Time(nanoseconds=self._clock.now().nanoseconds - round(age * 1e9)).to_msg()
            position, velocity, effort = bridge.joint_state(state)
            joints = JointState(name=bridge.joints, position=position, velocity=velocity, effort=effort)
            joints.header.stamp = stamp
            self._joint_states.publish(joints)
            if self._tf:
                self._tf.publish(TFMessage(transforms=[stamped(each, stamp) for each in bridge.transforms(state)]))
            if now >= next_diagnostics:
                next_diagnostics = now + _DIAGNOSTICS_INTERVAL
                self._publish_diagnostics(state, stamp)

    def _publish_diagnostics(self, state: State, stamp: Any) -> None:
        array, hardware = DiagnosticArray(), self._bridge.station.rig.name
        array.header.stamp = stamp
        array.status = [
            DiagnosticStatus(
                level=(DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR)[level],
                name=name,
                message=message,
                hardware_id=hardware,
                values=[KeyValue(key=key, value=value) for key, value in values.items()],
            )
            for level, name, message, values in self._bridge.diagnostics(state)
        ]
        self._diagnostics.publish(array)


def stamped(transform: Transform, stamp: Any) -> Any:
    """As a `TransformStamped`."""
    message = TransformStamped(child_frame_id=transform.child)
    message.header.stamp, message.header.frame_id = stamp, transform.parent
    translation, rotation = message.transform.translation, message.transform.rotation
    translation.x, translation.y, translation.z = transform.translation
    rotation.x, rotation.y, rotation.z, rotation.w = transform.xyzw
    return message


def _service(action: Callable[[], tuple[bool, str]]) -> Callable[[Any, Any], Any]:
    def respond(_request: Any, response: Any) -> Any:
        response.success, response.message = action()
        return response

    return respond
