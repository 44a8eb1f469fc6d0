"""Ways of carrying envelopes. A transport sees only ciphertext and is not trusted."""
