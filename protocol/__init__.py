"""What members say and how it travels. Internal; use the `disah` package."""
