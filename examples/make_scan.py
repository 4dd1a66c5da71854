"""Write the demo's motion: the line of sight circles a 30° cone once a second while it twists by ±20°."""

import sys

import numpy as np
from scipy.spatial.transform import Rotation

time = np.arange(501) / 100
edge = np.clip(np.minimum(time, time[-1] - time) / 0.5, 0, 1)
fade = edge**3 * (10 - 15 * edge + 6 * edge**2)  # the cone opens and closes in half a second

around = 2 * np.pi * time
tilt = np.radians(30) * fade[:, None] * np.stack([np.cos(around), np.sin(around), 0 * time], axis=1)
twist = np.outer(np.radians(20) * fade * np.sin(0.8 * around), [0, 0, 1])
angles = (Rotation.from_rotvec(tilt) * Rotation.from_rotvec(twist)).as_euler("xyz", degrees=True)

rows = np.column_stack([time, angles.round(4) + 0.0])
np.savetxt(sys.stdout, rows, ["%.2f"] + ["%.4f"] * 3, ",", header="time_s,roll_deg,pitch_deg,yaw_deg", comments="")
