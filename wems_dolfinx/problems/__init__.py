"""The public solvers: the two problem classes, and the plug-ins for PETSc."""
