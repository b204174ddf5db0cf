"""The arrays of the designed form, from a program."""
