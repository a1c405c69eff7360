"""Communication between ranks, and the numbering and partitioning that it needs."""
