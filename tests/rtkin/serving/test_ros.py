"""`rtkin serve --ros` against a real rclpy, where ROS 2 is installed."""

import importlib.util
import os
import time

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rtkin.serving.ros.bridge import Transform
from tests.support.paths import EXAMPLES
from tests.support.serving import Server
from tests.support.waiting import until

rclpy = pytest.importorskip("rclpy", reason="ROS 2 is not installed")


@pytest.fixture
def node(monkeypatch):
    monkeypatch.setenv("ROS_DOMAIN_ID", str(50 + os.getpid() % 50))
    monkeypatch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
    monkeypatch.setenv("ROS_LOCALHOST_ONLY", "1")
    rclpy.init(args=[])
    yield rclpy.create_node("test", namespace=f"/test_{os.getpid()}")
    rclpy.try_shutdown()


def test_a_ros_node_commands_watches_stops_and_recovers(node):
    from builtin_interfaces.msg import Duration
    from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
    from geometry_msgs.msg import Quaternion, QuaternionStamped
    from sensor_msgs.msg import JointState
    from std_srvs.srv import Trigger
    from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

    heard, prefix = {}, node.get_namespace()[1:]
    topics = {"joint_states": JointState, "/diagnostics": DiagnosticArray}
    if importlib.util.find_spec("tf2_msgs"):
        topics["/tf"] = importlib.import_module("tf2_msgs.msg").TFMessage
    for topic, kind in topics.items():
        node.create_subscription(kind, topic, lambda message, topic=topic: heard.update({topic: message}), 1)
    trajectories = node.create_publisher(JointTrajectory, "joint_trajectory", 1)
    orientations = node.create_publisher(QuaternionStamped, "target_orientation", 1)

    def spin_until(condition):
        until(lambda: rclpy.spin_once(node, timeout_sec=0.01) or condition())

    def call(name):
        client = node.create_client(Trigger, name)
        assert client.wait_for_service(30)
        spin_until((future := client.call_async(Trigger.Request())).done)
        return future.result().success

    with Server(EXAMPLES / "gimbal.toml", "--disabled", "--ros", "--ros-namespace", prefix) as server:
        spin_until(lambda: len(heard) == len(topics))
        spin_until(lambda: trajectories.get_subscription_count() and orientations.get_subscription_count())
        assert call("enable")

        point = JointTrajectoryPoint(positions=[0.3, 0.1, -0.2], time_from_start=Duration(sec=1))
        trajectories.publish(JointTrajectory(joint_names=["z", "x", "y"], points=[point]))
        spin_until(lambda: np.allclose(server.truth()["q"], [0.1, -0.2, 0.3], atol=0.0015))
        spin_until(lambda: np.allclose(heard["joint_states"].position, [0.1, -0.2, 0.3], atol=0.0015))
        assert heard["joint_states"].name == ["x", "y", "z"]
        assert abs(heard["joint_states"].header.stamp.sec - time.time()) < 10

        target = Rotation.from_rotvec([0.2, 0.3, -0.1])
        message = QuaternionStamped(quaternion=Quaternion(**dict(zip("xyzw", target.as_quat().tolist(), strict=True))))
        orientations.publish(message)
        spin_until(lambda: (Rotation.from_matrix(server.truth()["output"]) * target.inv()).magnitude() < 0.0017)
        if "/tf" in topics:
            assert f"{prefix}/platform" in [each.child_frame_id for each in heard["/tf"].transforms]

        assert call("stop")
        assert call("emergency_stop")
        spin_until(lambda: heard["/diagnostics"].status[0].level == DiagnosticStatus.ERROR)
        assert not call("enable")
        assert call("recover")
        spin_until(lambda: heard["/diagnostics"].status[0].level == DiagnosticStatus.OK)
        assert server.end() == 0
        assert "Traceback" not in server.log


def test_a_transform_becomes_a_message(node):
    from rclpy.serialization import deserialize_message, serialize_message

    from rtkin.serving.ros.node import stamped

    sent = stamped(Transform("a", "b", [1.0, 2.0, 3.0], [0.0, 0.6, 0.0, 0.8]), node.get_clock().now().to_msg())
    got = deserialize_message(serialize_message(sent), type(sent))
    assert (got.header.frame_id, got.child_frame_id, got.transform.translation.z) == ("a", "b", 3.0)
    assert (got.transform.rotation.y, got.transform.rotation.w) == (0.6, 0.8)
