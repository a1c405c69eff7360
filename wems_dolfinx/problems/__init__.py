"""The problem classes: their arguments, and how they follow changes of the data."""
