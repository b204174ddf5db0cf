"""Methods for links with single antennas, whose only unknowns are their powers."""
