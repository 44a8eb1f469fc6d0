"""A hospital's side: read the data, answer rounds, hold answers for approval. Internal."""
