"""Other analyses of the answers that a coordinator already holds. No site is asked."""
