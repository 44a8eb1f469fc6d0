"""The real protocol on one machine, with one process for each site."""
