"""Holes that nearby frames do not have: specks, dropouts and lost blocks."""
