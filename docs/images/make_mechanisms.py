"""Draws each mechanism for its page of the manual: python -m docs.images.make_mechanisms [NAME ...]"""

import sys
from pathlib import Path

import numpy as np
from PIL import Image

import rtkin
from docs.images.saving import save_small
from rtkin.reports import save_mechanism

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
rad = np.radians


def of_rig(path):
    return rtkin.Rig.load(ROOT / path).mechanism


def six_bar():
    base = rtkin.FourBar(0.1, 0.04, 0.11, 0.08, point=(0.06, 0.05))
    return rtkin.DwellSixBar(base, 0.09, 0.09, (0.17, 0.05), branch=1)


def spatial_four_bar():
    lengths = {"a1": 0.08, "a2": 0.24, "a3": 0.13, "a4": 0.28, "b14": 0.09, "b34": 0.06}
    return rtkin.SpatialFourBar("RSCR", ["phi14"], **lengths, alpha3=rad(25), alpha4=rad(30))


def rcrs():
    return rtkin.RCRS(0.06, 0.06, rad(45), rad(60), 0.07, (0.18, 0.15, 0.0), 0.07)


def rssr():
    return rtkin.RSSR((0, 0.03, 0), (0, 0, 1), (0, 0.055, 0), (0.08, 0.055, -0.03), (0, 1, 0), (0.08, 0.055, 0))


# Most are drawn away from their zero position, so that the angles and the moving frame can be seen.
PICTURES = {
    "triple_cardan": lambda: (rtkin.TripleCardan(), rad([-10, -10, -10])),
    "double_cardan": lambda: (rtkin.DoubleCardan(), rad([-12, -12])),
    "four_bar": lambda: (rtkin.FourBar(0.1, 0.04, 0.12, 0.08, point=(0.06, 0.035)), rad(55)),
    "slider_crank": lambda: (rtkin.SliderCrank(0.04, 0.11, 0.015), rad(60)),
    "dwell_six_bar": lambda: (six_bar(), rad(60)),
    "spatial_four_bar": lambda: (spatial_four_bar(), rad(60)),
    "rcrs": lambda: (rcrs(), rad(20)),
    "rssr": lambda: (rssr(), rad(-35)),
    "rotary_axis": lambda: (rtkin.RotaryAxis(), rad(30)),
    "linear_axis": lambda: (rtkin.LinearAxis(), 0.0),
    "pan_tilt": lambda: (rtkin.SerialGimbal("z-y"), rad([-25, 20])),
    "serial_gimbal": lambda: (rtkin.SerialGimbal("zxy"), rad([-20, -20, 25])),
    "spherical_wrist": lambda: (rtkin.SphericalWrist(), np.zeros(3)),
    "stewart": lambda: (of_rig("rtkin/starters/stewart.toml"), np.zeros(6)),
    "stewart_cranks": lambda: (of_rig("rtkin/starters/stewart_cranks.toml"), np.zeros(6)),
    "watt_six_bar": lambda: (of_rig("examples/watt_six_bar.toml"), 0.0),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or PICTURES:
        mechanism, q = PICTURES[name]()
        save_mechanism(mechanism, path := HERE / f"{name}.png", q, labels=True, overwrite=True)
        save_small(Image.open(path), path)
