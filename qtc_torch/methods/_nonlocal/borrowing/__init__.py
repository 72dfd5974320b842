"""Borrowing along the motion: warp other frames, compare them around the hole, and blend."""
