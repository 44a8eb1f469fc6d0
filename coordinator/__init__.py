"""The aggregating role: drive rounds, solve, write results. Internal; use the `disah` package."""
