"""Speed, size and endurance. Run them all with `make bench`; see docs/benchmarks.md."""
