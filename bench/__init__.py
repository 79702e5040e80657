"""The benchmarks. docs/benchmarks.md describes their method."""
