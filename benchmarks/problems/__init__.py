"""The problems of the benchmarks and the tests."""
