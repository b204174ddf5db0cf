"""The problems that both the benchmarks and the tests solve."""
