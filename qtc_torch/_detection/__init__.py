"""Detecting damage that nobody has marked. `detector` is the way in, and `damage` shows the steps.

A frame that only repeats the last is dropped at once, so "frame" here means a unique frame.
"""
