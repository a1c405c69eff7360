"""When to leave a preconditioner that is cheap to build for a rival whose solves are cheaper."""

from __future__ import annotations


class Account:
    """What a preconditioner may still waste before the rival's build would have paid.

    Costs are counted in its own iterations, not by the clock, so that runs repeat.

    Args:
        price: The cost of the rival's build.

    Attributes:
        credit: The price, less what the solves have lately cost beyond the rival's.
    """

    def __init__(self, price: float) -> None:
        self._price = price
        self.credit = price

    def book(self, cost: float, rival_cost: float) -> None:
        """Note a solve. Its savings make up for earlier waste, but not for later."""
        self.credit = min(self.credit + rival_cost - cost, self._price)
