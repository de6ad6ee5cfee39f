"""From a Hydra config to the objects that it names."""
