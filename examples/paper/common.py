"""The helpers of the examples, which lie one folder up."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))

import problems
import report

__all__ = ["problems", "report"]
