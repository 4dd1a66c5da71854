import subprocess
import sys
from pathlib import Path

NOT_BY_DEFAULT = {"__init__", "__main__", "timing", "emps", "published_paths", "soak", "aiming_commands"}

names = sys.argv[1:] or sorted({path.stem for path in Path(__file__).parent.glob("*.py")} - NOT_BY_DEFAULT)
failed = []
for name in names:
    print(f"\n== {name}", flush=True)
    if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode:
        failed.append(name)
sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
