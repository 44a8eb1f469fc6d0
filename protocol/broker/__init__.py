"""The broker's side: certificates, configuration, and running a node."""
