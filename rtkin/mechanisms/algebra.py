"""Three-vectors and 3×3 matrices as tuples, which compiled code keeps in registers."""

import math

from rtkin.compiling import kernel, select

Vec3 = tuple[float, float, float]
Mat3 = tuple[Vec3, Vec3, Vec3]
"""Three rows."""

ZERO: Vec3 = (0.0, 0.0, 0.0)
NAN: Vec3 = (math.nan, math.nan, math.nan)
X: Vec3 = (1.0, 0.0, 0.0)
Y: Vec3 = (0.0, 1.0, 0.0)
Z: Vec3 = (0.0, 0.0, 1.0)
IDENTITY: Mat3 = (X, Y, Z)


@kernel
def add(a: Vec3, b: Vec3) -> Vec3:
    """Return a + b, for vectors of three floats."""
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@kernel
def sub(a: Vec3, b: Vec3) -> Vec3:
    """Return a - b, for vectors of three floats."""
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@kernel
def scale(k: float, a: Vec3) -> Vec3:
    """Return the vector a multiplied by the number k."""
    return k * a[0], k * a[1], k * a[2]


@kernel
def dot(a: Vec3, b: Vec3) -> float:
    """Return the dot product of the vectors a and b."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def cross(a: Vec3, b: Vec3) -> Vec3:
    """Return the cross product a × b."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def norm(a: Vec3) -> float:
    return math.sqrt(dot(a, a))


@kernel
def finite(a: Vec3) -> bool:
    return abs(a[0]) + abs(a[1]) + abs(a[2]) < math.inf


@kernel
def transpose(m: Mat3) -> Mat3:
    return (m[0][0], m[1][0], m[2][0]), (m[0][1], m[1][1], m[2][1]), (m[0][2], m[1][2], m[2][2])


@kernel
def apply(m: Mat3, a: Vec3) -> Vec3:
    """Return the matrix m, given as three rows, multiplied by the vector a."""
    return dot(m[0], a), dot(m[1], a), dot(m[2], a)


@kernel
def transpose_multiply(m: Mat3, a: Vec3) -> Vec3:
    """Return mᵀ a."""
    return apply(transpose(m), a)


@kernel
def matmul(a: Mat3, b: Mat3) -> Mat3:
    """Return the matrix product a b. Each matrix is three rows."""
    return transpose_multiply(b, a[0]), transpose_multiply(b, a[1]), transpose_multiply(b, a[2])


@kernel
def solve_columns(columns: Mat3, count: int, b: Vec3) -> Vec3:
    """Solve A x = b by least squares, where A is the first `count` columns. Not finite if they are dependent."""
    u, v, w = columns
    if count == 1:
        return dot(u, b) / dot(u, u), 0.0, 0.0
    if count == 2:
        w = cross(u, v)
    x = scale(1.0 / dot(u, cross(v, w)), apply((cross(v, w), cross(w, u), cross(u, v)), b))
    return x[0], x[1], select(count == 3, x[2], 0.0)


@kernel
def rotation_x(s: float, c: float) -> Mat3:
    """Return the matrix of a right-handed rotation about X, by the angle whose sine is s and cosine is c."""
    return X, (0.0, c, -s), (0.0, s, c)


@kernel
def rotation_y(s: float, c: float) -> Mat3:
    """Return the matrix of a right-handed rotation about Y, by the angle whose sine is s and cosine is c."""
    return (c, 0.0, s), Y, (-s, 0.0, c)


@kernel
def rotation_z(s: float, c: float) -> Mat3:
    """Return the matrix of a right-handed rotation about Z, by the angle whose sine is s and cosine is c."""
    return (c, -s, 0.0), (s, c, 0.0), Z


@kernel
def is_rotation(m: Mat3) -> bool:
    """Whether m is right-handed and orthonormal, to the accuracy of six printed decimals."""
    handed = sub(cross(m[0], m[1]), m[2])
    units = (dot(m[0], m[0]) - 1.0, dot(m[1], m[1]) - 1.0, dot(m[0], m[1]))
    return dot(handed, handed) + dot(units, units) < 1e-10
