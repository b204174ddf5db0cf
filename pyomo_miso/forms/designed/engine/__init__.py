"""The engine of the designed form: surfaces, antenna selection, and multicast with one beam."""
