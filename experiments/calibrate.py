"""The command that fits the detector's thresholds."""

from .cleaning.calibration import main
from .internals import guarded

if __name__ == "__main__":
    raise SystemExit(guarded(main, "calibrate"))
