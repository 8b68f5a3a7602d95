"""The helpers of the examples, which lie one folder up from a benchmark script."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))

import models
import nist
import problems
import report

__all__ = ["models", "nist", "problems", "report"]
