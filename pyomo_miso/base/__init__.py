"""What every layer uses: arrays, the clock, endings, checks of input, and compiling."""
