"""Fuzz every C parser, at both ends of each protocol, under the address and undefined-behaviour sanitisers.

python tests/fuzz/run.py [--seconds 600] [--seed N]
"""

import argparse
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
BRIDGE = [ROOT / "firmware_bridge/c" / part for part in ("common", "device", "host")]
DEVICES = ("hil_native", "hil_gearmotor", "hil_dynamixel", "hil_feetech", "hil_moteus")
FLAGS = "-std=gnu11 -O1 -g -fsanitize=address,undefined,float-cast-overflow,bounds-strict -fno-sanitize-recover=all"
ROUNDS_PER_SEED = 100_000


def build(folder, *extra_flags):
    sources = [source for part in (*BRIDGE, HERE) for source in sorted(part.glob("*.c"))]
    sources += [source for name in DEVICES for source in sorted((ROOT / "hil/c").glob(f"{name}*.c"))]
    includes = [f"-I{part}" for part in (*BRIDGE, ROOT / "hil/c")]
    program = Path(folder) / "fuzz"
    subprocess.run(["gcc", *FLAGS.split(), *extra_flags, *includes, *sources, "-lm", "-o", program], check=True)
    return program


def fuzz(program, seed, rounds):
    # Looking for leaks needs ptrace, which containers often forbid, and the parsers allocate nothing.
    environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0", "UBSAN_OPTIONS": "print_stacktrace=1"}
    return subprocess.run([program, str(seed), str(rounds)], env=environment, capture_output=True, text=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=random.randrange(2**32), help="the first of consecutive seeds")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        program, seed, end = build(folder), options.seed, time.monotonic() + options.seconds
        while seed == options.seed or time.monotonic() < end:
            result = fuzz(program, seed, ROUNDS_PER_SEED)
            print(f"seed {seed}:", "; ".join(result.stdout.splitlines()), flush=True)
            if result.returncode:
                sys.exit(f"{result.stderr}\nTo see it again: python {sys.argv[0]} --seed {seed} --seconds 0")
            seed += 1


if __name__ == "__main__":
    main()
