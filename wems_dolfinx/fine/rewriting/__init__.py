"""The ways in which loops in time rewrite forms. Each is compared with the form as written."""
