"""Turn any function of one variable into tables that bound it from above."""
