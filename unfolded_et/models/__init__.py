"""Build trackers from names, YAML configs and checkpoints."""
