"""The mathematics: arrays in, arrays out, no I/O. Internal; use the `disah` package."""
