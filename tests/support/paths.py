"""Where the repository and its examples are. Importing this loads nothing else."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"
