"""Time stepping to a tolerance: in a rational Krylov space, or on the fine mesh."""
