// The sets of coordinates in which a machine can be jogged and sent somewhere.
//
// Each has `axes` ({ name, unit, speed }: speed is that of a jog at 100%), `read(state)` for their present values,
// and `jog(rates, state)` and `move(values)`, which give the arguments of those commands.

// The angles of Rz(yaw) Ry(pitch) Rx(roll), from a 3×3 or 4×4 matrix.
const anglesOf = r => [Math.atan2(r[2][1], r[2][2]), Math.atan2(-r[2][0], Math.hypot(r[0][0], r[1][0])), Math.atan2(r[1][0], r[0][0])];

function rotationOf(angles) {
  const [[cr, cp, cy], [sr, sp, sy]] = [angles.map(Math.cos), angles.map(Math.sin)];
  return [
    [cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr],
    [sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr],
    [-sp, cp * sr, cp * cr],
  ];
}

// The angular velocity, in the base's axes, that changes the three angles at these rates.
function angularVelocity([roll, pitch, yaw], matrix) {
  const [, tilt, heading] = anglesOf(matrix), forward = roll * Math.cos(tilt);
  const [cos, sin] = [Math.cos(heading), Math.sin(heading)];
  return [forward * cos - pitch * sin, forward * sin + pitch * cos, yaw - roll * Math.sin(tilt)];
}

// A jog speed for coordinates that are not drives: the slowest drive's, converted by the mechanism's size.
function typicalSpeeds({ drives, geometry }) {
  const size = geometry?.size ?? 0.1;
  const rad = Math.min(...drives.map(drive => drive.max_jog_speed / (drive.unit === "m" ? size : 1)));
  return { rad, m: rad * size };
}

export function framesOf(machine) {
  const { drives, output, can } = machine, speeds = typicalSpeeds(machine);
  const axes = (unit, ...names) => names.map(name => ({ name, unit, speed: speeds[unit] }));
  const angles = axes("rad", "roll", "pitch", "yaw"), complete = matrix => matrix?.flat().every(Number.isFinite);
  const frames = [{
    label: "Drives",
    axes: drives.map((drive, i) => ({ ...drive, speed: drive.max_jog_speed, colour: `c${i}` })),
    read: state => state.q,
    keep: state => state.q_ref,  // a drive that is not to move keeps its reference, whatever its error
    jog: rates => ({ drives: rates }),
    move: values => ({ drives: values }),
  }];
  if (output.kind === "coordinates" && output.coordinates.some(({ name }, i) => name !== drives[i].name)) {
    frames.push({
      label: "Output",
      axes: output.coordinates.flatMap(({ name, unit }) => axes(unit, name)),
      read: state => [state.output].flat(),
      jog: rates => ({ output: rates }),
      move: values => ({ output: values }),
    });
  } else if (output.kind === "orientation" && drives.length >= 3) {
    frames.push({
      label: "Orientation",
      axes: angles,
      read: state => (complete(state.output) ? anglesOf(state.output) : []),
      jog: (rates, state) => ({ output: complete(state.output) ? angularVelocity(rates, state.output) : [0, 0, 0] }),
      move: values => ({ output: rotationOf(values) }),
    });
  } else if (output.kind === "pose") {
    frames.push({
      label: "Pose",
      axes: [...axes("m", "x", "y", "z"), ...angles],
      read: ({ output: pose }) => (complete(pose) ? [pose[0][3], pose[1][3], pose[2][3], ...anglesOf(pose)] : []),
      jog: (rates, { output: pose }) => ({ output: [...(complete(pose) ? angularVelocity(rates.slice(3), pose) : [0, 0, 0]), ...rates.slice(0, 3)] }),
      move: values => ({ output: [...rotationOf(values.slice(3)).map((row, i) => [...row, values[i]]), [0, 0, 0, 1]] }),
    });
  }
  if (can.point && (output.kind === "orientation" || machine.geometry?.sight)) {
    const named = ([azimuth, elevation]) => ({ azimuth, elevation });
    frames.push({
      label: "Line of sight",
      axes: axes("rad", "azimuth", "elevation"),
      read: ({ pointing }) => [pointing?.azimuth, pointing?.elevation],
      jog: named,
      move: named,
    });
  }
  return frames;
}
