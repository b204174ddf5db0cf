"""The designed form: beams beside a surface or a selection of antennas, and multicast."""
