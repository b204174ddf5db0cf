"""Scores, rate regions, channel files, sweeps, plots and the command line."""
