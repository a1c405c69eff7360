"""The ways in which time stepping rewrites forms. Each is compared with the form as written."""
