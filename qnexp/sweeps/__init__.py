"""From overrides to finished runs. Only this and the command line know Hydra."""
