"""The paper's evaluation, and the benchmarks. Not part of the installed package."""
