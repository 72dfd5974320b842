"""Fitting the linear models that decide what to repair, on real footage."""
