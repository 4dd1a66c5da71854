"""Limits that the devices have stored, and keep to whatever they are sent."""

from rtkin.rig import Rig

from .wiring import Wiring

_KEYS = {"torque": "max_torque", "speed": "max_speed", "acceleration": "max_acceleration"}
_USUAL_VOLTAGE = 12.0  # V, for a servo whose voltage the rig leaves out; only the ratio to it counts


def within_stored_limits(wiring: Wiring) -> Rig:
    """The rig of a configured wiring, with each limit lowered to what the drive's device allows."""
    rig, changes = wiring.rig, {}
    drives = zip(rig.mechanism.inputs, rig.drives, rig.torque_limits, wiring.motor_links(), strict=True)
    for joint, drive, torque, link in drives:
        allowed = {"torque": torque, "speed": drive.max_speed, "acceleration": drive.max_acceleration}
        units = {"torque": "N*m", "speed": f"{joint.unit}/s", "acceleration": f"{joint.unit}/s^2"}
        for quantity, at_shaft, _ in link.stored_limits.get(drive.id, ()):
            value = at_shaft if quantity == "torque" else at_shaft / drive.reduction
            if 0 < value < allowed[quantity]:
                allowed[quantity] = value
                changes[f"drives.{joint.name}.{_KEYS[quantity]}"] = f"{value:.9g} {units[quantity]}"
    for joint, drive, motor, link in zip(
        rig.mechanism.inputs, rig.drives, rig.motors, wiring.motor_links(), strict=True
    ):
        # A cap on the duty cycle is a lower supply: the torque falls with speed, and the top speed is lower.
        if 0 < (duty := link.duty_caps.get(drive.id, 1.0)) < 1:
            rated = motor.voltage or _USUAL_VOLTAGE
            changes[f"motors.{drive.motor}.voltage"] = f"{rated:.9g} V"
            changes[f"drives.{joint.name}.supply_voltage"] = f"{duty * (drive.supply_voltage or rated):.9g} V"
    return rig.edited(changes) if changes else rig
