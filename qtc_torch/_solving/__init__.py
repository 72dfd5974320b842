"""Arrays in, arrays out: the solver, its plans, windows and tiles, estimating and tuning."""
