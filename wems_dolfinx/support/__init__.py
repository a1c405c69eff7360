"""Reports, progress, warnings, safe writes and checks of the environment."""
