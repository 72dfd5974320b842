"""Speed, memory and quality targets: ``python -m experiments.benchmarks NAME``."""
