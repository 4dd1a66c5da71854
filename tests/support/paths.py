"""Where the repository keeps its examples. Importing this loads nothing else."""

from pathlib import Path

EXAMPLES = Path(__file__).parents[2] / "examples"
