"""Error control: the iteration to the fine solution, the estimate and adaptivity."""
