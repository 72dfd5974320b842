"""Files to frames and back. Knows nothing of solvers, and does not import torch."""
