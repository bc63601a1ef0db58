"""From a fitted model to one that is inside bid and ask."""
