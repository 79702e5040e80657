"""What the tests, the fuzzer and the benchmarks share: private clusters, plans and outside data."""
