"""The paths of a problem: their starts and their parameters, over the points of a sweep."""
