"""Scoring, calibrating and training the detection of damage."""
