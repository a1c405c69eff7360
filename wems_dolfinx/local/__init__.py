"""The local problems: two engines behind the interface in `engine.py`."""
