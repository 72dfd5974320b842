"""Training the networks that find damage, on generated pictures alone."""
