"""The MIMO form: rates of receivers with several antennas."""
